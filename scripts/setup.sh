#!/usr/bin/env bash
# Makes a virtual environment and installs into it: scripts/setup.sh '.[test]'
# The arguments are those of `pip install`. VENV names the folder (default .venv). PYTHON is a
# version such as 3.11, or an interpreter; by default 3.12 or later if there is one, for PyMC 6.
set -euo pipefail
venv=${VENV:-.venv}

fail() {
    echo "error: $1" >&2
    exit 1
}

# Runs it, because a pyenv shim is on the path even where its version is not active.
usable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    local wanted candidate choices=(3.12 3.13 3.14 python3 3.11)
    [[ -z ${PYTHON:-} ]] || choices=("$PYTHON")
    for wanted in "${choices[@]}"; do
        for candidate in "$wanted" "python$wanted" \
            "${PYENV_ROOT:-$HOME/.pyenv}/versions/$wanted".*/bin/python; do
            if usable "$candidate"; then
                echo "$candidate"
                return
            fi
        done
    done
    fail "found no usable Python${PYTHON:+ for PYTHON=$PYTHON}. Install Python 3.11 or later with \
its venv module (on Debian, python3-venv), or set PYTHON to such an interpreter."
}

(($#)) || fail "nothing to install. Try: scripts/setup.sh '.[test]'"

if [[ ! -x $venv/bin/python ]]; then
    python=$(find_python)
    echo "Creating $venv with $("$python" --version)" >&2
    "$python" -m venv "$venv"
elif [[ -n ${PYTHON:-} ]]; then
    python=$(find_python)
    [[ $("$python" --version) == $("$venv/bin/python" --version) ]] ||
        fail "$venv holds $("$venv/bin/python" --version), not PYTHON=$PYTHON. Remove it, or set \
VENV to another folder."
fi

# uv is far quicker than pip, but reads none of pip's settings.
if [[ -n ${PIP_CERT:-} ]]; then
    export SSL_CERT_FILE=${SSL_CERT_FILE:-$PIP_CERT}
fi
pip_install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
echo "Installing $*" >&2
if ! { [[ -x $venv/bin/uv ]] || "${pip_install[@]}" uv; } ||
    ! "$venv/bin/uv" pip install --quiet --python "$venv/bin/python" "$@"; then
    echo "uv could not install; trying pip." >&2
    "${pip_install[@]}" "$@"
fi
