site_name: fedjax
theme:
  name: material
  font: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: pictures.py
nav:
  - index.md
  - Tutorials:
      - tutorial-filter.md
      - tutorial-segmentation.md
      - tutorial-learning.md
      - tutorial-depth.md
      - tutorial-membrane.md
      - tutorial-plate.md
  - gallery.md
  - Guides:
      - choosing.md
      - filters.md
      - grids.md
      - simulation.md
      - steady-states.md
      - layers.md
      - graphs.md
      - gradients.md
      - scaling.md
      - files.md
      - migrating.md
  - Background:
      - method.md
      - performance.md
      - denoising.md
      - completion.md
      - segmentation.md
      - scratch-assay.md
      - architecture.md
  - api.md
markdown_extensions:
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members: false
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
