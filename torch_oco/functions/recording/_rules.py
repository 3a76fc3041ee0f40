"""The table of rules, each of which turns one of torch's operations into nodes.

A rule takes the builder and the operation's arguments under torch's names, the first of them by
position. Floating tensors and whatever depends on a variable arrive as nodes. It returns a node for
each result, or None for one that it cannot read. It must be faithful to the operation, autograd's
kinks included: whatever is cleverer belongs to the rewriting.
"""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_oco.functions.reading import Entries, Node

Rule = Callable[..., Any]
_Rule = TypeVar("_Rule", bound=Rule)

RULES: dict[str, Rule] = {}

_TORCH = os.path.dirname(torch.__file__) + os.sep
_LIBRARIES = (_TORCH, __file__[: __file__.rindex("functions")])


def rule(*names: str) -> Callable[[_Rule], _Rule]:
    def register(function: _Rule) -> _Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def require(condition: object) -> None:
    """Leave the operation unread unless `condition` holds."""
    if not condition:
        raise NotImplementedError


def fixed(value: Any) -> Entries:
    """The entries of an argument that has to be constant."""
    if isinstance(value, Node):
        require(value.kind == "constant")
        return value.array()
    return value.cpu().numpy() if isinstance(value, Tensor) else value


def users_line() -> str:
    """The file and line, outside torch and this package, that is being run."""
    frame: Any = sys._getframe(1)
    while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else ""


def in_custom_function() -> bool:
    """Whether this is the forward pass of an autograd.Function, which brings its own gradient."""
    forwards, kinds = set(), [torch.autograd.Function]
    while kinds:
        forwards.add(getattr((kind := kinds.pop()).forward, "__code__", None))
        kinds += kind.__subclasses__()
    frame: Any = sys._getframe(1)
    while frame and frame.f_code not in forwards:
        frame = frame.f_back
    return frame is not None
