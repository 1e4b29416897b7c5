name: Build

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  # Runs the suites that are not tied to Linux and glibc, on the tarball's JavaScript and binary.
  TEST_SUITES: >-
    npm ci --ignore-scripts &&
    tar -xzf bufduplex-*.tgz --strip-components=1 package/dist package/prebuilds &&
    npx tsc -p examples &&
    npx jest -c test/package/packed.config.js
    'test/(socket|tls|relay|core|handles|transport|codec|conformance|backends|node|http)/'
  # Installs the tarball as a user would, and runs the README's programs and a tour of the API.
  TEST_PROGRAMS: >-
    cp -R test/package/consumer ../consumer &&
    cp bufduplex-*.tgz ../consumer/bufduplex.tgz &&
    cd ../consumer &&
    npm init --yes &&
    npm install ./bufduplex.tgz ws &&
    openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost -keyout key.pem -out cert.pem &&
    node readme.mjs &&
    node tour.mjs

jobs:
  # Every check. It leaves the tarball that it tested, with all six binaries.
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    container:
      image: node:20-bookworm
      options: --init --cap-add SYS_PTRACE
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: git config --global --add safe.directory "$PWD"
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: tarball
          path: bufduplex-*.tgz
          if-no-files-found: error

  # Through `docker run`, because actions do not run in an Alpine container on arm64.
  linux:
    name: ${{ matrix.image }} on ${{ matrix.runner }}
    needs: checks
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04-arm, image: 'node:20-bookworm', tools: 'true' }
          - { runner: ubuntu-24.04, image: 'node:20-alpine', tools: 'apk add openssl python3' }
          - { runner: ubuntu-24.04-arm, image: 'node:20-alpine', tools: 'apk add openssl python3' }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: tarball
      - run: >-
          docker run --rm --init --volume "$PWD:/checkout" --workdir /checkout ${{ matrix.image }}
          sh -c "${{ matrix.tools }} && $TEST_SUITES && $TEST_PROGRAMS"

  macos-and-windows:
    name: ${{ matrix.runner }}
    needs: checks
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        runner: [macos-15-intel, macos-15, windows-2025]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: actions/download-artifact@v4
        with:
          name: tarball
      - run: bash -c "$TEST_PROGRAMS"
        env:
          # Keeps Git's bash from taking the certificate's subject for a path.
          MSYS2_ARG_CONV_EXCL: /CN
      # The suites count descriptors in /dev/fd, which Windows lacks.
      - if: runner.os == 'macOS'
        run: bash -c "$TEST_SUITES"
