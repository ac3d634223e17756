# The quick part of `make lint`, with the tools that it installed into .venv.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, pyi]
      - id: lint-imports
        name: imports go one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^host/
        pass_filenames: false
