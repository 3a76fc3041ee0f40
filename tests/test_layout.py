"""Imports run one way, and only monitor/ knows TensorBoard or the progress bar."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_oco"
ORDER = [
    "_new",
    "maps",
    "players",
    "functions",
    "proofs",
    "monitor",
    "loop",
    "search",
    "games",
    "robust",
    "joint",
    "files",
    "apps",
    "cli",
]
ALLOWED = {name: set(ORDER[: place + 1]) for place, name in enumerate(ORDER)}
ALLOWED["joint"].remove("robust")
ALLOWED["files"] = {"files"}
ALLOWED["_new"] = set(ORDER)
EXTRAS = ("cvxpy", "lightning", "accelerate", "pytest", "nashpy", "ortools", "rsome")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_imports_run_one_way(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for name in imports(path):
            top, *rest = name.split(".")
            assert top, f"{path.name} has a relative import"
            assert top not in EXTRAS, f"{path.name} imports {name}"
            assert folder == "monitor" or not {"tensorboard", "tqdm"} & {top, *rest}
            if top == "torch_oco" and not rest[0].startswith("_"):
                assert rest[0] in ALLOWED[folder], f"{folder}/{path.name} imports {name}"
