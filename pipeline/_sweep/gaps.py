"""Which of a request's cells a store lacks, a window at a time, and which shard has each."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline._axes import REALIZATION, SCHEME, sort_key
from pipeline._store.layout import Status, power_of_two
from pipeline._store.places import Places, compact
from pipeline._store.results import Results
from pipeline._study.study import Study
from pipeline._sweep import revisits
from pipeline._sweep.blocks import Box, Grid
from pipeline._sweep.costs import Costs, result_bytes, seconds_of_a_drop
from pipeline._types import Array
from sere._internal import METHODS

_MOST_WEIGHED = 100_000
_CELLS_AT_ONCE = 2**18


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


class Window(NamedTuple):
    """A box of the grid, within one scheme."""

    box: Box
    wanted: Array
    seconds: Array
    """By `Costs`, for each network along the dimensions in working order."""
    network_bytes: float
    """Of the largest network's results."""
    first_sample: int
    """The first that any of its Monte Carlo cells lacks."""


class Backlog(NamedTuple):
    cells: int
    seconds: float
    """By `Costs`."""
    requested: int


class Gaps:
    def __init__(self, study: Study, results: Results) -> None:
        """`results` must have a place for every cell of the study."""
        self._study, self._results, self._grid = study, results, Grid(study)
        self._shard = Shard(study)
        self._paths = ["status", "samples", *revisits.metric_fields(study)]
        self._paths += (
            revisits.FIELDS if study.config.meets_a_tolerance or study.config.metrics else ()
        )
        self._places = {
            dim: compact(np.array([results.layout.places[dim][one] for one in labels]))
            for dim, labels in study.labels.items()
        }

    def places(self, box: Box) -> Places:
        """Where the store keeps these cells."""
        return {
            dim: span if dim == REALIZATION else self._places[dim][span.start : span.stop]
            for dim, span in box.items()
        }

    def backlog(self) -> Backlog:
        cells, seconds, study = 0, 0.0, self._study
        for window in self.windows():
            cells += int(np.count_nonzero(window.wanted))
            seconds += float(window.seconds.sum())
        networks = int(self._shard.realizations().sum()) * study.networks_per_drop
        return Backlog(cells, seconds, networks * len(study.settings) * len(study.config.methods))

    def _boxes(self) -> Iterator[Box]:
        """In working order. Along realizations they end where a dataset's chunks do."""
        whole, dims = self._grid.whole, self._grid.network_dims
        room = _CELLS_AT_ONCE // math.prod(len(whole[dim]) for dim in whole if dim not in dims)
        spans = {}
        for dim in reversed(dims):
            size = len(whole[dim])
            step = 1 if dim == SCHEME else size if size <= room else power_of_two(room)
            spans[dim] = [whole[dim][first : first + step] for first in range(0, size, step)]
            room //= 1 if dim == SCHEME else size
        for chosen in itertools.product(*(spans[dim] for dim in dims)):
            yield whole | dict(zip(dims, chosen, strict=True))

    def windows(self) -> Iterator[Window]:
        """Lazily, since a grid may have more cells than the driver could hold."""
        study, grid = self._study, self._grid
        for box in self._boxes():
            cells = self._results.cells(self.places(box), dict.fromkeys(self._paths))
            held = cells["samples"] * (cells["status"] == Status.DONE)
            wanted = (cells["status"] == Status.PENDING) | (cells["status"] == Status.FAILED)
            wanted |= (held > 0) & (held < study.config.sweep.fading_samples)
            wanted |= revisits.need_refining(study, cells) | revisits.lack_metrics(study, cells)
            if study.config.shard:
                shapes = np.ix_(*(box[dim] for dim in study.shape_dims))
                owned = self._shard.owns(shapes, np.array(box[REALIZATION]))
                wanted &= grid.along([*study.shape_dims, REALIZATION], owned)
            if wanted.any():
                yield self.window(box, wanted, held * (grid.of(box).sampled & study.adds_samples))

    def window(self, box: Box, wanted: Array, held: Array) -> Window:
        """`held` is how many samples each cell has that it can go on from."""
        study, grid = self._study.variant(box), self._grid
        dims, goal = len(grid.network_dims), study.config.sweep.fading_samples
        sizes = {
            key: value[(..., *[None] * (dims - value.ndim))] if hasattr(value, "ndim") else value
            for key, value in study.shapes_in(box).items()
        }
        costs, settings = Costs(study, sizes), tuple(range(dims, wanted.ndim - 1))
        counts = grid.working(wanted).sum(axis=settings, dtype=np.int32)
        seconds, first = counts.any(axis=-1) * costs.network, 0
        size = result_bytes(study, sizes) + study.setup_bytes
        for place, method in enumerate(study.config.methods):
            count, samples = counts[..., place], 0
            if METHODS[method].draws_samples and count.any():
                lacking = grid.working((goal - held) * wanted)[..., place]
                samples, first = (
                    lacking.sum(axis=settings) / np.maximum(count, 1),
                    goal - lacking.max(),
                )
                size = size + 8 * goal * len(study.settings)
            seconds = seconds + count * costs.cell(method, samples)
        return Window(box, wanted, seconds, float(np.max(size)) + 1, int(first))
