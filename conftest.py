"""Runs the examples in public docstrings from the modules that define their objects.

doctest goes by `__module__`, which for a public class or function is the package itself.
"""

import sys

collect_ignore = ["torch_oco/__init__.py"]


def pytest_collection():
    import torch_oco
    from torch_oco._pickles import homes

    for name in torch_oco.__all__:
        if home := homes.get(item := getattr(torch_oco, name)):
            vars(sys.modules[home]).setdefault("__test__", {})[name] = item
