name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"  # weekly, since a new release of a dependency comes with no commit here

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the install check clones this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements/pins.txt
      # Every environment then takes torch's CPU build. The CUDA build would fill the runner's disk.
      - name: Fetch torch for the CPU
        run: |
          pip download --no-deps --dest "$RUNNER_TEMP/wheels" \
            --index-url https://download.pytorch.org/whl/cpu "$(grep '^torch==' requirements/pins.txt)"
          echo "PIP_FIND_LINKS=$RUNNER_TEMP/wheels" >> "$GITHUB_ENV"
      - run: bash .ci/run
