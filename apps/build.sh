#!/usr/bin/env bash
# Installs what is missing, and builds programs in build/bin.
#
#   apps/build.sh             the flexplore command
#   apps/build.sh TARGET...   others, such as flexplore-quadrotor
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/third_party/install.sh"
if [[ ! -f $root/build/CMakeCache.txt ]]; then
  options=(-G Ninja)
  # tests/run.sh treats warnings as errors, and reuses only objects that were compiled the same way.
  # Another compiler, or other flags, may warn of more, which must not stop a user.
  if [[ -z ${CXX:-}${CXXFLAGS:-} && $(c++ -dumpversion) == 12 ]]; then
    options+=(-DFLEXPLORE_WERROR=ON)
  fi
  cmake -S "$root" -B "$root/build" "${options[@]}"
fi
cmake --build "$root/build" --parallel "$("$root/third_party/jobs.sh")" \
  --target "${@:-flexplore_command}"
