"""Which of a request's cells a store lacks, a window of the grid at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline._axes import REALIZATION, SCHEME
from pipeline._store.buffers import RecordBuffer
from pipeline._store.layout import Status, power_of_two
from pipeline._store.places import Places, compact
from pipeline._store.records import Columns
from pipeline._store.results import Results
from pipeline._study.study import Study
from pipeline._sweep import refining, stored_cells
from pipeline._sweep.blocks import SENT_ARRAYS, Box, Grid
from pipeline._sweep.shards import Shard
from pipeline._types import Array

_CELLS_AT_ONCE = 2**18


class Window(NamedTuple):
    box: Box
    wanted: Array
    held: Array
    """How many samples each cell has that it can go on from."""


def lack_powers(study: Study, records: Columns | Array) -> Array:
    """Cells that were done before their dataset kept powers and pilots, and must be rated again.

    One with more samples than this run draws stays as it is.
    """
    if not study.keeps_powers:
        return np.zeros(records["status"].shape, bool)
    is_bare = (records["status"] == Status.DONE) & (records[SENT_ARRAYS[0]] == 0)
    return np.asarray(is_bare & (records["samples"] <= study.config.sweep.fading_samples))


class Gaps:
    def __init__(self, study: Study, results: Results) -> None:
        self._study, self._results, self._grid = study, results, Grid(study)
        self._names = ["status", "samples", *(SENT_ARRAYS[:1] if study.keeps_powers else ())]
        self._names += refining.FIELDS if study.config.meets_a_tolerance else ()
        self._names += ["rate", *stored_cells.metric_fields(study)] if study.config.metrics else ()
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
        study, grid, shard = self._study, self._grid, Shard(self._study)
        goal = study.config.sweep.fading_samples
        for box in self._boxes():
            records = RecordBuffer(self._results, self._names).read(self.places(box))
            status = np.where(lack_powers(study, records), Status.PENDING, records["status"])
            held = records["samples"] * (status == Status.DONE)
            wanted = (status == Status.PENDING) | (status == Status.FAILED)
            wanted |= (held > 0) & (held < goal)
            wanted |= refining.need_refining(study, records)
            wanted |= stored_cells.lack_metrics(study, records)
            if study.config.shard:
                shapes = np.ix_(*(box[dim] for dim in study.shape_dims))
                owned = shard.owns(shapes, np.array(box[REALIZATION]))
                wanted &= grid.along([*study.shape_dims, REALIZATION], owned)
            if wanted.any():
                resumes = grid.of(box).sampled & study.adds_samples
                yield Window(box, wanted, held * resumes)
