"""What was released keeps working: api.txt has a line for each name, argument and flag."""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import torch_oco as oco
from torch_oco.cli._main import build_parser


def arguments(label, function):
    yield label
    for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        plain = isinstance(parameter.default, int | float | str | tuple | None)
        default = f" = {parameter.default!r}" if plain else ""
        if name != "self":
            yield f"{label}({where}: {name}{default})"


def flags(label, parser):
    for action in parser._actions:
        yield from (f"{label} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from flags(f"{label} {name}", command)


def public_api():
    for name in oco.__all__:
        item = getattr(oco, name)
        if not inspect.isclass(item):
            yield from arguments(name, item) if callable(item) else [name]
            continue
        ours = [base for base in item.__mro__ if base.__module__.startswith("torch_oco")]
        built = any("__init__" in vars(base) for base in ours)
        yield from arguments(name, item) if built and not issubclass(item, oco.Result) else [name]
        members = {key for base in ours for key in vars(base) if not key.startswith("_")}
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        for member in sorted(members | {field.name for field in fields}):
            value = getattr(item, member, None)
            label = f"{name}.{member}"
            yield from arguments(label, value) if inspect.isroutine(value) else [label]
    yield from flags("torch-oco", build_parser())


def test_the_public_api_is_the_pinned_one():
    pinned = set(Path(__file__).with_name("api.txt").read_text().splitlines())
    assert sorted(pinned - set(public_api())) == [], "released, so it must keep working"
    assert sorted(set(public_api()) - pinned) == [], "new: add it to api.txt, or make it private"


def to_look_up():
    """Each name, flag and status, a function's arguments, and a result's fields."""
    for name in oco.__all__:
        yield name
        item = getattr(oco, name)
        if inspect.isfunction(item):
            yield from inspect.signature(item).parameters
        elif inspect.isclass(item) and issubclass(item, oco.Result):
            yield from (field.name for field in dataclasses.fields(item) if field.name[0] != "_")
    yield from map(str, oco.Status)
    yield from (line.split()[-1] for line in flags("", build_parser()) if " --" in line)


def test_every_name_is_in_the_reference():
    reference = (Path(__file__).parents[2] / "docs/reference.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"[\w-]+", " ".join(re.findall("`(.*?)`", reference))))
    assert sorted(set(to_look_up()) - listed) == []
