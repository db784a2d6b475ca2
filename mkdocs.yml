site_name: AirFusion Perception
site_description: Cooperative LiDAR perception with over-the-air feature fusion
strict: true
use_directory_urls: false  # so that site/index.html opens from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__

nav:
  - Home: index.md
  - getting_started.md
  - Tutorials:
      - tutorials/one_frame.md
      - tutorials/own_scheme.md
      - tutorials/robust_head.md
  - How-to guides:
      - guides/benchmark.md
      - guides/compare.md
      - guides/radio.md
      - guides/reproduce.md
      - guides/train.md
      - guides/add_scheme.md
      - guides/add_network.md
      - guides/opencood.md
      - guides/recordings.md
      - guides/python.md
      - guides/cluster.md
  - Explanations:
      - explanations/method.md
      - explanations/protocol.md
      - model_card.md
      - explanations/architecture.md
  - results.md
  - limits.md
  - Reference:
      - reference/settings.md
      - reference/api.md
      - reference/outputs.md
      - reference/comparisons.md
      - reference/schemes.md
      - reference/link.md
      - reference/messages.md
      - reference/channels.md
      - reference/sidelink.md
      - reference/solver.md
      - reference/corrections.md
      - reference/datasets.md
      - downloads.md
      - reference/recordings.md
      - reference/simulator.md
      - reference/network_parts.md
      - reference/training.md
      - reference/opencood.md
  - compatibility.md
  - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.footer, toc.integrate, content.code.copy]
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
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
