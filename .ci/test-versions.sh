#!/bin/sh
# test-versions.sh BUILD... installs each build in turn, runs the tests marked `versions` on two ranks, and
# removes the build again. docs/contributing.md describes the builds.
set -eu
. .ci/conda.sh
checkout=$(pwd -P)
unset PYTHONPATH

# All of this lies outside the checkout, which the ordinary user who runs Open MPI's tests may be unable to read.
scratch=$(mktemp -d /var/tmp/egr-fem-versions.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
chmod a+rx "$scratch"
umask 022
prefix=$scratch/environment
source=$scratch/source

# The copy includes the compiled kernels, which serve every build that has the same numba as .venv.
mkdir "$source"
cp -R .ci egr_fem demos meshes tests pyproject.toml README.md LICENSE "$source"
chmod -R a+rX "$source"
numba=$(.venv/bin/python -c 'import numba; print(numba.__version__)')
wheel=$(grep -o 'dolfinx-solver-real==[^"]*' pyproject.toml)
tools='pytest pytest-timeout hypothesis meshio GridDataFormats'
short_set=$(cd "$source" && grep -rl --include '*.py' 'mark\.versions' tests | sort)

# conda_build MPI SED_SCRIPT makes the environment of environment.yml, with these edits to its packages.
conda_build() {
    # shellcheck disable=SC2046,SC2086
    create_environment "$prefix" $(environment_packages "$1" | sed "$2; s/^numba=.*/numba=$numba/")
    # shellcheck disable=SC2086
    pip_install "$prefix" --editable "$source" $tools
}

# wheel_build REQUIREMENT... makes an environment that has nothing from conda but Python.
wheel_build() {
    sh .ci/system-packages.sh wheels
    create_environment "$prefix" python=3.12 pip
    # shellcheck disable=SC2086
    "$prefix/bin/python" -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
        --no-compile --editable "$source" $tools "$@"
}

# Prints `name==version` for each `name>=version` that egr-fem or one of its extras requires.
lower_bounds() {
    sed -n '/^\[project\]/,/^\[project.scripts\]/p' pyproject.toml |
        grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+' | sed 's/"//; s/>=/==/' | sort -u
}

# Runs a command in the environment and the copy of the source, with caches of the build's own.
inside() (
    cd "$source"
    PATH=$prefix/bin:$PATH HOME=$home XDG_CACHE_HOME=$home/cache TMPDIR=$home $as_user "$@"
)

for build in "$@"; do
    echo "== $build"
    started=$(date +%s)
    home=$scratch/$build
    mkdir "$home"
    as_user=
    further=
    case $build in
        0.9 | 0.10)
            conda_build mpich "s/^fenics-dolfinx=.*/fenics-dolfinx=$build/; s/^petsc=.*/petsc=*=real*/; s/^mpich=.*/mpich/"
            further='tests/demos/test_own_code.py -k plain_dolfinx_solver'
            ;;
        openmpi)
            conda_build openmpi ''
            if [ "$(id -u)" = 0 ]; then # Open MPI does not start as root.
                as_user="setpriv --reuid nobody --regid $(id -g nobody) --clear-groups"
                chown -R nobody "$home" "$source"
            fi
            further='tests/runtime/test_environment.py tests/test_guest.py tests/cli/test_commands.py
                tests/trajectories/test_trajectory.py'
            pip_install "$prefix" MDAnalysis pdb2pqr
            ;;
        complex)
            wheel_build "$(echo "$wheel" | sed s/real/complex/)"
            status=0
            inside egr-fem solve meshes/peptide.pqr --h 1.3 --out "$home/results" 2>"$home/message" || status=$?
            cat "$home/message"
            [ $status = 2 ]
            grep -q 'this is a complex build' "$home/message"
            echo "It is refused, as it should be."
            continue
            ;;
        wheel)
            grep -viE '^(numba|llvmlite)==' .ci/constraints.txt >"$home/pins"
            wheel_build "$wheel" --constraint "$home/pins" "numba==$numba" MDAnalysis scipy
            further='tests/test_guest.py -k h5py'
            ;;
        oldest)
            # shellcheck disable=SC2046
            wheel_build "$wheel" $(lower_bounds) MDAnalysisTests rdkit
            inside egr-fem compile
            further='tests/io/results/test_store.py tests/io/structures/test_structure.py
                tests/meshing/stored/test_foreign_files.py tests/dynamics/test_openmm.py
                tests/trajectories/test_trajectory.py'
            ;;
        *)
            echo "There is no build called '$build'." >&2
            exit 2
            ;;
    esac
    inside egr-fem --version
    # shellcheck disable=SC2086
    inside sh .ci/pytest-on-ranks.sh 2 -m versions $short_set
    # shellcheck disable=SC2086
    inside pytest -q -p no:cacheprovider $further
    echo "$build took $(($(date +%s) - started)) s"
done
