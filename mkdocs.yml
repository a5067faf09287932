site_name: torch_subspace_qn
site_description: Subspace quasi-Newton optimizers for PyTorch
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: |
  hooks.py
  __pycache__/
hooks:
  - docs/hooks.py
theme:
  name: readthedocs
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Tutorials:
      - tutorial.md
      - curve-fits.md
  - Guides:
      - migrating.md
      - closures.md
      - sampling.md
      - least-squares.md
      - equations.md
      - status.md
      - bounds.md
      - batch.md
      - uncertainty.md
      - preconditioner.md
      - checkpoints.md
      - lightning.md
      - distributed.md
      - scipy.md
      - compatibility.md
  - reference.md
  - Background:
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - CONTRIBUTING.md
