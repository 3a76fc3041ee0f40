"""A MkDocs hook that fills docs/api.md with an entry for each public name."""

import importlib

import torch_oco

# A name goes under the first of these folders that exports it.
HEADINGS = {
    "players": "Players",
    "maps": "Sets",
    "proofs": "Results",
    "games": "Games",
    "robust": "Robust problems",
    "joint": "Joint estimation",
    "apps": "Ready-made problems",
    "files": "Files",
    "monitor": "Curves and figures",
}


def heading_of(name):
    for folder, heading in HEADINGS.items():
        if hasattr(importlib.import_module(f"torch_oco.{folder}"), name):
            return heading
    return "Other names"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    entries = {heading: [] for heading in [*HEADINGS.values(), "Other names"]}
    for name in sorted(torch_oco.__all__, key=str.lower):
        if not name.startswith("_"):
            entries[heading_of(name)].append(f"::: torch_oco.{name}")
    sections = ([f"## {heading}", *names] for heading, names in entries.items() if names)
    return "\n\n".join([markdown, *(part for section in sections for part in section)])
