"""Dealing a sweep's drops to shards, which need no word with each other to agree on it."""

import numpy as np

from pipeline._axes import sort_key
from pipeline._study.study import Study
from pipeline._sweep.costs import seconds_of_a_drop
from pipeline._types import Array

_MOST_WEIGHED = 100_000


class Shard:
    """Whole rounds of realizations go round in turn, so that more of them move none.

    Each shape's remaining ones go to the shards with the least work so far, the costliest first.
    """

    def __init__(self, study: Study) -> None:
        number, self._count = map(int, (study.config.shard or "1/1").split("/"))
        self._index, self._realizations = number - 1, study.config.sweep.realizations
        self._rest = self._realizations % self._count
        self._dealt = self._realizations - self._rest
        shape = [len(study.labels[dim]) for dim in study.shape_dims]
        self._offsets = self._deal(study, shape) if self._rest else np.broadcast_to(0, shape)

    def _deal(self, study: Study, shape: list[int]) -> Array:
        labels = (study.labels[dim] for dim in study.shape_dims)
        ranks = np.ix_(*(sorted(range(len(one)), key=lambda i: sort_key(one[i])) for one in labels))
        # In single precision, so that no machine's last bits change the order.
        costs = np.broadcast_to(seconds_of_a_drop(study), shape)[ranks].astype(np.float32)
        order, flat = np.argsort(-costs, axis=None, kind="stable"), costs.ravel()
        found = np.empty(costs.size, np.int64)
        found[order] = np.arange(costs.size) * self._rest % self._count
        loads = np.zeros(self._count)
        for place in order if costs.size * max(1, self._count // 100) <= _MOST_WEIGHED else ():
            sums = np.cumsum([0, *loads, *loads[: self._rest]])
            found[place] = start = np.argmin(
                (sums[self._rest :] - sums[: -self._rest])[: self._count]
            )
            loads[(start + np.arange(self._rest)) % self._count] += flat[place]
        offsets = np.empty(shape, np.int64)
        offsets[ranks] = found.reshape(shape)
        return offsets

    def owns(self, shapes: tuple[int | Array, ...], realizations: Array) -> Array:
        """`shapes` indexes the request's labels of `Study.shape_dims`; realizations come last."""
        offsets = np.asarray(self._offsets[shapes])[..., None] * (realizations >= self._dealt)
        return np.asarray((realizations + offsets) % self._count == self._index)

    def realizations(self) -> Array:
        """How many it has of each shape."""
        return np.asarray(
            self._dealt // self._count + ((self._index - self._offsets) % self._count < self._rest)
        )
