"""For `make survey`: how far `precision="auto"` lies from "double", in random settings."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sere
from benchmarks.survey import STATED_ERRORS, estimated, setting

MOST_APART, SAMPLES = 1e-4, 100


def apart(seed: int) -> float:
    """The largest difference of any user's rate, as a share of the mean rate."""
    (net, model), found = setting(seed), []
    methods = [method for method in STATED_ERRORS if estimated(net, model, method)]
    estimators = [partial(sere.estimate, net, method) for method in methods]
    for rated in (*estimators, partial(sere.simulate, net, SAMPLES)):
        with warnings.catch_warnings(action="ignore"):
            auto, double = (
                rated(**model | {"precision": precision}).rate for precision in ("auto", "double")
            )
        found.append(np.abs(auto - double).max() / double.mean())
    return float(max(found))


def main(count: int = 500, first: int = 64_000) -> int:
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(apart, range(first, first + count))))
    print(
        f"In {count} settings: at most {found.max():.1e}, and {np.median(found):.1e} at the median"
    )
    for place in np.flatnonzero(~(found <= MOST_APART)):
        print(f"Seed {first + place}: {found[place]:.1e}")
    return int(not found.max() <= MOST_APART)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
