#!/usr/bin/env bash
# Install the package as a user would, with its core requirements only, and run the demo away from the
# checkout: first from a wheel built through the sdist, then from a git URL (the last commit).
# Then read AnnData, with that extra.
# The argument is a Python that has the `test` extra.
set -euo pipefail
python="${1:-python3}"
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH QUANTLETQFR_DATA
export PIP_DISABLE_PIP_VERSION_CHECK=1
cd "$scratch"

"$python" -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }

# The sdist must hold all that its tests read. These few read the most.
tar -xzf dist/*.tar.gz
(cd quantletqfr-*/ && "$python" -m pytest --quiet tests/test_{course,readme,references,released,saved_fixtures}.py)

"$python" -m venv env

check() {
    local name="$1" requirement="$2"
    env/bin/pip install --quiet "$requirement"
    env/bin/quantletqfr demo --out "$name" | tee "$name.log"
    grep -q rain "$name.log" || { echo "The demo printed no result for rain." >&2; exit 1; }
    find "$name" -name '*.png' -size +1 | grep . >/dev/null || { echo "The demo saved no figure." >&2; exit 1; }
    env/bin/pip uninstall --quiet --yes quantletqfr
    echo "The demo runs when installed from $name."
}

check wheel dist/*.whl
check git "git+file://$checkout"

# AnnData holds pandas below 3, so its tests skip in the main environment and run in this one.
wheel="$(echo dist/*.whl)"
env/bin/pip install --quiet "${wheel}[anndata]" pytest
env/bin/python -c "import anndata"
cp "$checkout/tests/test_screen.py" .
env/bin/pytest --quiet test_screen.py -k anndata
