#!/bin/sh
# Installs the last commit into empty environments outside the checkout, from a wheel and from a git URL,
# and solves the example molecule in each.
set -eu
checkout=$(pwd -P)
python=$checkout/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

git clone --quiet "$checkout" source
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
wheel=file://$(echo "$scratch"/dist/*.whl)
molecule=$scratch/source/meshes/peptide.pqr

install() {
    "$1/bin/pip" install --quiet --disable-pip-version-check "$2"
}

solve() {
    timeout 900 "$1/bin/mpirun" -n 2 "$1/bin/egr-fem" solve "$molecule" --forces --out "$1/results" </dev/null
    test -s "$1/results/report.html"
    test -f "$1"/lib/python3*/site-packages/egr_fem/py.typed
}

echo "== Without DOLFINx, the command says how to get it"
"$python" -m venv from-wheel
install from-wheel "egr-fem @ $wheel"
status=0
from-wheel/bin/egr-fem solve "$molecule" 2>message || status=$?
test $status = 2
grep -F '[wheels]' message

echo "== From a wheel"
install from-wheel "egr-fem[wheels] @ $wheel"
from-wheel/bin/egr-fem compile
solve from-wheel

echo "== Beside an existing DOLFINx, nothing else changes"
from-wheel/bin/pip freeze >before
from-wheel/bin/pip uninstall --quiet --yes egr-fem
install from-wheel "egr-fem @ $wheel"
from-wheel/bin/pip freeze | diff before -

echo "== From a git URL"
"$python" -m venv from-git
# Older versions of pip refuse a URL without a host.
install from-git "egr-fem[wheels] @ git+file://localhost$scratch/source"
solve from-git

echo "The package installs and runs."
