site_name: jaxmc
site_description: Millimetre-wave MIMO channel estimation from few pilots, in JAX
site_dir: out/site
use_directory_urls: false  # so that the site also opens from disk
strict: true
hooks: [docs/hooks.py]
watch: [README.md, jaxmc]

nav:
  - Start: README.md
  - Tutorials:
      - docs/paper.md
      - docs/step.md
      - docs/own-pilots.md
      - docs/grids.md
      - docs/sionna.md
      - docs/beam-design.md
  - Jobs:
      - docs/methods.md
      - docs/pilots.md
      - docs/arrays.md
      - docs/bands.md
      - docs/radios.md
      - docs/sites.md
      - docs/training.md
      - docs/files.md
  - Results:
      - docs/learned.md
      - docs/results.md
  - Reference:
      - docs/api.md
      - docs/architecture.md
      - CHANGELOG.md
not_in_nav: "*/**/index.md"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # One entry of a docstring may describe several arguments.
            docstring_options: { warnings: false }
