"""What a cheap function of the user's costs a sweep, beside the built-in rule that it restates."""

import logging
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np

import pipeline
import sere
from benchmarks.measure import side_by_side, table

_SHARED = ("methods=sere", "cluster=serial", "sweep.precoder=p_mmse", "allocation=equal")
_SWEEPS = {
    "tiny networks": (
        "sweep.M=2",
        "sweep.beta=4",
        "sweep.K=24",
        "pilots.count=6",
        "sweep.realizations=1500",
    ),
    "the book's": ("experiment=book", "store.per_user=false", "sweep.realizations=300"),
}
_RULES = {
    "pilots.assignment": ("random", "drawn"),
    "serving": (10, "strongest"),
    "allocation": ("equal", "equal"),
}


def drawn(net: sere.Network, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(count, size=net.K)


def strongest(net: sere.Network, pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gains = net.gains()
    return gains >= np.partition(gains, -10)[:, [-10]]


def equal(net: sere.Network, moments: sere.Moments, rng: np.random.Generator) -> np.ndarray:
    return moments.power_w


def _sweep(*keys: str) -> None:
    with tempfile.TemporaryDirectory() as output:
        pipeline.run([*keys, f"output={output}"])


def _ratios(keys: tuple[str, ...]) -> Iterator[str]:
    for key, (built_in, own) in _RULES.items():
        values = {"built in": built_in, "own": f"benchmarks.own_cost.{own}"}
        calls = {
            name: partial(_sweep, *keys, *_SHARED, f"{key}={one}") for name, one in values.items()
        }
        took = side_by_side(calls, 5)
        yield f"{took['own'] / took['built in']:.2f}"


if __name__ == "__main__":
    logging.getLogger("pipeline").setLevel(logging.ERROR)
    rows = ([name, *_ratios(keys)] for name, keys in _SWEEPS.items())
    table("A sweep's time with an own function, over the built-in rule's", ["", *_RULES], rows)
