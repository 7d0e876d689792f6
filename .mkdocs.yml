site_name: bayespcm
use_directory_urls: false
validation: {anchors: warn}
hooks: [docs/tools/hooks.py]
exclude_docs: "tools/\n__pycache__/"
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            line_length: 88
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - concepts.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/fingers.md
      - tutorials/groups.md
      - tutorials/raw_runs.md
      - tutorials/time_course.md
      - tutorials/layers.md
      - tutorials/regions.md
      - tutorials/map.md
      - tutorials/own_model.md
  - Read your data: [files.md, runs.md, data.md, command-line.md]
  - Ask a question: [models.md, population.md, regions.md, stimuli.md, time.md, maps.md, planning.md, inference.md, priors.md]
  - Other methods: [item.md, rsa.md, choosing-rsa.md, matrix-normal.md]
  - Get help: [troubleshooting.md, from-matlab.md, upgrading.md, citing.md]
  - Check our work: [papers.md, validation.md, performance.md, mathematics.md, development.md]
  - API reference:
      - Overview: api.md
      - api/data.md
      - api/io.md
      - api/models.md
      - api/population.md
      - api/fitting.md
      - api/posterior.md
      - api/maps.md
      - api/item.md
      - api/rsa.md
      - api/matnormal.md
      - api/covariances.md
      - api/plot.md
