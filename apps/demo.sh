#!/usr/bin/env bash
# Installs what is missing, builds the cartpole demo and runs it with the given arguments.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/apps/build.sh" flexplore-cartpole
"$root/build/bin/flexplore-cartpole" "$@"
echo "For the flexplore command, run $root/apps/build.sh. It goes to $root/build/bin." >&2
