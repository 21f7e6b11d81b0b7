"""Cutting what is missing into blocks of equal length: cheap cells joined, costly ones split."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION
from pipeline._study.study import Study
from pipeline._sweep.blocks import Block, Grid
from pipeline._sweep.costs import Costs, result_bytes
from pipeline._sweep.gaps import Window
from pipeline._types import Array
from sere._internal import METHODS

_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**23, 2**27
COPIES_OF_A_BLOCK = 4  # as rows, encoded, pickled and being sent
_MOST_SETUP_SHARE = 0.05
_USUAL_TASKS_A_SECOND, _MOST_TASKS_A_SECOND = 50, 200
_DRIVER_BYTES_A_SECOND = 1e8
_LONG_SECONDS, _LONGEST_SECONDS = 10.0, 120.0
_MOST_PARTS = 32
_CAUTIOUS_PACE = 1e-3


def block_bytes(room: float) -> float:
    """The most for a block's rows, where a worker has this room beside its largest cell."""
    return min(max(room / COPIES_OF_A_BLOCK, _LEAST_BLOCK_BYTES), _MOST_BLOCK_BYTES)


def task_seconds(seconds_left: float, workers: int) -> float:
    """Long enough that one driver feeds all workers, short enough that they end together."""
    shortest = max(0.1, workers / _MOST_TASKS_A_SECOND)
    longest = max(2.0, workers / _USUAL_TASKS_A_SECOND)
    return min(max(seconds_left / (2 * workers), shortest), longest)


class _Priced(NamedTuple):
    """A part of a window, which is one place wide along the dimensions that have been cut."""

    block: Block
    seconds: Array
    """Of each network, along the other dimensions in working order."""
    network_bytes: float
    first_sample: int
    resumes: bool
    """Whether any cell goes on from earlier samples."""


