# NOT RUN: this workflow has not yet been run on GitHub. `.ci/run` is the tested route.
name: test
on:
  push:
    branches: ["**"]
  pull_request:
  workflow_call:
permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-24.04
    container: rust:1-bookworm
    steps:
      - uses: actions/checkout@v6
      - run: rustup component add clippy rustfmt
      - run: scripts/apt-install python3-venv python3-dev
      - uses: actions/setup-node@v6
        with: { node-version: 24 }
      - uses: mamba-org/setup-micromamba@v3
      - run: make test-all

  wheels:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - run: make test-wheels
        env:
          DELTARICE_MANUAL_URL: ${{ github.server_url }}/${{ github.repository }}/raw/${{ github.sha }}
      - uses: actions/upload-artifact@v6
        with: { name: dist, path: dist }

  native:
    needs: wheels
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
    runs-on: ${{ matrix.os }}
    defaults:
      run: { shell: bash }
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with: { python-version: "3.12" }
      - uses: actions/download-artifact@v7
        with: { name: dist, path: dist }
      # The other Rust tests use Unix's guard pages.
      - run: cargo test --locked ${{ runner.os == 'Windows' && '--lib' || '' }}
      - run: pip install h5py hdf5plugin matplotlib tqdm pytest pytest-timeout
      - run: pip install --no-index --only-binary deltarice --find-links dist deltarice
      - run: FOREIGN_PYTHON="$(python -c 'import sys; print(sys.executable)')" pytest tests/platforms/test_foreign.py
