site_name: scanb_plugins
site_description: Kernel change-point detection for ruptures and river, at the false-alarm rate that you ask for
strict: true
nav:
  - Getting started: index.md
  - Using it:
      - A whole series: ruptures.md
      - Reading the result: answers.md
      - Drivers and rates: drivers.md
      - Many series: fleets.md
      - Two batches: batches.md
      - A stream: river.md
      - On call: on-call.md
      - Choosing the rate: false-alarms.md
      - Comparing detectors: comparing.md
      - Spark: spark.md
  - Method:
      - The statistic and its thresholds: method.md
      - The offline search: method-offline.md
      - The online scan: method-online.md
      - Measured offline: measured.md
      - Measured online: measured-online.md
      - The paper, reproduced: paper.md
  - Reference:
      - API: reference.md
      - Saved state: state.md
      - Changelog: changelog.md
  - Contributing: contributing.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            heading_level: 3
