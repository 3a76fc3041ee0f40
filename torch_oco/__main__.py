import sys

from torch_oco.cli import main

if __name__ == "__main__":
    sys.exit(main())
