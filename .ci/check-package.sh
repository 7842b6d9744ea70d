#!/bin/sh
# Installs the last commit into empty environments outside the checkout, in each way that docs/install.md
# describes, and solves the example molecule in each.
set -eu
. .ci/conda.sh
scratch=$(mktemp -d /var/tmp/egr-fem-package.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
unset PYTHONPATH
sh .ci/system-packages.sh wheels

git clone --quiet . "$scratch/source"
# shellcheck disable=SC2046
create_environment "$scratch/with-conda" $(environment_packages mpich)
# The environments for the wheel must not find the libraries of DOLFINx's conda build beside their Python.
create_environment "$scratch/python" python=3.12 pip
cd "$scratch"

install() {
    "$1/bin/python" -m pip install --quiet --disable-pip-version-check --root-user-action ignore "$2"
}

solve() {
    timeout 900 "$1/bin/mpirun" -n 2 "$1/bin/egr-fem" solve "$molecule" --salt 0.15 --nonlinear --forces \
        --out "$1/results" </dev/null
    test -s "$1/results/report.html"
    test -n "$(find "$1/lib" -path '*/site-packages/egr_fem/py.typed')"
}

install python build
python/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
wheel=file://$(find "$scratch/dist" -name '*.whl')
molecule=$scratch/source/meshes/peptide.pqr

echo "== Without DOLFINx, the command says how to get it"
python/bin/python -m venv with-pip
install with-pip "egr-fem @ $wheel"
status=0
with-pip/bin/egr-fem solve "$molecule" 2>message || status=$?
test $status = 2
grep -F '[wheels]' message

echo "== From a git URL, with the extra that brings DOLFINx"
with-pip/bin/pip uninstall --quiet --yes egr-fem
# Older versions of pip refuse a URL without a host.
install with-pip "egr-fem[wheels] @ git+file://localhost$scratch/source"
with-pip/bin/egr-fem compile
solve with-pip

echo "== From a wheel, beside conda-forge's DOLFINx, whose packages stay as they are"
with-conda/bin/pip list --format freeze >before
install with-conda "egr-fem[pdb,md] @ $wheel"
with-conda/bin/pip list --format freeze >after
if grep -vxFf after before; then
    echo "pip has replaced these packages." >&2
    exit 1
fi
with-conda/bin/python -c 'from mpi4py import MPI; import dolfinx.fem.petsc, h5py'
solve with-conda

echo "The package installs and runs."
