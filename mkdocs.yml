site_name: pace-pl
site_description: Controlled islanding of power grids with differentiable QAOA

# The site must open from a folder, and fetch nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
exclude_docs: /tools/

nav:
  - Getting started:
      - Overview: index.md
      - First steps: tutorial.md
      - Solve a grid: solving.md
  - For the researcher:
      - Write a cost: costs.md
      - Build an ansatz: ansatz.md
      - Train under rules: training.md
      - Run on a device: devices.md
      - Judge the shots: results.md
      - Run a study: studies.md
      - Whole scripts: examples.md
  - For the engineer:
      - Load your grid: grids.md
      - Load a utility's model: formats.md
      - Give or find groups: groups.md
      - Rules and uncertain loads: rules.md
      - Outages: outages.md
      - A plan that passes: passing.md
      - Survive a fault: dynamics.md
      - Output files: output.md
  - Explanations:
      - The method: method.md
      - Beyond the published method: tuning.md
      - Repair and the exact solver: islanding.md
      - Presolve: presolve.md
      - Island checks: island-checks.md
      - The simulator: simulator.md
      - Wide circuits: wide-circuits.md
      - Compiling and noise: hardware.md
      - Architecture: architecture.md
  - Reference:
      - Glossary: glossary.md
      - Python: api.md
      - Command line: commands.md
      - Benchmarks: benchmarks.md
      - Published results: published.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

hooks: [docs/tools/reference.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            extensions: [docs/tools/doctests.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
