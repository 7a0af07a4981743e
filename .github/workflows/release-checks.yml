name: release checks

on:
  push:
    tags: ["v*"]
  schedule:
    - cron: "17 3 * * 0"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  slow:
    strategy:
      fail-fast: false
      matrix:
        command:
          - make wheels
          - make test-installs
          - make test-oldest TESTS=tests
          - make test-oldest-build
          - sudo -E env "PATH=$PATH" make test-old-server
          - make test-toolkits
          - make test-arm
          - make test-clang
          - make test-windows
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq octave qemu-user g++-mingw-w64-x86-64-posix
      - run: ${{ matrix.command }}
