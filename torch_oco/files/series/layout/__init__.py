"""Working out a table's layout: which columns are time, names, series, or something else."""

from torch_oco.files.series.layout._choice import choose, distinct_names
from torch_oco.files.series.layout._layout import lay_out
from torch_oco.files.series.layout._panel import Panel, joined
from torch_oco.files.series.layout._request import Request, matching
from torch_oco.files.series.layout._words import folded, is_field

__all__ = [
    "Panel",
    "Request",
    "choose",
    "distinct_names",
    "folded",
    "is_field",
    "joined",
    "lay_out",
    "matching",
]
