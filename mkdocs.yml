site_name: Mixloom
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine, plugins]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            members_order: source
            filters: ["!^_", "!^(least_rtol|point_cost|table_tolerance|shown_fields|advice)$"]
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Write a model: [models.md, formulas.md, sums.md, lists.md]
  - Learn from data: [fitting.md, fit-details.md, mixing-laws.md, priors.md, meta-analysis.md]
  - Approximate: [strategies.md, direct.md, supnorm.md, scale-mixtures.md]
  - Build a pipeline: [workflows.md, studies.md, papers.md, data.md]
  - Extend: [plugins.md, kit.md]
  - Look up: [steps.md, api.md, translation.md, methods.md, glossary.md]
  - About: [performance.md, contributing/architecture.md]
