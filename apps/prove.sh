#!/usr/bin/env bash
# The proving ground. It installs what is missing, and builds the Python package.
#
#   apps/prove.sh board         the scoreboard, beside the saved one
#   apps/prove.sh findings      the flaws that are named and covered
#   apps/prove.sh until         the runs that stop when they should
#   apps/prove.sh bounds        the runs that keep their state bounds
#   apps/prove.sh bands         the frequency responses that hold the truth
#   apps/prove.sh replay SEED   one case, with a picture
#   apps/prove.sh study NAME    one question to the estimator, over some seeds
#
# FLEXPLORE_PACKAGE names a folder that holds another release's package, to judge that in its place.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/third_party/install.sh" tests >&2
if [[ -z ${FLEXPLORE_PACKAGE:-} ]]; then
  options=(-DFLEXPLORE_BUILD_TESTS=ON)
  [[ -f $root/build/CMakeCache.txt ]] || options+=(-G Ninja)
  cmake -S "$root" -B "$root/build" "${options[@]}" >/dev/null
  cmake --build "$root/build" --parallel "$("$root/third_party/jobs.sh")" --target _native >&2
elif [[ ! -d $FLEXPLORE_PACKAGE/flexplore ]]; then
  echo "FLEXPLORE_PACKAGE: $FLEXPLORE_PACKAGE has no folder flexplore" >&2
  exit 2
fi
export PYTHONPATH=${FLEXPLORE_PACKAGE:-$root/build/python}:$root/apps
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
exec "$root/.venv/bin/python" -m proving "$@"
