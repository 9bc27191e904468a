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
exclude_docs: "*.py"
extra_css: [style.css]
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
            extensions: [docs/examples_as_code.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Learn from data:
      [fitting.md, fit-details.md, mixing-laws.md, scale-mixtures.md, priors.md, meta-analysis.md]
  - Compute with a model: [models.md, formulas.md, sums.md, lists.md, strategies.md, accuracy.md]
  - Make it repeatable: [workflows.md, running.md, studies.md, data.md, papers.md]
  - Extend it: [plugins.md, kit.md]
  - Look something up:
      [steps.md, api.md, translation.md, methods.md, performance.md, glossary.md, upgrading.md]
  - Contribute: [contributing/architecture.md, contributing/testing.md]
