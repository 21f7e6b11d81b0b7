"""What a cheap function of the user's costs a sweep, beside the built-in rule that it restates."""

from collections.abc import Callable, Iterator

import numpy as np

import sere
from benchmarks.measure import ratio, table
from pipeline._axes import REALIZATION, Level
from pipeline._runs.requests import compose, prepare
from pipeline._sweep.rating import Cell, Job, rate

_SHARED = ("methods=sere", "cluster=serial", "sweep.precoder=p_mmse", "allocation=equal")
_TINY = ("M=2", "beta=4", "K=24", "pilots.count=6")
_BOOK = ("experiment=book", "store.per_user=false")
_OF_THE_BOOKS_SIZE = ("M=1", "beta=10", "K=40", "pilots.count=10", "serving=dcc")
# The keys of a sweep; those of one whose drops `drop` restates; and that one's antennas a station.
_SWEEPS = {"tiny networks": (_TINY, _TINY, 1), "the book's": (_BOOK, _OF_THE_BOOKS_SIZE, 4)}
_HERE = "benchmarks.own_cost"
_RULES = {
    "pilots": (["pilots.assignment=random"], [f"pilots.assignment={_HERE}.drawn"]),
    "serving": (["serving=10"], [f"serving={_HERE}.strongest"]),
    "allocation": ([], [f"allocation={_HERE}.equal"]),
    "with context": ([], [f"allocation={_HERE}.told"]),
    "metric": ([], [f"metrics={_HERE}.throughput"]),
}
_OWN_NETWORK = ("network=own", f"network.function={_HERE}.drop")


def drawn(net: sere.Network, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(count, size=net.K)


def strongest(net: sere.Network, pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gains = net.gains()
    return gains >= np.partition(gains, -10)[:, [-10]]


def equal(net: sere.Network, moments: sere.Moments, rng: np.random.Generator) -> np.ndarray:
    return moments.power_w


def told(moments: sere.Moments, context: sere.Context) -> np.ndarray:
    return moments.power_w * (context.pilot >= 0) * (context.noise_w > 0)


def throughput(result: sere.Estimate) -> float:
    return 20 * result.rate.sum()


def drop(K: int, M: int, beta: float, seed: int, antennas: int) -> sere.Network:
    return sere.Network.random(M, beta, K, seed, antennas=antennas)


def _rating(keys: list[str]) -> Callable[[], object]:
    """What a worker does for 20 networks. The rest of a sweep would only dilute the ratio."""
    study = prepare(compose(keys)[0])
    first = {
        axis.dim: study.labels[axis.dim][0] for axis in study.axes if axis.level < Level.SETTING
    }
    jobs = [Job(first | {REALIZATION: one}, [Cell("sere", 0, range(0))], {}) for one in range(20)]
    return lambda: [rate(study, job) for job in jobs]


def _ratio(built_in: list[str], own: list[str]) -> str:
    return f"{ratio(_rating(own), _rating(built_in), 31):.2f}"


def _ratios(keys: tuple[str, ...], drops: tuple[str, ...], antennas: int) -> Iterator[str]:
    for built_in, own in _RULES.values():
        yield _ratio([*keys, *_SHARED, *built_in], [*keys, *_SHARED, *own])
    same = [*drops, *_SHARED]
    yield _ratio(
        [*same, f"network.antennas={antennas}"], [*same, *_OWN_NETWORK, f"own.antennas={antennas}"]
    )


if __name__ == "__main__":
    rows = ([name, *_ratios(*sweep)] for name, sweep in _SWEEPS.items())
    table(
        "A cell's time with an own function, over the built-in rule's",
        ["", *_RULES, "network"],
        rows,
    )
