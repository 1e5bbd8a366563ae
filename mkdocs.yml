site_name: qpinn
# Links then also work when the site is opened as files.
use_directory_urls: false
theme:
  name: material
  # The site asks no other host for anything.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Contents: index.md
  - Tutorials:
      - tutorials/portfolio.md
      - tutorials/household.md
      - tutorials/equation.md
  - Tasks:
      - Everyone:
          - tasks/app.md
          - tasks/reports.md
          - tasks/verdict.md
      - Market data:
          - tasks/market-files.md
          - tasks/estimates.md
          - tasks/mandates.md
          - tasks/trading-costs.md
      - Market models:
          - tasks/market-models.md
          - tasks/regimes.md
          - tasks/income.md
          - tasks/verify.md
      - Households:
          - tasks/households.md
          - tasks/decisions.md
          - tasks/clients.md
      - Equations:
          - tasks/equations.md
          - tasks/fit-data.md
          - tasks/systems.md
          - tasks/many-variables.md
      - Circuits:
          - tasks/models.md
          - tasks/run-circuits.md
          - tasks/training.md
          - tasks/studies.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/problem-files.md
      - gallery.md
      - reference/figures.md
      - reference/market-data.md
      - reference/estimators.md
      - reference/plan.md
      - reference/circuits.md
      - reference/results.md
  - Background:
      - solver.md
      - circuits.md
      - paper.md
      - benchmarks.md
      - architecture.md
