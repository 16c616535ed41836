site_name: sbml-dcme
site_description: Probability landscapes of SBML and Antimony models, with error bounds
site_dir: build/site
use_directory_urls: false
hooks: [docs/site_hooks.py]
watch: [README.md]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # the reader's own fonts, so that nothing comes from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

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
            separate_signature: true
            line_length: 80
            members_order: source
            group_by_category: false
            show_labels: false
            show_bases: false
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Begin:
      - getting-started.md
      - choosing.md
  - Ask a question:
      - landscapes.md
      - time-course.md
      - cells.md
      - rare-events.md
      - switches.md
      - studies.md
      - fitting.md
  - Worked studies:
      - study-noise.md
      - study-switch.md
      - study-dividing.md
      - study-splicing.md
  - Bring your model:
      - differential-equations.md
      - worked-example.md
  - Large models:
      - large-models.md
      - coarse-lattice.md
      - linear-noise.md
      - simulation.md
      - cluster.md
  - Look something up:
      - models.md
      - python.md
      - reference.md
      - command.md
      - troubleshooting.md
  - How it works:
      - method.md
      - error-bound.md
      - paper.md
      - performance.md
      - development.md
