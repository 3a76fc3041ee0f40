"""`--report FILE.html`: one page, with nothing to fetch, that a user can send on."""

from torch_oco.cli._report._writing import add_option, collecting, write

__all__ = ["add_option", "collecting", "write"]