class Batcher:
    def __init__(self, study: Study, seconds: float, chunk_rows: int, room: float) -> None:
        """
        Args:
            seconds: all work, by the cost model.
            chunk_rows: how many realizations fill whole chunks of a dataset.
            room: the bytes that a worker has beside its largest cell.
        """
        self._most_bytes = block_bytes(room)
        self._study, self._grid, self._chunk_rows = study, Grid(study), chunk_rows
        self._goal, self._uncut = study.config.sweep.fading_samples, seconds
        # The model knows neither the user's functions nor the samples that a tolerance takes, so
        # blocks then stay small until one is timed.
        is_unknown = study.has_own_functions or study.config.meets_a_tolerance
        pace = _CAUTIOUS_PACE if is_unknown else 1
        self._predicted, self._measured = 0.05 * pace, 0.05
        self.workers = 1
        self.may_stream = True
        """Whether workers can write as they go, so that a block need not fit their memory."""

    def observe(self, predicted: float, measured: float) -> None:
        """Recent tasks weigh most, since the model's error changes along the grid."""
        self._predicted = 0.8 * self._predicted + predicted
        self._measured = 0.8 * self._measured + measured

    @property
    def _pace(self) -> float:
        """The model's seconds that pass in a real one."""
        return min(self._predicted / self._measured, 10.0)

    def _budget(self) -> float:
        return self._pace * task_seconds(self._uncut / self._pace, self.workers)

    def blocks(self, windows: Iterable[Window]) -> Iterator[Block]:
        for window in windows:
            for block in self._cut(self._priced(window), 0):
                self._uncut -= block.seconds
                yield block

    def _priced(self, window: Window) -> _Priced:
        study, grid = self._study.variant(window.box), self._grid
        networks = len(grid.network_dims)
        shapes = {
            key: value[(..., *[None] * (networks - value.ndim))]
            if hasattr(value, "ndim")
            else value
            for key, value in study.shapes_in(window.box).items()
        }
        costs, wanted = Costs(study, shapes), grid.working(window.wanted)
        settings = tuple(range(networks, wanted.ndim - 1))
        counts = wanted.sum(axis=settings, dtype=np.int32)
        seconds = counts.any(axis=-1) * costs.preparation()
        size = result_bytes(study, shapes)
        first = 0
        size = size + study.setup_bytes
        for place, method in enumerate(study.config.methods):
            count, samples = counts[..., place], 0
            if METHODS[method].draws_samples and count.any():
                held = grid.working(window.held)[..., place]
                left = np.where(wanted[..., place], self._goal - held, 0).sum(axis=settings)
                samples, first = left / np.maximum(count, 1), int(held[wanted[..., place]].min())
                size = size + 8 * self._goal * len(study.settings)
            seconds = seconds + count * costs.cell(method, samples, np.maximum(count, 1))
        block = Block(window.box, window.wanted, range(self._goal), 0.0)
        return _Priced(block, seconds, float(np.max(size)) + 1, first, bool(window.held.any()))

    def _cut(self, priced: _Priced, depth: int) -> Iterator[Block]:
        if depth == len(self._grid.network_dims):
            yield from self._pieces(priced.block._replace(seconds=float(priced.seconds)), priced)
            return
        dim, seconds = self._grid.network_dims[depth], priced.seconds
        spent = np.concatenate([[0], seconds.reshape(len(seconds), -1).sum(axis=1).cumsum()])
        place_bytes, stop = seconds[0].size * priced.network_bytes, 0
        while spent[stop] < spent[-1]:
            start = int(np.searchsorted(spent, spent[stop], side="right")) - 1
            fitting = int(np.searchsorted(spent, spent[start] + self._budget(), side="right")) - 1
            fitting += fitting == start and spent[start + 1] - spent[start] < 1.5 * self._budget()
            held = int(self._most_bytes // place_bytes)
            end = min(fitting, start + held)
            if dim == REALIZATION and self._chunk_rows > 1:
                first = priced.block.box[dim].start
                run = self._in_chunks(first, spent, range(start, end), place_bytes, stop)
                start, end = run.start, run.stop
                aligned = (first + start) % self._chunk_rows == 0 and held >= self._chunk_rows
                if aligned and self.may_stream and not priced.resumes:
                    held -= held % self._chunk_rows
                    end = max(end, fitting - (fitting - start) % self._chunk_rows)
            stop = max(end, start + 1)
            block = priced.block.part(dim, slice(start, stop))
            if end > start:
                rows_held = held if end - start > held else None
                yield block._replace(seconds=float(spent[stop] - spent[start]), rows_held=rows_held)
            else:  # even one place is too much
                yield from self._cut(
                    priced._replace(block=block, seconds=seconds[start]), depth + 1
                )

    def _in_chunks(
        self, first: int, spent: Array, run: range, row_bytes: float, done: int
    ) -> range:
        """A run of realizations, made to fill whole chunks where that is worth a longer task.

        Places count from the realization `first`, and those before `done` have been cut.
        """
        count = len(spent) - 1
        rows = self._chunk_rows
        while rows > 1 and rows * row_bytes > self._most_bytes:
            rows //= 2
        start = run.start - (first + run.start) % rows
        stop = min(start + rows, count)
        if start < done:  # this chunk has been begun
            return range(run.start, min(run.stop, stop))
        if run.stop >= stop:
            most = start + int(self._most_bytes // row_bytes)
            end = min(run.stop, most)
            return range(start, max(stop, end if end == count else end - (first + end) % rows))
        # Rows that fill no chunk go through the driver, which must keep up with all workers.
        sparing = self.workers * (stop - start) * row_bytes / _DRIVER_BYTES_A_SECOND
        harmless = min(self._uncut / self._pace / (3 * self.workers), _LONG_SECONDS)
        longest = self._pace * min(max(sparing, harmless), _LONGEST_SECONDS)
        return range(start, stop) if rows > 1 and spent[stop] - spent[start] <= longest else run

    def _pieces(self, block: Block, priced: _Priced) -> Iterator[Block]:
        """One network, by its fading samples."""
        sampled = block.cells() & self._grid.of(block.box).sampled
        # Per-user means are kept as running sums, which one task must add in order.
        if not (sampled.any() and self._study.adds_samples) or self._study.config.store.per_user:
            yield block
            return
        study = self._study.variant(block.box)
        costs, count = Costs(study, study.shapes_in(block.box)), int(sampled.sum())
        samples = range(priced.first_sample, self._goal)
        method = study.config.methods[self._grid.sampler]
        drawing = min(count * np.max(costs.cell(method, len(samples), count)), block.seconds)
        setup = np.max(costs.preparation() + costs.cell(method, 0, 1))
        longest = max(1.5 * self._budget(), setup / _MOST_SETUP_SHARE)
        pieces = max(1, min(len(samples), round(drawing / longest)))
        for piece in range(pieces):
            part = samples[len(samples) * piece // pieces : len(samples) * (piece + 1) // pieces]
            seconds = float(drawing / pieces + (0 if piece else block.seconds - drawing))
            yield Block(block.box, sampled if piece else block.wanted, part, seconds)

    def smaller(self, block: Block) -> list[Block]:
        """Its networks in several blocks; none if it has only one."""
        for dim in self._grid.network_dims:
            if (size := len(block.box[dim])) > 1:
                step = -(-size // _MOST_PARTS)
                parts = (block.part(dim, slice(i, i + step)) for i in range(0, size, step))
                return _sharing(block, parts)
        return []

    def held_whole(self, block: Block) -> list[Block]:
        """In parts whose rows fit a worker; and no later block is larger."""
        self.may_stream, step = False, block.rows_held or 1
        starts = range(0, len(block.box[REALIZATION]), step)
        return _sharing(block, (block.part(REALIZATION, slice(i, i + step)) for i in starts))

    def by_method(self, block: Block) -> list[Block]:
        places = np.arange(len(block.box[METHOD]))
        masks = (block.cells() & self._grid.along([METHOD], places == one) for one in places)
        return _sharing(block, (block._replace(wanted=mask) for mask in masks))


def _sharing(whole: Block, parts: Iterable[Block]) -> list[Block]:
    """Those that have work, with the whole's seconds shared out."""
    kept = [part for part in parts if part.wanted.any()]
    return [part._replace(seconds=whole.seconds / len(kept)) for part in kept]
