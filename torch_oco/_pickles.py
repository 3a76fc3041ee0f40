"""The names under which classes are pickled."""

import sys
from collections.abc import Mapping
from types import ModuleType

# Modules that pickles of release 0.1 name, and that have since moved.
_MOVED = ("games._result", "games._team", "games._matrix", "games._matrix._operator")


def install(public: Mapping[str, object]) -> None:
    """Let earlier pickles find the `public` classes."""
    for name in _MOVED:
        module = sys.modules[f"torch_oco.{name}"] = ModuleType(f"torch_oco.{name}")
        vars(module).update({key: item for key, item in public.items() if isinstance(item, type)})
