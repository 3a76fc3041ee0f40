"""The gallery's scripts still load, and each has its small picture."""

import importlib
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
NAMES = sorted({path.stem for path in ROOT.glob("scripts/gallery/*.py")} - {"picture"})


@pytest.mark.parametrize("name", NAMES)
def test_a_script_loads_and_its_picture_is_small(name):
    assert callable(importlib.import_module(f"scripts.gallery.{name}").main)
    assert (ROOT / "docs" / "pictures" / f"{name}.png").stat().st_size < 80_000


def test_a_script_draws_its_picture(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["readme", "--into", "."])
    importlib.import_module("scripts.gallery.readme").main()
    assert Path("readme.png").read_bytes().startswith(b"\x89PNG")
