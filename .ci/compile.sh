#!/bin/sh
# Compiles the kernels, unless that has been done for this source in this environment.
set -eu
state=$(find .venv/installed egr_fem -name installed -o -name '*.py' | sort | xargs cat | cksum)
[ "$(cat .venv/compiled 2>/dev/null)" != "$state" ] || exit 0
echo "Compiling the kernels"
.venv/bin/egr-fem compile
echo "$state" >.venv/compiled
