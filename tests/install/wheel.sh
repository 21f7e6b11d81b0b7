#!/usr/bin/env bash
# Build the wheel, install it in a clean environment, and run it from outside the checkout.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$1" -m venv "$scratch/env"
"$scratch/env/bin/pip" wheel -q --no-deps --wheel-dir "$scratch" .
"$scratch/env/bin/pip" install -q --no-compile "$scratch"/sere-*.whl
cd "$scratch"
env/bin/python - sere-*.whl <<'PYTHON'
import sys, zipfile
top = {name.split("/")[0] for name in zipfile.ZipFile(sys.argv[1]).namelist()}
assert {name for name in top if not name.endswith(".dist-info")} == {"sere", "pipeline"}, top
PYTHON
env/bin/sere run > run.log
env/bin/sere report outputs/quick
env/bin/python -c "import pipeline; assert pipeline.open_results('outputs/quick').rate.notnull().all()"
echo "The wheel installs and runs."
