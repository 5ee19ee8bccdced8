site_name: reparam
site_description: Identification-robust estimation and inference for nonlinear models
site_dir: build/site
use_directory_urls: false # so that the built pages also open from the disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, notebooks, reparam, inference, models]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: false
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start here:
      - tutorial.md
      - notation.md
  - Get an interval:
      - writing.md
      - models.md
      - data.md
      - panels.md
      - choosing.md
      - output.md
      - predicting.md
      - plots.md
  - Study a model:
      - deriving.md
      - unknown-failure.md
      - testing.md
      - monte-carlo.md
  - Work outside Python:
      - command-line.md
      - export.md
  - Notebooks:
      - notebooks/1-deriving.ipynb
      - notebooks/2-census.ipynb
      - notebooks/3-mroz.ipynb
      - notebooks/4-diagnosing.ipynb
      - notebooks/5-exporting.ipynb
      - notebooks/6-panel.ipynb
      - notebooks/7-dose-response.ipynb
  - Judge the numbers:
      - methods.md
      - accuracy.md
      - papers.md
      - benchmarks.md
  - Look something up:
      - interface.md
      - reference.md
      - formats.md
      - architecture.md
