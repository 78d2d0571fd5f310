# `make docs` builds the manual into site/. Its pages load nothing from other hosts, and open from
# the disk. Only the search needs a server: `.venv/run mkdocs serve`.
site_name: hybridfe
site_description: Elliptic PDEs beside DOLFINx, by hp-FEM with singular enrichment
strict: true
# MkDocs does not rewrite the paths in <img> tags, so each page must stay in its source's folder.
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorials:
      - A bracket's peak stress: tutorials/bracket.md
      - A first heat problem: tutorials/heat.md
      - Porting a DOLFINx script: tutorials/porting.md
      - From a STEP file to a stress: tutorial.md
      - The drag of a cylinder: tutorials/flow.md
      - Sound at a pillar: tutorials/wave.md
      - The paper's hybrid: tutorials/network.md
      - An inverse problem: tutorials/inverse.md
      - Designing a fin: tutorials/design.md
      - A run under MPI: tutorials/mpi.md
  - Using it:
      - User's guide: guide.md
      - Goals, load cases and buckling: goals.md
      - Several fields and complex numbers: fields.md
      - Fitting to measurements: inverse.md
      - Gradients and surrogates: studies.md
      - Parallel and GPU runs: parallel.md
      - Older files: files.md
      - Reference: reference.md
      - API: api.md
  - Background:
      - The methods: method.md
      - Benchmarks: benchmarks.md
      - Published benchmarks: references.md
      - The paper, reproduced: paper.md
      - Architecture: architecture.md

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.integrate  # It leaves room for code of 100 columns.

markdown_extensions:
  - admonition
  - pycon  # It sets the docstrings' ">>>" examples as code.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors are spelled as on a git host, so that one link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # The sources are parsed, so the build starts no MPI.
            docstring_section_style: list
            show_overloads: false
            filters:
              - "!^_"
              - "^__call__$"
              # Only the solver calls these.
              - "!^(build|canonical|count|draw|extra_rows|objective|rows|start|step)$"
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
