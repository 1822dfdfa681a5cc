site_name: metagen
theme: readthedocs
use_directory_urls: false
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            show_root_heading: true
            show_source: false
