"""Cutting what is missing into blocks of equal length: cheap cells joined, costly ones split."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pipeline._axes import METHOD, REALIZATION, SCHEME
from pipeline._study.study import Study
from pipeline._sweep.blocks import Block, Box, Grid
from pipeline._sweep.costs import Costs
from pipeline._sweep.gaps import Window
from pipeline._types import Array

_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 2**23, 2**27
COPIES_OF_A_BLOCK = 4  # as rows, encoded, pickled and being sent
_MOST_SETUP_SHARE = 0.05
_USUAL_TASKS_A_SECOND, _MOST_TASKS_A_SECOND = 50, 200
_DRIVER_BYTES_A_SECOND = 1e8
_LONG_SECONDS, _LONGEST_SECONDS = 10.0, 120.0
_MOST_PARTS = 32
_FIRST_PACE, _FASTEST_PACE = 1e-3, 10.0


def block_bytes(room: float) -> float:
    """The most for a block's rows, where a worker has this room beside its largest cell."""
    return min(max(room / COPIES_OF_A_BLOCK, _LEAST_BLOCK_BYTES), _MOST_BLOCK_BYTES)


def task_seconds(seconds_left: float, workers: int) -> float:
    """Long enough that one driver feeds all workers, short enough that they end together."""
    shortest = max(0.1, workers / _MOST_TASKS_A_SECOND)
    longest = max(2.0, workers / _USUAL_TASKS_A_SECOND)
    return min(max(seconds_left / (2 * workers), shortest), longest)


class _Pace:
    """The seconds of `Costs` that pass in a real one. Blocks stay small until some are timed."""

    def __init__(self) -> None:
        self._modelled, self._measured = 0.05 * _FIRST_PACE, 0.05

    def observe(self, modelled: float, measured: float) -> None:
        """Recent tasks weigh most, since the model's error changes along the grid."""
        self._modelled = 0.8 * self._modelled + modelled
        self._measured = 0.8 * self._measured + measured

    def __float__(self) -> float:
        return min(self._modelled / self._measured, _FASTEST_PACE)


class Batcher:
    def __init__(self, study: Study, seconds: float, chunk_rows: int, room: float) -> None:
        """
        Args:
            seconds: all work, by `Costs`.
            chunk_rows: how many realizations fill whole chunks of a dataset.
            room: the bytes that a worker has beside its largest cell.
        """
        self._most_bytes = block_bytes(room)
        self._study, self._grid, self._chunk_rows = study, Grid(study), chunk_rows
        self._goal, self._uncut = study.config.sweep.fading_samples, seconds
        self._paces: dict[range | None, _Pace] = defaultdict(_Pace)
        """By scheme, since one may cost a thousand times another."""
        self.workers = 1

    def observe(self, block: Block, seconds: float) -> None:
        self._paces[block.box.get(SCHEME)].observe(block.seconds, seconds)

    def _pace(self, box: Box) -> float:
        return float(self._paces[box.get(SCHEME)])

    def _budget(self, box: Box) -> float:
        return self._pace(box) * task_seconds(self._uncut / self._pace(box), self.workers)

    def blocks(self, windows: Iterable[Window]) -> Iterator[Block]:
        for window in windows:
            whole = Block(window.box, window.wanted, range(self._goal), 0.0)
            for block in self._cut(whole, window.seconds, window):
                self._uncut -= block.seconds
                yield block

    def _cut(self, whole: Block, seconds: Array, window: Window) -> Iterator[Block]:
        """`seconds` are by network, along the dimensions that have not been cut to one place."""
        if not seconds.ndim:
            yield from self._pieces(whole._replace(seconds=float(seconds)), window.first_sample)
            return
        dim = self._grid.network_dims[-seconds.ndim]
        spent = np.concatenate([[0], seconds.reshape(len(seconds), -1).sum(axis=1).cumsum()])
        place_bytes, stop = seconds[0].size * window.network_bytes, 0
        while spent[stop] < spent[-1]:
            start = int(np.searchsorted(spent, spent[stop], "right")) - 1
            budget = self._budget(whole.box)
            end = int(np.searchsorted(spent, spent[start] + budget, "right")) - 1
            end += end == start and spent[start + 1] - spent[start] < 1.5 * budget
            end = min(end, start + int(self._most_bytes // place_bytes))
            if dim == REALIZATION and self._chunk_rows > 1:
                run = self._in_chunks(whole.box, spent, range(start, end), place_bytes, stop)
                start, end = run.start, run.stop
            stop = max(end, start + 1)
            block = whole.part(dim, slice(start, stop))
            if end > start:
                yield block._replace(seconds=float(spent[stop] - spent[start]))
            else:  # even one place is too much
                yield from self._cut(block, seconds[start], window)

    def _in_chunks(self, box: Box, spent: Array, run: range, row_bytes: float, done: int) -> range:
        """A run of realizations, made to fill whole chunks where that is worth a longer task.

        Places count from the box's first realization, and those before `done` have been cut.
        """
        first, count, pace = box[REALIZATION].start, len(spent) - 1, self._pace(box)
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
        harmless = min(self._uncut / pace / (3 * self.workers), _LONG_SECONDS)
        longest = pace * min(max(sparing, harmless), _LONGEST_SECONDS)
        return range(start, stop) if rows > 1 and spent[stop] - spent[start] <= longest else run

    def _pieces(self, block: Block, first_sample: int) -> Iterator[Block]:
        """One network, by its fading samples."""
        sampled = block.cells() & self._grid.of(block.box).sampled
        # Per-user means are kept as running sums, which one task must add in order.
        if not (sampled.any() and self._study.adds_samples) or self._study.config.store.per_user:
            yield block
            return
        study = self._study.variant(block.box)
        costs, count = Costs(study, study.shapes_in(block.box)), int(sampled.sum())
        samples = range(first_sample, self._goal)
        method = study.config.methods[self._grid.sampler]
        drawing = min(count * np.max(costs.cell(method, len(samples))), block.seconds)
        setup = np.max(costs.network + costs.cell(method, 0))
        longest = max(1.5 * self._budget(block.box), setup / _MOST_SETUP_SHARE)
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

    def by_method(self, block: Block) -> list[Block]:
        places = np.arange(len(block.box[METHOD]))
        masks = (block.cells() & self._grid.along([METHOD], places == one) for one in places)
        return _sharing(block, (block._replace(wanted=mask) for mask in masks))


def _sharing(whole: Block, parts: Iterable[Block]) -> list[Block]:
    """Those that have work, with the whole's seconds shared out."""
    kept = [part for part in parts if part.wanted.any()]
    return [part._replace(seconds=whole.seconds / len(kept)) for part in kept]
