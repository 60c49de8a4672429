site_name: mlquad
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]
hooks: [manual/site_hooks.py]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start: [index.md, quick-start.md, tutorial.md, coming-from.md]
  - Integrals: [nested-integrals.md, rules.md, theory.md]
  - Models: [formulas.md, estimation.md, mixed-logit.md, probit.md, glmm.md, blp.md, own-likelihood.md]
  - Running: [command-line.md, parallel.md, performance.md]
  - Papers: [experiments.md, papers/gilch.md, papers/heiss-winschel.md, papers/skrainka-judd.md]
  - Look-up: [reference.md, api.md, limits.md, architecture.md, bibliography.md]
