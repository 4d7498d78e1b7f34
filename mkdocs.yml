site_name: jaxorb
site_dir: build/site
use_directory_urls: false # so that the site opens from disk
hooks: [docs/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false # it would come from the network
extra_css: [docs/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [griffe_sphinx] # reads the "#:" comments
            docstring_style: null
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - README.md
  - Guides:
      - Satellite operator: docs/operator.md
      - Geodesist: docs/geodesy.md
      - Asteroid observer: docs/asteroids.md
      - JAX user: docs/jax.md
  - Orbit determination:
      - docs/fitting.md
      - docs/manoeuvres.md
      - docs/uncertainty.md
      - docs/outputs.md
      - docs/batches.md
      - docs/scripts.md
      - docs/differentiable-fits.md
  - Inputs:
      - docs/case-files.md
      - docs/formats.md
      - docs/standards.md
  - Models:
      - docs/measurements.md
      - docs/forces.md
      - docs/time-and-frames.md
      - docs/formulations.md
      - docs/other-bodies.md
  - Evidence:
      - docs/validation.md
      - docs/calibration.md
      - docs/speed.md
      - docs/bibliography.md
  - Python:
      - docs/api.md
      - api/jaxorb.md
      - api/jaxorb.forces.md
      - api/jaxorb.environment.md
      - api/jaxorb.theory.md
      - api/jaxorb.sensitivity.md
      - api/fitting.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - docs/architecture.md
      - NOTICE.md
