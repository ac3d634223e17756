name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's packages, and SoapySDR's module needs Debian's own Python.
    container: debian:12
    timeout-minutes: 60
    steps:
      - name: Install Git and Python
        run: |
          apt-get update -qq
          apt-get install -y -qq --no-install-recommends ca-certificates git python3-dev python3-venv
      - uses: actions/checkout@v4
      - run: bash .ci/run
