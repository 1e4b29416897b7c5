#!/usr/bin/env bash
# Builds the addon another way, in a directory of its own, and runs the socket suites on that build.
#
#   check.sh unit                 the native unit tests, under ASan and UBSan
#   check.sh sanitized [PATH...]  jest, on an addon built with ASan and UBSan
#   check.sh portable [PATH...]   jest, on the plain POSIX path, under the rules of macOS's kernel
#
# The first two need cmake and GoogleTest. The last two need `npm run compile` first.
set -euo pipefail
cd "$(dirname "$0")/../.."

mode=${1:-}
suites=("${@:2}")
((${#suites[@]} > 0)) || suites=(test/{native,addon,socket,relay/{sockets,copy,rate},handles/send-file,conformance/sockets,tls/{connection,server},states,faults,process/life,process/fairness})

build_sanitized() {
  cmake -S test/native -B build-sanitized >/dev/null
  cmake --build build-sanitized --parallel "$(getconf _NPROCESSORS_ONLN)" --target "$1" >/dev/null
}

run_jest_on() {
  BUFDUPLEX_PREBUILD=$PWD/$1 BUFDUPLEX_TEST_BUILD=$mode node node_modules/jest/bin/jest.js "${suites[@]}"
}

case $mode in
unit)
  build_sanitized unit_tests
  build-sanitized/unit_tests --gtest_brief=1
  ;;
sanitized)
  build_sanitized bufduplex
  # Reports go to files, so that one from a child process is seen even if its test expected it to die.
  reports=$(mktemp -d)
  trap 'rm -rf "$reports"' EXIT
  status=0
  # Node is not built with ASan, so the runtime is preloaded, with the C++ library whose calls it wraps. Node does not
  # free everything at exit, which leaves leaks to the unit tests and the soak.
  LD_PRELOAD="$(c++ -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:verify_asan_link_order=0:allocator_may_return_null=1:log_path=$reports/asan \
  UBSAN_OPTIONS=print_stacktrace=1:log_path=$reports/ubsan \
    run_jest_on build-sanitized || status=$?
  if compgen -G "$reports/*" >/dev/null; then
    cat "$reports"/* >&2
    status=1
  fi
  exit "$status"
  ;;
portable)
  # node-gyp always builds in ./build, so it is given a directory that links to the sources.
  mkdir -p build-portable
  ln -sfn ../binding.gyp ../native build-portable
  shim=$PWD/test/faults/xnu
  c++ -std=c++20 -fPIC -fvisibility=hidden -c "$shim.cpp" -o build-portable/xnu.o
  wraps=$(grep -o '__wrap_[a-z]\+' "$shim.cpp" | sed 's/__wrap_/-Wl,--wrap=/' | xargs)
  CXXFLAGS="-include $shim.h" LDFLAGS="$PWD/build-portable/xnu.o $wraps" \
    npx node-gyp rebuild --directory build-portable --jobs max --loglevel error -- -Dportable=1 >/dev/null
  run_jest_on build-portable
  ;;
*)
  echo "Usage: $0 unit | sanitized [PATH...] | portable [PATH...]" >&2
  exit 2
  ;;
esac
