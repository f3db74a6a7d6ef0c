# `make docs` builds the site into build/site.
site_name: lpclust-dask
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  __pycache__/
  /docs/*.py

theme:
  name: material
  font: false
  features: [navigation.footer, navigation.sections, search.highlight]

extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: README.md
      - docs/tutorial.md
  - How to:
      - docs/embeddings.md
      - docs/tables.md
      - docs/summaries.md
      - docs/running.md
      - docs/deploying.md
      - docs/spark.md
  - Guide:
      - docs/choosing.md
      - docs/clusters.md
      - docs/formats.md
      - docs/stores.md
  - Reference:
      - docs/python.md
      - docs/commands.md
      - docs/saved-files.md
      - docs/glossary.md
      - CHANGELOG.md
  - Inside:
      - docs/architecture.md
      - docs/algorithm.md
      - docs/accuracy.md
      - docs/performance.md
      - docs/contributing.md
