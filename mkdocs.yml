site_name: dgst
site_description: Learn a service system from its log
site_dir: build/site
use_directory_urls: false # so that the built pages open as files

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/call-centre.md
      - An emergency department: tutorials/emergency-department.md
      - tutorials/car-wash.md
  - How to:
      - how-to/read.md
      - how-to/counts-and-events.md
      - how-to/train.md
      - how-to/forecast.md
      - how-to/simulate.md
      - how-to/what-if.md
      - how-to/networks.md
      - how-to/staff.md
      - how-to/generate.md
      - how-to/unseen.md
      - how-to/calibrate.md
      - how-to/queues.md
      - how-to/control.md
      - how-to/research.md
  - Background:
      - background/model.md
      - background/demand.md
      - background/systems.md
      - background/measurements.md
      - background/paper.md
      - background/architecture.md
  - Reference:
      - reference/terms.md
      - reference/commands.md
      - reference/options.md
      - reference/formats.md
      - reference/scores.md
      - reference/api.md
      - reference/api-queues.md
      - reference/api-research.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false } # like arguments share an entry
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
