# NOT RUN YET. This has only been checked with actionlint, and nothing has been compiled for macOS, Windows or Arm.
#
# Builds the wheel and the binary for each platform, tests them there, and keeps them with the run. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUST: "1.95"

defaults:
  run:
    shell: bash

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-22.04, ubuntu-22.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          # The oldest that the wheel is for. Its stable ABI covers the later ones.
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: ${{ env.RUST }}
          manylinux: "2_28"
          args: --release --locked --features mimalloc --manifest-path python/Cargo.toml --out dist
      - run: python -m pip install dist/*.whl -r python/tests/requirements.txt
      - run: pytest -q python/tests
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ runner.os }}-${{ runner.arch }}
          path: dist
          if-no-files-found: error

  binary:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-22.04, ubuntu-22.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install "$RUST" --profile minimal
      - run: cargo "+$RUST" install --locked --path cli --root installed
      - run: installed/bin/graphcube graph examples/pagrol --by gender
      # An archive keeps the permission to run it, which an artifact alone would lose.
      - run: cp LICENSE installed/bin && tar czf "graphcube-$RUNNER_OS-$RUNNER_ARCH.tar.gz" -C installed/bin .
      - uses: actions/upload-artifact@v4
        with:
          name: binary-${{ runner.os }}-${{ runner.arch }}
          path: graphcube-*.tar.gz
          if-no-files-found: error
