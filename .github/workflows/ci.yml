# Not yet run on GitHub. The tests have only ever run on Linux, through .ci/run.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      # Windows has no make, so these repeat the Makefile's commands.
      - run: python -m pip install -c constraints.txt --config-settings editable_mode=strict -e ".[dev]"
      - run: ruff check .
      - run: ruff format --check .
      - run: mypy -p kalmanbt
        if: runner.os == 'Linux'
      - run: python -m pytest -n auto --dist worksteal -m "not long"
      - run: python -m pytest -n auto --dist worksteal -m long
