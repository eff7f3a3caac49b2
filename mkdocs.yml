site_name: jaxtr
site_description: Nonmonotone trust-region minimisers for JAX
use_directory_urls: false  # So that the site also works from files, with no server.

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network. Pygments highlights at build time.
  navigation_depth: 3
extra_css: [docs/site/style.css]

# It lays the site out like the repository, so the paths below start at the repository's root.
hooks: [docs/site/layout.py]
exclude_docs: "*.py\n__pycache__/"

nav:
  - Home: README.md
  - Using jaxtr:
      - docs/guide.md
      - docs/recipes.md
      - docs/inference.md
      - docs/convergence.md
      - docs/least-squares.md
      - docs/constraints.md
      - docs/derivatives.md
      - docs/multistart.md
      - docs/chains.md
      - docs/training.md
      - docs/accelerators.md
      - docs/checkpoints.md
      - docs/migrating.md
      - notebooks/README.md
  - Studying methods:
      - docs/parts.md
      - docs/papers.md
      - docs/problems.md
  - Measurements:
      - docs/benchmarks.md
      - docs/benchmarks/models.md
      - docs/benchmarks/cutest.md
      - docs/benchmarks/least-squares.md
      - docs/benchmarks/constraints.md
      - docs/benchmarks/multistart.md
      - docs/benchmarks/chains.md
      - docs/benchmarks/training.md
      - docs/benchmarks/costs.md
      - docs/benchmarks/papers.md
  - Reference:
      - At a glance: docs/api.md
      - jaxtr: docs/reference/jaxtr.md
      - jaxtr.methods: docs/reference/methods.md
      - jaxtr.parts: docs/reference/parts.md
      - jaxtr.problems, jaxtr.report: docs/reference/tools.md
      - docs/architecture.md
not_in_nav: /benchmarks/

validation:
  omitted_files: warn
  absolute_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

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
            show_bases: false
            show_labels: false
            members_order: source
            filters: ["!^_", "!^validate$"]
            docstring_section_style: list
