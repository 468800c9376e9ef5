name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        # macos-latest is Apple Silicon, where parity runs without R's np and lists what that leaves out.
        os: [ubuntu-latest, macos-latest, windows-latest]
        session: [tests, parity, package]
        include:
          - { os: ubuntu-latest, session: lint }
          - { os: ubuntu-latest, session: types }
          - { os: ubuntu-latest, session: docs }
          - { os: ubuntu-latest, session: oldest }
          - { os: ubuntu-latest, session: newest }
          - { os: ubuntu-24.04-arm, session: parity }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: pip install "nox[rattler]"
      - run: nox -s ${{ matrix.session }} ${{ matrix.session == 'parity' && '-- --require-siqr' || '' }}
