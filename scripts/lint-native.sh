#!/usr/bin/env bash
# Runs clang-format and clang-tidy on all C and C++ in the repository, tests included.
set -euo pipefail
cd "$(dirname "$0")/.."

sources() { git ls-files --cached --others --exclude-standard -- "$@"; }

node_headers=$(node -p "path.resolve(process.execPath, '../../include/node')")
tidy() { xargs -r -P "$(getconf _NPROCESSORS_ONLN)" -I FILE clang-tidy --quiet --warnings-as-errors='*' FILE -- "$@"; }

sources '*.c' '*.cpp' '*.h' | xargs clang-format --dry-run --Werror
sources '*.cpp' | tidy -std=c++20 -I native -isystem "$node_headers" -isystem node_modules/node-addon-api \
  -DNAPI_VERSION=8 -DNAPI_DISABLE_CPP_EXCEPTIONS -DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS
sources '*.c' | tidy -std=gnu17
