"""`make bench-sweeps`: what `sere plan` foretells for the method `auto`, against the run."""

import logging
import math
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing

from benchmarks.measure import machine, table
from pipeline._run import as_grown, joined, sweep
from pipeline._runs.requests import compose, prepare
from pipeline._sweep.gaps import Gaps
from pipeline._sweep.trial import Trial

MOST_FACTOR = 3
_TINY = "M=1 beta=3 K=8 sweep.realizations=300"
SWEEPS = (
    "sweep.realizations=100",
    "K=200 rtol=0.002 sweep.realizations=30",
    "M=9 beta=4 K=[200,1000] users=all sweep.realizations=10",
    _TINY,
    f"{_TINY} pilots.count=4 link=uplink sweep.processing=[central,local]",
    "M=1 beta=4 K=12 allocation=max_min pilots.count=6 serving=dcc sweep.realizations=100",
    "experiment=book_uplink sweep.realizations=6",
    "examples/own_precoder.yaml sweep.realizations=30",
)


def _ratios() -> Iterator[tuple[str, float, float]]:
    for keys in SWEEPS:
        with tempfile.TemporaryDirectory() as folder:
            arguments = [*keys.split(), "methods=auto", "cluster=serial", f"output={folder}"]
            study = prepare(compose(arguments)[0])
            with closing(Trial(study, math.inf)) as trial:
                trial.peak()
                planned = Gaps(study, as_grown(*joined(study))).backlog().seconds * trial.pace()
            yield keys, planned, sweep(study).compute_seconds


if __name__ == "__main__":
    print(machine())
    logging.disable()
    found = list(_ratios())
    rows = (
        [f"`{keys}`", f"{ours:.1f}", f"{real:.1f}", f"{ours / real:.2f}"]
        for keys, ours, real in found
    )
    table("Processor seconds of methods=auto", ["", "planned", "taken", "ratio"], rows)
    sys.exit(not all(1 / MOST_FACTOR <= ours / real <= MOST_FACTOR for _, ours, real in found))
