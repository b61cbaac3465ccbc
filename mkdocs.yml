site_name: jaxsk
site_description: Geostatistics for skewed, heavy-tailed, counted, censored and extreme data, in JAX
site_dir: build/site
use_directory_urls: false  # so that the pages also open from a folder
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  requirements.txt
  __pycache__/
watch: [jaxsk, notebooks, CONTRIBUTING.md]

theme:
  name: material
  font: false  # nothing is fetched from another host
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight, toc.follow]
extra:
  generator: false
extra_css: [site.css]

plugins:
  - search:
      separator: '[\s\-.,()]+'

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/file-to-map.md
      - tutorials/detection-limits.md
      - tutorials/counts.md
      - tutorials/extremes.md
      - tutorials/4-a-new-family.md
      - tutorials/8-a-network-inside-a-model.md
      - More notebooks:
          - tutorials/1-from-a-csv-to-a-map.md
          - tutorials/2-choosing-a-family.md
          - tutorials/3-two-variables-on-the-globe.md
          - tutorials/5-inside-a-numpyro-model.md
          - tutorials/6-extremes.md
          - tutorials/7-a-million-sites.md
  - Guides:
      - guides/choosing.md
      - guides/reading-data.md
      - guides/fitting.md
      - guides/comparing.md
      - guides/kriging.md
      - guides/simulation.md
      - guides/gis.md
      - guides/space-time.md
      - guides/surfaces.md
      - guides/exceedances.md
      - guides/numpyro.md
      - guides/own-classes.md
      - guides/own-jax-code.md
      - guides/large-data.md
      - guides/gstat-pykrige.md
      - guides/geomodels.md
  - Reference:
      - reference/glossary.md
      - reference/limits.md
      - reference/formulas.md
      - reference/command-line.md
      - reference/accelerators.md
      - API:
          - reference/api.md
          - reference/api/models.md
          - reference/api/correlations.md
          - reference/api/data-and-pairs.md
          - reference/api/inference.md
          - reference/api/simulation-prediction-and-checks.md
      - Models:
          - reference/models.md
          - reference/margins.md
          - reference/correlations.md
          - reference/space-time.md
          - reference/surfaces.md
          - reference/max-stable.md
          - reference/extremes.md
          - reference/own-classes.md
      - Data and files:
          - reference/data.md
          - reference/gis.md
          - reference/file-format.md
      - Inference:
          - reference/pairs.md
          - reference/fitting.md
          - reference/vecchia.md
          - reference/two-piece.md
          - reference/uncertainty.md
          - reference/posteriors.md
      - Prediction and checks:
          - reference/auto.md
          - reference/prediction.md
          - reference/optimal.md
          - reference/simulation.md
          - reference/exploring.md
          - reference/tail-dependence.md
          - reference/validation.md
      - Inside:
          - reference/special.md
          - reference/architecture.md
          - contributing.md
  - Evidence:
      - evidence/maps.md
      - evidence/margins.md
      - evidence/estimates.md
      - evidence/intervals.md
      - evidence/prediction.md
      - evidence/surfaces.md
      - evidence/extremes.md
      - evidence/accuracy.md
      - evidence/speed.md
      - evidence/papers.md
