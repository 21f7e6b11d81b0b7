"""`make survey`: how often Monte Carlo's 95% interval, after its bias, holds a known exact rate.

Under the hardening bound, MR and local processing have exact rates. MR is where sample means are
most biased, and local MMSE is where they have the heaviest tails.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sere
from benchmarks.measure import table

RUNS, SAMPLES = 200, (50, 100, 400)
_BOOK = {"pilots": sere.Pilots(10), "serving": "dcc", "station_power_w": 0.2, "noise_dbm": -94}
_FRACTIONAL, _EQUAL = _BOOK | {"allocation": "fractional"}, {"allocation": "equal"}
_LOCAL = {"precoder": "p_mmse", "processing": "local"}
CASES = {
    "MR, book, 400 x 1": ((1, 10, 40), 1, _FRACTIONAL),
    "MR, book, 100 x 4": ((1, 10, 40), 4, _FRACTIONAL),
    "MR, M=2, β=3, K=12": ((2, 3, 12), 1, _EQUAL),
    "local MMSE, book, 400 x 1": ((1, 10, 40), 1, _FRACTIONAL | _LOCAL),
    "local MMSE, book, 100 x 4": ((1, 10, 40), 4, _FRACTIONAL | _LOCAL),
    "local MMSE, 8 x 1, K=4": ((1, 2, 4), 1, _EQUAL | _LOCAL | {"noise_dbm": -110}),
}


def _run(case: str, samples: int, seed: int) -> list[float]:
    (shape, antennas, model), loss = CASES[case], sere.pathloss.LogDistance()
    net = sere.Network.random(
        *shape, antennas=antennas, side_m=1000, pathloss=loss, shadowing_db=4, wrap_around=True
    )
    model = {"precoder": "mr", "bound": "hardening"} | model
    exact = sere.estimate(net, "sere_corrected", **model).rate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = sere.simulate(net, samples, seed, **model)
    error = got.rate - got.bias - exact
    covered = abs(error.mean()) <= 1.96 * got.mean_stderr
    users = np.mean(np.abs(error) <= 1.96 * got.stderr)
    raw = got.rate.mean() / exact.mean() - 1
    return [raw, error.mean() / exact.mean(), covered, users, bool(caught), covered or bool(caught)]


def main() -> int:
    rows, worst = [], 1.0
    with ProcessPoolExecutor() as pool:
        for case in CASES:
            for samples in SAMPLES:
                found = np.mean(
                    list(pool.map(partial(_run, case, samples), range(RUNS), chunksize=10)), axis=0
                )
                rows.append(
                    [
                        case,
                        samples,
                        *(f"{x:+.1%}" for x in found[:2]),
                        *(f"{x:.0%}" for x in found[2:]),
                    ]
                )
                worst = min(worst, found[-1])
    head = [
        "",
        "samples",
        "error",
        "after `bias`",
        "mean covered",
        "users covered",
        "warned",
        "covered or warned",
    ]
    table(f"Under the hardening bound, over {RUNS} runs", head, rows)
    return int(worst < 0.9)


if __name__ == "__main__":
    sys.exit(main())
