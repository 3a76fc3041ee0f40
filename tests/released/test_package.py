"""The package loads its folders on first use, and looks the same as if it had at once."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import torch_oco as oco

ROOT = Path(__file__).parents[2]


def run(script):
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_importing_the_package_loads_no_library():
    run("""
import sys, torch_oco as oco
assert oco.__version__ and "Simplex" in dir(oco) and not hasattr(oco, "simplex")
assert not {"torch", "numpy", "pandas", "scipy"} & sys.modules.keys()
""")


def test_type_checkers_see_the_objects_that_programs_get():
    tree = ast.parse(Path(oco.__file__).read_text(encoding="utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {alias.name: node.module for node in block.body for alias in node.names}
    starred = {}
    exec("from torch_oco import *", starred)
    assert {*declared, "__version__"} == set(oco.__all__) == starred.keys() - {"__builtins__"}
    for name, module in declared.items():
        assert starred[name] is getattr(importlib.import_module(module), name), name
    with pytest.raises(AttributeError, match="Simplx"):
        _ = oco.Simplx


def test_threads_and_old_pickles_may_be_the_first_to_load_it():
    run("""
import gzip, pickle
from concurrent.futures import ThreadPoolExecutor

with gzip.open("tests/released/pickles-0.1.pkl.gz") as file:
    parts = pickle.load(file)
# This pickle names modules that are gone, and others that have lost the names.
again = pickle.dumps(pickle.loads(parts["settings"]))
assert b"torch_oco" in again and b"torch_oco." not in again

import torch_oco as oco

with ThreadPoolExecutor(8) as pool:
    found = list(pool.map(lambda name: getattr(oco, name), oco.__all__))
assert found == [getattr(oco, name) for name in oco.__all__]
assert all(getattr(oco, name) is item for name, item in pickle.loads(parts["names"]).items()
           if name != "__version__")
""")
