#!/bin/sh
# Rewrites .ci/constraints.txt with the newest versions on PyPI that pyproject.toml allows.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

.venv/bin/python -m venv "$scratch"
"$scratch/bin/pip" install --quiet --disable-pip-version-check -e ".[wheels,pdb,md,demos,openmm,docs,dev]"
{
    echo '# The versions that `make` installs with pip, unless conda brought the package. `make pins` renews them.'
    "$scratch/bin/pip" freeze --exclude-editable
} >.ci/constraints.txt
