site_name: AirFusion Perception
site_description: Cooperative LiDAR perception in which the air adds up the vehicles' features
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/one_frame.md
      - tutorials/own_scheme.md
      - tutorials/robust_head.md
  - Running it:
      - settings.md
      - files.md
      - training.md
      - opencood.md
      - compatibility.md
  - Python:
      - api.md
      - reference.md
      - extending.md
  - Data:
      - data.md
      - Downloads: downloads.md
      - recordings.md
      - simulator.md
  - How it works:
      - method.md
      - link.md
      - solver.md
      - channels.md
      - architecture.md
  - Measurements:
      - results.md
      - paper.md
      - airtime.md
      - sidelink.md
      - impairments.md
      - model_card.md
      - limits.md
  - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
