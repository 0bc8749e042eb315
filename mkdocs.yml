# The manual: `make docs`. docs/pages.py gathers its pages from the whole repository, and orders them.
site_name: cobra
site_description: Fair dataset distillation by cross-group barycenter alignment
strict: true
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/pages.py, docs/equations.py, docs/offline.py]
validation:
  links: {anchors: warn, absolute_links: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # it would be fetched from the web
  icon: {logo: material/scale-balance}
  palette: {primary: black, accent: blue}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.prune
    - navigation.tabs
    - navigation.tabs.sticky
    - search.highlight
    - toc.integrate  # which leaves room for 120 columns of code
extra:
  polyfills: [iframe-worker.js]  # see docs/offline.py
extra_css: [style.css]

plugins:
  - search:
      separator: '[\s\-_.,:=()\[\]"`/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            group_by_category: false
            inherited_members: true
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_symbol_type_heading: true

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
