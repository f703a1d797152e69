#!/usr/bin/env bash
# Installs what is missing, builds the cartpole demo and runs it with the given arguments.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/third_party/install.sh"
[[ -f $root/build/CMakeCache.txt ]] || cmake -S "$root" -B "$root/build" -G Ninja
cmake --build "$root/build" --parallel "$("$root/third_party/jobs.sh")" --target flexplore-cartpole
"$root/build/bin/flexplore-cartpole" "$@"
