#!/usr/bin/env bash
# Installs the package and runs the demo, with any arguments. See setup.sh for PYTHON and VENV.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh --editable .
exec "${VENV:-.venv}/bin/python" -m pymc_gi "$@"
