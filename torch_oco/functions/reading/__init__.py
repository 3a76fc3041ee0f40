"""A function as a graph, and what can be read from it: values, intervals and curvature."""

from torch_oco.functions.reading._builder import Builder, Dims, Operand, dimensions, storage_of
from torch_oco.functions.reading._curvature import Curvatures
from torch_oco.functions.reading._evaluate import all_values, evaluate
from torch_oco.functions.reading._graph import (
    KINKED,
    Entries,
    Indexing,
    Node,
    Shape,
    Unread,
    entries_read,
    ordered,
    unscaled,
)
from torch_oco.functions.reading._intervals import Domain, Intervals, Ranges
from torch_oco.functions.reading._sizes import term_sizes
from torch_oco.functions.reading._ties import least_share

__all__ = [
    "KINKED",
    "Builder",
    "Curvatures",
    "Dims",
    "Domain",
    "Entries",
    "Indexing",
    "Intervals",
    "Node",
    "Operand",
    "Ranges",
    "Shape",
    "Unread",
    "all_values",
    "dimensions",
    "entries_read",
    "evaluate",
    "least_share",
    "ordered",
    "storage_of",
    "term_sizes",
    "unscaled",
]
