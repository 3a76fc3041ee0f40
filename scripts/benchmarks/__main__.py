"""Measure torch_oco beside its peers: python scripts/benchmarks [SECTION ...].

Install the `benchmark` extra first, and leave the machine alone while this runs.
"""

import argparse
import importlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

SECTIONS = {
    "games": ["dense", "one_round", "real", "small", "batch"],
    "trees": ["leduc", "liars_dice", "growth", "tables"],
    "robust": ["linear", "wide", "quadratic"],
    "models": ["practice", "netlib", "kinks", "cvar", "memory"],
    "large": ["samples", "modelling", "jamming"],
    "separable": ["inpainting"],
    "conic": ["boundary", "libraries"],
    "players": ["steps", "projection", "learners", "portfolio", "logging"],
    "learning": ["streams", "further", "network", "drift", "fine_tuning"],
    "training": ["six", "held_out", "digits", "pretrained", "dense_step", "sparse_step"],
    "training_losses": ["linear", "adult"],
    "scale": ["million", "growth", "flat", "copies", "reading"],
    "joint": ["methods"],
}
NEED_DATA = {
    "games.real",
    "models.practice",
    "models.netlib",
    "players.portfolio",
    "learning.streams",
    "learning.further",
    "learning.fine_tuning",
    "training.six",
    "training.pretrained",
    "training_losses.adult",
}


def main() -> None:
    every = [f"{section}.{part}" for section, parts in SECTIONS.items() for part in parts]
    parser = argparse.ArgumentParser(description=__doc__, epilog="Parts: " + ", ".join(every))
    parser.add_argument("sections", nargs="*", help="sections or their parts; by default all")
    parser.add_argument("--repeats", type=int, default=5, help="runs behind each median")
    parser.add_argument("--cap", type=float, default=120, help="seconds for one run of a peer")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get(
            "TORCH_OCO_DATA", Path(__file__).resolve().parents[3] / "shared/data"
        ),
        help="the folder of public data, as for the tests",
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - {*every, *SECTIONS}:
        parser.error(f"there is no {min(unknown)}; choose from {', '.join([*SECTIONS, *every])}")
    print(f"{os.cpu_count()} cores ({platform.machine()}), torch {version('torch')}")
    for name in every:
        section, part = name.split(".")
        if not options.sections or {name, section} & set(options.sections):
            benchmark = getattr(importlib.import_module(section), part)
            print(f"\n## {name}\n\n{benchmark.__doc__}\n", flush=True)
            if name in NEED_DATA and not options.data.is_dir():
                print(f"Skipped: there is no folder {options.data}; name one with --data.")
            else:
                benchmark(options)


if __name__ == "__main__":
    main()
