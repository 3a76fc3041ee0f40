site_name: torch_oco
site_description: Online convex optimization for PyTorch, with a proven interval around every answer
site_dir: build/site
# Pages then open straight from the disk.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]

nav:
  - Start:
      - index.md
      - choosing.md
      - gallery.md
  - Learn online:
      - players.md
      - trainers.md
      - maps.md
  - Solve:
      - games.md
      - trees.md
      - robust.md
      - programs.md
      - joint.md
      - functions.md
      - scale.md
  - Tools:
      - command-line.md
      - files.md
      - curves.md
  - Look up:
      - reference.md
      - api.md
      - proofs.md
      - theory.md
      - internals.md
      - performance.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

hooks: [scripts/docs/api_page.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docs/examples_as_code.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
