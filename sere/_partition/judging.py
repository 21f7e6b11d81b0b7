"""The good partitions of a search, and choosing among them by a better rate than the limit."""

import heapq
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from sere._errors import ConvergenceError
from sere._methods import METHODS
from sere._methods.case import Case
from sere._model.model import Model
from sere._network import Network
from sere._nodes.clustering import Labels
from sere._partition.rated import Problem, coarse

_FINALISTS, _SAMPLES = 6, 2000


class Shortlist:
    """The best distinct partitions that a search has met."""

    def __init__(self, length: int) -> None:
        self._length, self._labels = length, dict[bytes, Labels]()
        self._heap: list[tuple[float, bytes]] = []

    def offer(self, value: float, labels: Labels) -> None:
        value, is_full = float(coarse(value)), len(self._heap) == self._length
        if (is_full and value <= self._heap[0][0]) or (key := _key(labels)) in self._labels:
            return
        self._labels[key] = labels
        heapq.heappush(self._heap, (value, key))
        if is_full:
            del self._labels[heapq.heappop(self._heap)[1]]

    def best_first(self) -> list[Labels]:
        return [self._labels[key] for _, key in sorted(self._heap, reverse=True)]


def _key(labels: Labels) -> bytes:
    """The same however the subnetworks are numbered: for each node, the first of its subnetwork."""
    _, first, places = np.unique(np.concatenate(labels), return_index=True, return_inverse=True)
    return bytes(first[places].tobytes())


def best_of(
    problem: Problem,
    network_of: Callable[[Labels], Network],
    found: list[Labels],
    starts: list[Labels],
    seed: int,
) -> Labels:
    """The starts go before the last judge too, so the result is never worse than they are."""
    model = Model(noise_w=problem.noise, precision="double")

    def value(method: str, samples: range, labels: Labels) -> float:
        with suppress(ConvergenceError):
            rating = METHODS[method].rating(Case.of(network_of(labels), model), samples, seed, 1)
            return float(coarse(problem.utilities(rating.result.rate)[0].sum()))
        return -np.inf

    judge = partial(value, "sere_corrected", range(0))
    if problem.is_small:  # the correction is off by more than the best partitions differ
        found = sorted(found, key=judge, reverse=True)[:_FINALISTS]
        judge = partial(value, "monte_carlo", range(_SAMPLES))
    return max([*found, *starts], key=judge)
