site_name: LAGO
theme: readthedocs
nav:
  - Start: index.md
  - The method: method.md
  - Starting points and convergence: descents.md
  - When to stop: stopping.md
  - Coming from scikit-optimize: scikit-optimize.md
  - Gradients and their cost: gradients.md
  - Constraints: constraints.md
  - Fitting a model: fitting.md
  - OpenMDAO and pyPESTO: integrations.md
  - Long and parallel runs: long-runs.md
  - Looking at a run: inspecting.md
  - Writing a strategy: strategies.md
  - Benchmarks: benchmarks.md
  - Benchmark tables: benchmark-tables.md
  - Reproducing the paper: paper.md
  - Architecture: architecture.md
  - API reference: api.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
