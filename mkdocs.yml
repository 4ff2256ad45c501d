site_name: mixedformula
strict: true
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Models: [formulas.md, data.md, linear.md, residuals.md, residual-checks.md, generalized.md, baselines.md, nonlinear.md, components.md, optimization.md]
  - Results: [inference.md, means.md, effects.md, diagnostics.md, tables.md, reporting.md, saving.md]
  - power.md
  - large-data.md
  - Switching: [from-r.md, from-statsmodels.md]
  - Background: [methods.md, validation.md, performance.md, limits.md]
  - Developing: [architecture.md, extending.md]
  - reference.md
