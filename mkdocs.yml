site_name: scmc-torch
site_description: Joint conformal regions for the ratings of a group
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Start: index.md
  - Guide: guide.md
  - What is guaranteed: guarantee.md
  - Checks: checks.md
  - Folds: folds.md
  - Serving: serving.md
  - Evaluating and monitoring: evaluating.md
  - Command line: command-line.md
  - Data: data.md
  - Training: training.md
  - Scale: scale.md
  - Deep models: deep-models.md
  - Writing a completer: completers.md
  - Adapters: adapters.md
  - Method: method.md
  - The model file: model-file.md
  - Benchmarks: benchmarks.md
  - The paper's experiments: paper.md
  - Architecture: architecture.md
  - What is stable: stability.md
  - Changelog: changelog.md
  - Glossary: glossary.md
  - Reference: reference.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., models, trainers]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            docstring_options:
              warn_missing_types: false
