# NOT RUN: this workflow has been checked with actionlint, but has not yet been run on GitHub.
# CONTRIBUTING.md says what must be set up first.
name: release
on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]
permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v6
      - name: The tag names the version in Cargo.toml
        run: grep --line-regexp --fixed-strings "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml

  # It also builds the files that the other jobs publish, and tries the wheels on each system.
  test:
    needs: version
    uses: ./.github/workflows/test.yml

  github:
    needs: test
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with: { name: dist, path: dist }
      - name: Attach the files, with their checksums
        working-directory: dist
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          mv plugins/* . && rmdir plugins
          sha256sum -- *.tar.gz *.whl *.zip >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes ./*

  pypi:
    needs: github
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v7
        with: { name: dist, path: dist }
      - run: rm -r dist/plugins
      - uses: pypa/gh-action-pypi-publish@release/v1

  crates:
    needs: github
    runs-on: ubuntu-24.04
    environment: release
    steps:
      - uses: actions/checkout@v6
      - run: cargo publish --locked
        env:
          CARGO_REGISTRY_TOKEN: ${{ secrets.CARGO_REGISTRY_TOKEN }}
