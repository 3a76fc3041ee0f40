"""What the gallery's scripts share: their arguments, and saving a small picture."""

import argparse
import io
from pathlib import Path

from PIL import Image

PICTURES = Path(__file__).resolve().parents[2] / "docs" / "pictures"


def arguments(description, data=None):
    """The command line. `data` says what the folder of public data must hold, if one is needed."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("folder", type=Path, help=f"the folder with {data}")
    parser.add_argument("--into", type=Path, default=PICTURES, help="where the picture goes")
    return parser.parse_args()


def save(figure, path):
    """A chart has few colours, so a palette makes its file a third of the size."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=110)
    small = Image.open(full).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=0)
    small.save(path, optimize=True)
    print(f"Wrote {path}")
