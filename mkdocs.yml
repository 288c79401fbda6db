site_name: pscnn-ray
site_description: Map solar panels in aerial imagery, and get an inventory with a margin of error
strict: true
use_directory_urls: false  # So that the built pages open from a disk.
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another server.
extra_css: [manual.css]
hooks: [docs/reference.py]
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            members_order: source
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
  - Tasks:
      - mapping.md
      - review.md
      - totals.md
      - register.md
      - changes.md
      - services.md
      - labels.md
      - python.md
      - cluster.md
  - Reference:
      - commands.md
      - functions.md
      - settings.md
      - imagery.md
      - formats.md
  - Background:
      - ready-model.md
      - figures.md
      - scores.md
      - method.md
  - Contributing:
      - architecture.md
      - recipe.md
      - benchmarks.md
