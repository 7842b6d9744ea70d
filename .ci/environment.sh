#!/bin/sh
# Makes .venv, with egr-fem and the given extras at the pinned versions, unless it has them already.
set -eu
extras=$1

suitable() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# Each candidate is run, since a pyenv shim exists even for a version that it will not start.
find_python() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
        set -- python3.12 python3.13 python3 "$pyenv_root"/versions/3.1[2-9]*/bin/python python3.14 \
            "$(uv python find '>=3.12' 2>/dev/null || true)"
    fi
    for candidate in "$@"; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    echo "egr-fem needs Python 3.12 or later. Install it (for example: pyenv install 3.12)," \
        "or name it: make PYTHON=/path/to/python" >&2
    return 1
}

# The folder is part of the state, since an environment that was moved no longer works.
state=$({ pwd -P; cat pyproject.toml .ci/constraints.txt; } | cksum)
if suitable .venv/bin/python; then
    case $(cat .venv/installed 2>/dev/null) in "$state $extras"*) exit 0 ;; esac
fi

if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "The DOLFINx wheel is for x86-64 Linux. docs/install.md shows how to install on $(uname -sm)." >&2
    exit 1
fi

if ! suitable .venv/bin/python || ! .venv/bin/pip --version >/dev/null 2>&1; then
    python=$(find_python)
    # Debian and Ubuntu ship their Python's venv module and headers apart.
    if ! "$python" -c 'import ensurepip, os, sysconfig as s; os.stat(s.get_path("include") + "/Python.h")' 2>/dev/null
    then
        name=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
        sh .ci/system-packages.sh "$name-venv" "$name-dev"
    fi
    echo "Making .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

echo "Installing egr-fem[$extras] into .venv"
.venv/bin/pip install --quiet --disable-pip-version-check --no-compile -c .ci/constraints.txt -e ".[$extras]"
# pip would byte-compile on one core, and far more than a solve imports. Python makes up for any that fails.
.venv/bin/python -W ignore -m compileall -qq -j 0 -x '/(tests|plotly|mypyc?|selenium|rdkit|fontTools|pip)/' \
    .venv/lib/python3*/site-packages || true
echo "$state $extras" >.venv/installed
