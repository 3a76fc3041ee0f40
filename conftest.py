"""Runs the examples in public classes' docstrings from the modules that define those classes.

doctest goes by `__module__`, which for a public class is the package itself.
"""

import sys

collect_ignore = ["torch_oco/__init__.py"]


def pytest_collection():
    from torch_oco._pickles import homes

    for cls, home in homes.items():
        vars(sys.modules[home]).setdefault("__test__", {})[cls.__name__] = cls
