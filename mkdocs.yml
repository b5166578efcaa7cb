site_name: sosc_pyomo
site_description: Self-optimizing control structure design, as Pyomo models
site_dir: build/site
strict: true
# The pages then also open from a folder, with no server.
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
hooks: [.ci/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [.ci/site_docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 90
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - What it is: index.md
  - Tutorial: tutorial.md
  - Start from what you have:
      - Your own plant: own-plant.md
      - Equations: nonlinear.md
      - A flowsheet: flowsheets.md
      - A simulator: simulators.md
      - A log: from-data.md
      - Matrices and files: files.md
      - pySOC or Metacontrol: migrating.md
  - Methods:
      - Selection: selection.md
      - Structured combinations: structured.md
      - Control structures: control-structure.md
      - Tuning: tuning.md
      - Output feedback: output-feedback.md
      - Sensor networks: sensors.md
      - Back-off: back-off.md
      - MPC: mpc.md
      - Screening: screening.md
      - Inferential control: inferential-control.md
      - Invariants: invariants.md
      - Fusion: fusion.md
  - Working with it:
      - Commands and the report: report.md
      - Solvers: solvers.md
      - LMIs: lmi.md
      - Extending: extending.md
      - Architecture: architecture.md
      - Published figures: published.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Get a plant: reference/plants.md
      - Choose what to hold: reference/selection.md
      - Check and tune: reference/tuning.md
      - Sensors and back-off: reference/sensors-and-back-off.md
      - Model error and estimation: reference/robust.md
      - Invariants and fusion: reference/invariants-and-fusion.md
      - Models and solvers: reference/models.md
