# `make docs` builds this into out/site. pages.py adds the pages that are not Markdown files of docs/.
site_name: jaxcop
docs_dir: ..
site_dir: ../../out/site
exclude_docs: /site/
# So that the site opens from the disk, with no server.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [pages.py]

extra:
  homepage: index.html

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            filters:
              - "!^_"
              # What only the engine asks of a law or a model.
              - "!^standard_"
              - "!^(arguments|draw|flattened|nodes)$"

nav:
  - Start:
      - index.md
      - installing.md
      - method.md
      - peers.md
      - upgrading.md
  - Notebooks: []
  - Guide:
      - families.md
      - jax.md
      - kl.md
      - predictors.md
      - fitting.md
      - diagnostics.md
      - surveys.md
      - spline.md
      - correlations.md
      - vines.md
      - using-vines.md
      - screening.md
      - reading.md
      - command-line.md
      - formats.md
      - scaling.md
  - Reference:
      - reference.md
  - Results:
      - performance.md
      - fit-accuracy.md
      - findings.md
      - errata.md
      - experiments.md
  - Development:
      - contributing.md
      - architecture.md
