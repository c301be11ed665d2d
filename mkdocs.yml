site_name: jaxminimax
site_description: Minimise the worst of many smooth functions in JAX.
use_directory_urls: false # So that site/index.html can be read without a server.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [manual.css]
hooks: [docs/hooks/notebooks.py, docs/hooks/mathml.py]
exclude_docs: /hooks/
watch: [notebooks]

nav:
  - Overview: index.md
  - Using it:
      - Recipes: recipes.md
      - Choosing a solver: solvers.md
      - Constraints and statuses: constraints.md
      - Derivatives: derivatives.md
      - Compilation: compilation.md
      - Batching and devices: batching.md
      - Stepping and checkpoints: stepping.md
      - Sparse problems: sparse.md
      - A continuum of cases: continuum.md
      - Eigenvalues and singular values: matrices.md
      - Training with Optax: training.md
      - Precision and limits: limits.md
      - From MATLAB, SciPy and NLopt: migrating.md
      - API reference: api.md
  - Notebooks:
      - A first problem: notebooks/01_first_problem.md
      - Filter design: notebooks/02_filter_design.md
      - Many starts: notebooks/03_multistart.md
      - Differentiating a solution: notebooks/04_differentiating_a_solution.md
      - Worst-group training: notebooks/05_worst_group_training.md
      - The methods side by side: notebooks/06_methods_side_by_side.md
      - Learning through a linear program: notebooks/07_learning_through_a_linear_program.md
      - A trajectory in a tube: notebooks/08_trajectory_in_a_tube.md
      - A controller under limits at every frequency: notebooks/09_controller_design.md
  - Mathematics:
      - Notation: notation.md
      - The stopping test: stopping.md
      - SQP: sqp.md
      - Limited-memory SQP: limited_memory.md
      - The interior-point method: interior_point.md
      - The implicit derivative: implicit.md
      - The papers: papers.md
      - Bibliography: bibliography.md
  - The project:
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
