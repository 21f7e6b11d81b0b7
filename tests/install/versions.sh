#!/usr/bin/env bash
# Run the main job at both ends of what we support: the oldest Python with the lowest version of
# each dependency, and the newest Python with the latest. Usage: versions.sh OLDEST NEWEST
set -euo pipefail
for python in "$@"; do
  command -v "$python" >/dev/null || { echo "There is no $python; see the Makefile." >&2; exit 2; }
done
root=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT
"$1" -m venv "$scratch/tools"
"$scratch/tools/bin/pip" install -q uv  # pip cannot choose the lowest versions
uv=$scratch/tools/bin/uv

main_job() {  # a name, a Python, and how to choose versions
  mkdir "$scratch/$1" && cd "$scratch/$1"
  "$uv" venv -q --python "$(command -v "$2")" env
  "$uv" pip install -q --python env --resolution "$3" --reinstall-package sere "$root[jobqueue,s3]"
  export PATH=$PWD/env/bin:$PATH
  cp -r "$root/examples" .
  sere run
  sere run "K=[200,300]"
  sere report outputs/quick
  for suffix in mat nc npz csv; do sere export outputs/quick "rates.$suffix"; done
  sere run experiment=book_uplink sweep.realizations=1 sweep.fading_samples=8
  sere run experiment=dataset sweep.realizations=4 sweep.fading_samples=4 cell_timeout_s=60
  sere run examples/campus.yaml sweep.realizations=1
  sere estimate --users examples/users.csv --stations examples/stations.csv --M 4
  sere plan cluster=slurm
  python - <<'PYTHON'
import numpy as np, pipeline, sere
np.save("rates.npy", pipeline.open_results("outputs/quick").rate.sel(K=200))
moments = sere.moments(sere.Network.random(1, 4, 20), "sere_corrected", allocation="equal")
assert (moments.rate(moments.power_w) > 0).all()
PYTHON
}

main_job oldest "$1" lowest-direct &> "$scratch/oldest.log" & oldest=$!
main_job newest "$2" highest &> "$scratch/newest.log" & newest=$!
for name in oldest newest; do
  wait "${!name}" || { echo "The $name versions failed:"; tail -n 30 "$scratch/$name.log"; exit 1; }
done
cd "$scratch"
oldest/env/bin/python -c "import numpy as np
np.testing.assert_allclose(np.load('oldest/rates.npy'), np.load('newest/rates.npy'), rtol=1e-4)"

"$uv" pip install -q --python oldest/env pytest hypothesis boto3
cd "$root"
SERE_OTHER_PYTHON=$scratch/newest/env/bin/python "$scratch/oldest/env/bin/python" -m pytest -q \
  tests/pipeline/test_queues.py -k "run_another_python"
echo "The main job runs, with the same rates, on $("$1" -V) and $("$2" -V)."
