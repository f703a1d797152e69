#!/usr/bin/env bash
# Installs what is missing, builds with warnings as errors, and runs all tests.
#
#   tests/run.sh                         with Debian's LibTorch, in build/
#   tests/run.sh --current-torch [VENV]  with PyPI's torch (several GB), in build-torch/. VENV is
#                                        .venv-torch by default, and keeps a torch that it has.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

if (($# > 2)) || [[ $# -gt 0 && $1 != --current-torch ]]; then
  echo "usage: $0 [--current-torch [VENV]]" >&2
  exit 2
fi
"$root/third_party/install.sh" tests

build=$root/build
options=(-DFLEXPLORE_PYTHON="$root/.venv/bin/python")
if (($#)); then
  venv=$(realpath --canonicalize-missing "${2:-$root/.venv-torch}")
  python=$venv/bin/python
  [[ -x $python ]] || /usr/bin/python3 -m venv "$venv"
  "$python" -m pip install --quiet torch --requirement "$root/third_party/requirements-tests.txt"
  prefix=$("$python" -c 'import torch; print(torch.utils.cmake_prefix_path)')
  build=$root/build-torch
  options=(-DFLEXPLORE_PYTHON="$python" -DTorch_DIR="$prefix/Torch"
    -DFLEXPLORE_OTHER_PYTHON="$root/.venv/bin/python")
fi

jobs=$("$root/third_party/jobs.sh")
[[ -f $build/CMakeCache.txt ]] || options+=(-G Ninja)
cmake -S "$root" -B "$build" -DFLEXPLORE_BUILD_APPS=ON -DFLEXPLORE_BUILD_TESTS=ON \
  -DFLEXPLORE_WERROR=ON "${options[@]}"
cmake --build "$build" --parallel "$jobs"
ctest --test-dir "$build" --parallel "$jobs" --output-on-failure --no-tests=error
