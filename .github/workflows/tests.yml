name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  without-julia:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install -e ".[test]"
      - run: python -m pytest -n auto

  julia:
    strategy:
      fail-fast: false
      matrix:
        julia: ["1.10", "1.11"]
    runs-on: ubuntu-latest
    timeout-minutes: 180
    env:
      PYBRIDGE_REQUIRE_JULIA: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      - uses: julia-actions/setup-julia@v2
        with:
          version: ${{ matrix.julia }}
      - run: echo "PYTHON_JULIAPKG_EXE=$(which julia)" >> "$GITHUB_ENV"
      # Not editable: the `pybridge` command and `pytest` both use the wheel's Julia files.
      - run: python -m pip install ".[test]"
      - run: pybridge julia install
      - run: pytest -k julia --durations=20
