#!/bin/sh
# Installs AmberTools and GROMACS into .venv/md. The tests build inputs with them, and compare with them.
set -eu
. .ci/conda.sh
packages='ambertools=26.*=cuda_None_nompi* gromacs=2026.*=nompi_h*'

[ "$(cat .venv/md/created 2>/dev/null)" != "$packages" ] || exit 0
echo "Installing AmberTools and GROMACS into .venv/md"
# shellcheck disable=SC2086
create_environment "$(pwd -P)/.venv/md" $packages
echo "$packages" >.venv/md/created
