name: Build

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  # Builds the binary that will be packed, and runs the tests that are not tied to Linux and glibc against it.
  BUILD_AND_TEST: >-
    npm ci --ignore-scripts &&
    npm run compile &&
    node scripts/prebuild.js &&
    npx jest 'test/(socket|buffer|ownership|transport|codec|conformance|node|http)/'

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 40
    container:
      image: node:20-bookworm
      options: --init --cap-add SYS_PTRACE
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$PWD"
      - run: bash .ci/run

  # Through `docker run`, because actions do not run in an Alpine container on arm64.
  linux:
    name: linux-${{ matrix.arch }}-${{ matrix.libc }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        arch: [x64, arm64]
        libc: [glibc, musl]
        include:
          - { arch: x64, runner: ubuntu-24.04 }
          - { arch: arm64, runner: ubuntu-24.04-arm }
          - { libc: glibc, image: 'node:20-bookworm', tools: 'true' }
          - { libc: musl, image: 'node:20-alpine', tools: 'apk add g++ linux-headers make openssl python3' }
    steps:
      - uses: actions/checkout@v4
      - run: >-
          docker run --rm --init --volume "$PWD:/checkout" --workdir /checkout ${{ matrix.image }}
          sh -c "${{ matrix.tools }} && $BUILD_AND_TEST"
      - uses: actions/upload-artifact@v4
        with:
          name: prebuild-linux-${{ matrix.arch }}-${{ matrix.libc }}
          path: prebuilds
          if-no-files-found: error

  macos:
    name: darwin-${{ matrix.arch }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 20
    strategy:
      fail-fast: false
      matrix:
        include:
          - { arch: x64, runner: macos-15-intel }
          - { arch: arm64, runner: macos-15 }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - run: sh -c "$BUILD_AND_TEST"
      - uses: actions/upload-artifact@v4
        with:
          name: prebuild-darwin-${{ matrix.arch }}
          path: prebuilds
          if-no-files-found: error

  tarball:
    needs: [checks, linux, macos]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: actions/download-artifact@v4
        with:
          pattern: prebuild-*
          merge-multiple: true
          path: prebuilds
      - run: npm ci --ignore-scripts && npm run compile
      # With its scripts, packing would replace the tested linux-x64 binary by one built here.
      - run: npm pack --ignore-scripts
      - name: Check that all six binaries are in it
        run: test "$(tar -tzf bufduplex-*.tgz | grep -c '\.node$')" = 6
      - uses: actions/upload-artifact@v4
        with:
          name: tarball
          path: bufduplex-*.tgz
          if-no-files-found: error
