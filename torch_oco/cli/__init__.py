"""The `torch-oco` command: arguments in, tables or JSON out."""

from torch_oco.cli._main import main as main
