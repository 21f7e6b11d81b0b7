"""`make survey`: how often Monte Carlo's 95% interval, after its bias, holds a known exact rate.

MR under the hardening bound has a closed form, and is also where sample means go most wrong.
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
CASES = {
    "book, 400 x 1": ((1, 10, 40), 1, _BOOK | {"allocation": "fractional"}),
    "book, 100 x 4": ((1, 10, 40), 4, _BOOK | {"allocation": "fractional"}),
    "M=2, β=3, K=12": ((2, 3, 12), 1, {"allocation": "equal"}),
}


def _run(case: str, samples: int, seed: int) -> list[float]:
    (shape, antennas, model), loss = CASES[case], sere.pathloss.LogDistance()
    net = sere.Network.random(
        *shape, antennas=antennas, side_m=1000, pathloss=loss, shadowing_db=4, wrap_around=True
    )
    model = model | {"precoder": "mr", "bound": "hardening"}
    exact = sere.estimate(net, **model).rate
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
    table(f"MR under the hardening bound, over {RUNS} runs", head, rows)
    return int(worst < 0.9)


if __name__ == "__main__":
    sys.exit(main())
