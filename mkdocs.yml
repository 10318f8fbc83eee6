site_name: cbm-envs
site_description: Gymnasium environments for condition-based maintenance, with exact solvers

# The hooks add the pages, under their paths in the repository.
docs_dir: tools/site/assets
hooks: [tools/site/hooks.py]
watch: [README.md, docs]
use_directory_urls: false  # so that site/index.html opens without a server

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [mathematics.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents, experiments]
          options:
            docstring_style: google
            extensions: [tools/site/hooks.py:AdaptDocstrings]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Manual:
      - docs/environments.md
      - docs/instances.md
      - docs/capacity.md
      - docs/generalisation.md
      - docs/solving.md
      - docs/scoring.md
      - docs/diagnosis.md
      - docs/references.md
      - docs/guarantees.md
      - docs/agents.md
      - docs/suite.md
      - docs/libraries.md
      - docs/jax.md
      - docs/datasets.md
      - docs/command.md
      - docs/own-system.md
      - docs/fitting.md
  - Systems:
      - Load sharing: docs/systems/load-sharing.md
      - Series: docs/systems/series.md
      - Geometric process: docs/systems/geometric.md
      - Tubes: docs/systems/tubes.md
      - Bridge: docs/systems/bridge.md
      - k-out-of-n POMDP: docs/systems/k-out-of-n.md
      - Many sites: docs/systems/multi-site.md
  - Results:
      - docs/study.md
      - docs/performance.md
      - docs/reproduction.md
      - docs/related.md
  - API reference:
      - Overview: docs/api.md
      - Environments: docs/api/environments.md
      - JAX: docs/api/jax.md
      - Systems: docs/api/systems.md
      - Solvers and scores: docs/api/baselines.md
      - The papers' methods: docs/api/papers.md
      - Agents: docs/api/agents.md
      - Fitting: docs/api/fitting.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
