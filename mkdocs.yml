# For Zensical, which scripts/manual.py runs once it has written the pages.
site_name: mfot-lightning
site_description: Mean field optimal transport with PyTorch Lightning
docs_dir: build/manual
site_dir: build/site
# Links name files, so the site can be read from a folder as well as from a server.
use_directory_urls: false
extra_css: [manual.css]
extra:
  polyfills: [iframe-worker.js]  # in place of one from another host

theme:
  variant: classic
  font: false  # the theme would fetch its fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: indigo, accent: indigo}

nav:
  - Home: index.md
  - install.md
  - first-problem.md
  - gallery.md
  - Crowds:
      - rooms.md
      - games.md
  - Data:
      - own-data.md
      - snapshots.md
      - cells.md
  - Your own model:
      - own-cost.md
      - agents.md
      - terminal-cost.md
  - Running:
      - methods.md
      - results.md
      - devices.md
  - Reference:
      - problems.md
      - report.md
      - python.md
      - cli.md
      - references.md
      - api.md
  - Background:
      - mathematics.md
      - benchmarks.md
      - contributing.md

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            annotations_path: source
            docstring_section_style: list
            extensions: ["scripts/manual.py:Doctests"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
