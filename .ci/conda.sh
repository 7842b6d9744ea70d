# shellcheck shell=sh
# Functions that make environments from conda-forge. The other scripts source this file.

# Package specifications contain asterisks, which must not match file names.
set -f

# Prints the packages of environment.yml, with `mpich` or `openmpi` as the MPI.
environment_packages() {
    case $1 in
        mpich) sed -n '/^dependencies:/,$s/^  - //p' environment.yml ;;
        openmpi) environment_packages mpich | sed 's/^mpich=.*/openmpi=5.0/' ;;
        *) echo "MPI must be mpich or openmpi, not '$1'." >&2 && return 1 ;;
    esac
}

# create_environment FOLDER PACKAGE... replaces the folder by a new environment. Its output is shown on failure.
create_environment() (
    prefix=$1
    shift
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    rm -rf "$prefix"
    if tool=$(command -v micromamba || command -v mamba || command -v conda); then
        set -- "$tool" create --yes --override-channels --channel conda-forge --prefix "$prefix" "$@"
    else
        python=$(python_with_pip)
        # No exact pin, so that an old Python gets the last release that it can run.
        "$python" -m pip install --quiet --target "$work" 'py-rattler<0.29' >"$work/log" 2>&1 ||
            { cat "$work/log" >&2 && exit 1; }
        set -- env PYTHONPATH="$work" "$python" .ci/create_with_rattler.py "$prefix" "$@"
    fi
    "$@" >"$work/log" 2>&1 </dev/null || { cat "$work/log" >&2 && exit 1; }
    [ ! -x "$prefix/bin/python" ] || "$prefix/bin/python" -I .ci/act_as_venv.py
)

# Prints a Python that has pip. Each one is run, since a pyenv shim exists even if it will not start.
python_with_pip() {
    for candidate in "${PYTHON:-python3}" python /usr/bin/python3; do
        if "$candidate" -m pip --version >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
    echo "make needs micromamba, mamba or conda, or else a Python 3 with pip. Trying to install the last." >&2
    sh .ci/system-packages.sh python3-pip >&2 && echo /usr/bin/python3
}

# pip_install FOLDER ARGUMENT... installs the pinned versions, but keeps what the environment has already.
pip_install() (
    python=$1/bin/python
    shift
    pins=$(mktemp)
    trap 'rm -f "$pins"' EXIT
    "$python" -I -m pip list --format freeze --exclude-editable --disable-pip-version-check |
        awk -F == '{ name = tolower($1); gsub(/_/, "-", name) } !seen[name]++' - .ci/constraints.txt >"$pins"
    "$python" -I -m pip install --quiet --disable-pip-version-check --root-user-action ignore --no-compile \
        --constraint "$pins" "$@"
)
