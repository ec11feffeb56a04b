site_name: torchdhem
site_description: Constrained maximum likelihood for latent-variable models, in PyTorch
use_directory_urls: false # so that site/index.html opens without a server
watch: [README.md, CHANGELOG.md, examples, torchdhem]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/

# The hook repository.py makes index.md, changelog.md, license.md and the section of examples.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/constrained.md
      - tutorials/table.md
      - tutorials/embeddings.md
      - tutorials/network.md
      - migrating.md
  - Manual:
      - Models and data:
          - models.md
          - covariances.md
          - data.md
          - constraints.md
          - custom-models.md
      - Fitting:
          - fitting.md
          - search.md
          - schedulers.md
          - using.md
          - inference.md
          - labels.md
          - training.md
          - many.md
          - large-data.md
      - Tools:
          - monitoring.md
          - saved-files.md
          - sklearn.md
          - plots.md
  - Reference:
      - reference/fitting.md
      - reference/inference.md
      - reference/models.md
      - reference/continuous.md
      - reference/discrete.md
      - reference/conditional.md
      - reference/constraints.md
      - reference/schedulers.md
      - reference/training.md
      - reference/files.md
      - reference/plot.md
      - reference/sklearn.md
  - Examples: []
  - Background:
      - method.md
      - paper.md
      - performance.md
      - architecture.md
      - changelog.md
      - license.md

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra_css: [assets/site.css]

hooks:
  - scripts/docs_site/repository.py
  - scripts/docs_site/formulas.py
  - scripts/docs_site/public_names.py
  - scripts/docs_site/offline_search.py

markdown_extensions:
  - admonition
  - sane_lists
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:=()\[\]"/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/docs_site/docstrings.py]
            members: false # each entry lists its own, which leaves the internal hooks out
            group_by_category: false
            show_if_no_docstring: true
            show_root_heading: true
            show_bases: false
            show_source: false
            show_attribute_values: false
            show_symbol_type_heading: true
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # tests/test_reference.py knows `a, b:` entries too
