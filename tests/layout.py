"""A contract for import-linter, whose own contracts know modules but not the names in them."""

import ast
from pathlib import Path

from importlinter import Contract, ContractCheck, output

PACKAGE = Path(__file__).resolve().parents[1] / "torch_oco"


def private(name):
    return name.startswith("_") and not name.startswith("__")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "id", None) or node.attr


def imported(tree):
    """The dotted paths that are imported from the package, less its own name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom | ast.Import):
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, *path in (f"{stem}{alias.name}".split(".") for alias in node.names):
                if top == "torch_oco" and path:
                    yield node.lineno, path


class PrivateNames(Contract):
    def check(self, graph, verbose):
        trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.glob("*/**/*.py")}
        own = {}
        for path, tree in trees.items():
            own.setdefault(path.relative_to(PACKAGE).parts[0], set()).update(defined(tree))
        root = ast.parse((PACKAGE / "__init__.py").read_text("utf-8"))
        # LogTarget only spells out the type of `log_dir`.
        public = {"LogTarget", *(path[-1] for _, path in imported(root))}
        faults = []
        for path, tree in trees.items():
            folder = path.relative_to(PACKAGE).parts[0]
            # `_actions` is argparse's.
            foreign = set(filter(private, set().union(*own.values()) - own[folder] - {"_actions"}))
            for line, (home, *rest) in imported(tree):
                if home == folder or home not in own:
                    continue
                if any(map(private, rest)):
                    faults.append(f"{path}:{line} imports a private part of {home}/")
                elif folder == "files":
                    faults.append(f"{path}:{line} imports from {home}/")
                elif folder == "apps" and home != "files" and not public & set(rest[-1:]):
                    faults.append(f"{path}:{line} imports {rest[-1:] or home}, which is not public")
            faults += [
                f"{path}:{node.lineno} reads {node.attr} of another folder"
                for node in ast.walk(tree)
                if isinstance(node, ast.Attribute) and node.attr in foreign
            ]
        return ContractCheck(kept=not faults, metadata={"faults": faults})

    def render_broken_contract(self, check):
        for fault in check.metadata["faults"]:
            output.print_error(fault)
