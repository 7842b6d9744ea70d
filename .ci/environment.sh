#!/bin/sh
# environment.sh MPI EXTRAS makes .venv, with egr-fem and these extras at the pinned versions.
# It does only the steps whose input has changed.
set -eu
. .ci/conda.sh
mpi=$1
extras=$2
prefix=$(pwd -P)/.venv
packages=$(environment_packages "$mpi")

# The folder is part of the state, since an environment that was moved no longer works.
state=$({ echo "$prefix" "$packages"; cat .ci/constraints.txt .ci/act_as_venv.py; } | cksum)
if [ "$(cat .venv/created 2>/dev/null)" != "$state" ]; then
    echo "Making .venv with conda-forge's DOLFINx and $mpi"
    # shellcheck disable=SC2086
    create_environment "$prefix" $packages
    echo "$mpi" >.venv/mpi
    echo "$state" >.venv/created
fi

state=$(cksum <pyproject.toml)
case $(cat .venv/installed 2>/dev/null) in "$state $extras"*) exit 0 ;; esac
echo "Installing egr-fem[$extras] into .venv"
pip_install "$prefix" --editable ".[$extras]"
# pip would byte-compile on one core, and far more than a solve imports. Python makes up for any that fails.
.venv/bin/python -W ignore -m compileall -qq -j 0 -x '/(tests|plotly|mypyc?|selenium|rdkit|fontTools|pip)/' \
    "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')" || true
echo "$state $extras" >.venv/installed
