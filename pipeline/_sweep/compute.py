"""A worker's side: a block in, arrays out. It reads no store and no input file."""

import itertools
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from pipeline._axes import REALIZATION, Level, Point
from pipeline._store.layout import VARIABLES, Status, metric_at
from pipeline._store.places import shape_of
from pipeline._study.study import Study
from pipeline._sweep.blocks import (
    Assignment,
    Block,
    Earlier,
    Grid,
    Outcome,
    Task,
)
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.rating import Cell, Job, Rated, Ratings, Stopped, are_alike
from pipeline._sweep.revisits import Stored
from pipeline._sweep.witnesses import repeated
from pipeline._types import Array
from sere._internal import METHODS, single_threaded_blas

_OTHER_RATE = "its rate does not come out as it is stored, so a new metric would not belong to it"

Index = tuple[int, ...]
"""Places inside a block, in working order."""


def compute(assignment: Assignment, task: Task) -> Outcome | None:
    study, packer, _ = assignment
    rater = GuardedRater.of_this_thread(assignment) if task.is_guarded else Rater(study)
    rater.prepare()
    if task.block is None:
        return None
    span = task.block.box[REALIZATION]
    study = study.variant(task.block.box).with_setups(task.setups, span.start)
    rater.use(study)
    start, results = rater.clock(), BlockResults(study, task.block)
    repeats, witnesses = task.repeats, []
    opened: dict[tuple[str, str], Point | None] = {}
    with single_threaded_blas():
        for network, job in results.jobs(task):
            results.enter(network, ratings := rater.rate(job))
            for path, digest, point in ratings.opened:
                opened.setdefault((path, digest), point)
            if repeats:
                repeats, witnesses = False, repeated(study, job, ratings, rater)
    rows = {path: packer.pack(path, *one, span, task.stages) for path, one in results.rows.items()}
    files = tuple((*file, point) for file, point in opened.items())
    seconds = rater.clock() - start
    return Outcome(results.cells, results.reasons, results.samples, rows, seconds, witnesses, files)


class BlockResults:
    """A block's arrays, filled network by network."""

    def __init__(self, study: Study, block: Block) -> None:
        self._study, self._block, self._grid = study, block, Grid(study)
        grid, box = self._grid, block.box
        self._settings = list(np.ndindex(*(len(box[dim]) for dim in grid.setting_dims)))
        self._methods = {method: place for place, method in enumerate(study.config.methods)}
        self._dims = {
            level: [axis.dim for axis in grid.axes if axis.level <= level] for level in Level
        }
        self._pick = {
            level: itemgetter(*map(grid.working_dims.index, dims))
            for level, dims in self._dims.items()
        }
        self.cells = {name: self._blank(name) for name in ("status", "reason", "seconds")}
        self.reasons: list[str] = []
        self.samples: Array | None = None
        self.rows: dict[str, tuple[Array, Array]] = {}
        """By variable: its rows, and which of them are filled."""

    def _blank(self, name: str) -> Array:
        return VARIABLES[name].blank(shape_of(self._block.box))

    def _shape(self, level: Level) -> tuple[int, ...]:
        return tuple(len(self._block.box[dim]) for dim in self._dims[level])

    def jobs(self, task: Task) -> Iterator[tuple[Index, Job]]:
        earlier, finished = task.earlier, task.finished
        study, dims, box = self._study, self._grid.network_dims, self._block.box
        labels = {REALIZATION: range(box[REALIZATION].stop), **study.labels}
        cells = [(method, one) for one in range(len(self._settings)) for method in self._methods]
        wanted = self._grid.working(self._block.cells())
        wanted = wanted.reshape(*wanted.shape[: len(dims)], len(cells))
        for network in map(tuple, np.argwhere(wanted.any(axis=-1)).tolist()):
            point = {dim: labels[dim][box[dim][i]] for dim, i in zip(dims, network, strict=True)}
            job = Job(point, [], {})
            if task.fingerprints is not None:
                job = job._replace(
                    fingerprint=task.fingerprints[self._pick[Level.NETWORK](network)]
                )
            for method, setting in itertools.compress(cells, wanted[network].tolist()):
                if finished and finished.cells[place := self._place(network, method, setting)]:
                    stored = Stored.of(finished.values, place)
                    job.cells.append(Cell(method, setting, range(stored.samples), stored))
                    continue
                lacking = self._samples_to_draw(job, network, method, setting, earlier)
                job.cells.extend(Cell(method, setting, samples) for samples in lacking)
            if job.cells:
                yield network, job

    def _cell(self, network: Index, method: str, setting: int) -> Index:
        return (*network, *self._settings[setting], self._methods[method])

    def _place(self, network: Index, method: str, setting: int) -> Index:
        """In the order of the store's dimensions."""
        place: Index = self._pick[Level.CELL](self._cell(network, method, setting))
        return place

    def _samples_to_draw(
        self, job: Job, network: Index, method: str, setting: int, earlier: Earlier | None
    ) -> list[range]:
        """This also gives `job` the running means that they go on from."""
        missing = [self._block.samples]
        if not METHODS[method].draws_samples or self._study.runs_whole(setting):
            missing = [range(self._study.config.sweep.fading_samples)]
        elif earlier is not None:
            cell = (*network, *self._settings[setting], 0)
            drawn = earlier.drawn[place := self._pick[Level.SETTING](cell)]
            edges = np.flatnonzero(np.diff(drawn, prepend=True, append=True)) + missing[0].start
            missing = list(map(range, edges[::2].tolist(), edges[1::2].tolist()))
            if earlier.rows and drawn.any():
                job.earlier[setting] = {path: rows[place] for path, rows in earlier.rows.items()}
        return missing

    def enter(self, network: Index, ratings: Ratings) -> None:
        self._enter_rows(network, ratings.rows)
        for got in ratings.cells:
            cell = self._cell(network, got.cell.method, got.cell.setting)
            place = self._pick[Level.CELL](cell)
            if self.cells["status"][place] > Status.DONE:  # of one of its runs of samples
                continue
            stored = got.cell.stored
            if stored and isinstance(got, Rated) and not are_alike(got.mean_rate, stored.rate):
                got = Stopped(got.cell, Status.FAILED, _OTHER_RATE)
            if isinstance(got, Stopped):
                if got.reason not in self.reasons:
                    self.reasons.append(got.reason)
                self.cells["status"][place] = got.status
                self.cells["reason"][place] = self.reasons.index(got.reason)
            elif stored:
                self._enter_values(place, got.metrics)
                self._enter_rows(cell, {one: got.rows[one] for one in filter(metric_at, got.rows)})
            else:
                self._enter_rated(cell, place, got)

    def _enter_values(self, place: Index, values: dict[str, float]) -> None:
        for name, value in values.items():
            if name not in self.cells:
                self.cells[name] = self._blank(name)
            self.cells[name][place] = value

    def _enter_rated(self, cell: Index, place: Index, got: Rated) -> None:
        status, seconds = self.cells["status"], self.cells["seconds"]
        seconds[place] = got.seconds + (seconds[place] if status[place] else 0)
        status[place] = Status.DONE
        self._enter_values(place, got.values)
        self._enter_rows(cell, got.rows)
        if got.sample_rate is not None:
            drawn, allowed = got.cell.samples, self._block.samples
            if self.samples is None:
                self.samples = np.full((*self._shape(Level.SETTING), len(allowed)), np.nan)
            row = self.samples[self._pick[Level.SETTING](cell)]
            row[drawn.start - allowed.start : drawn.stop - allowed.start] = got.sample_rate

    def _enter_rows(self, cell: Index, rows: dict[str, Array]) -> None:
        for path, row in rows.items():
            spec = VARIABLES[path]
            if path not in self.rows:
                shape, sizes = self._shape(spec.level), self._study.largest_in(self._block.box)
                blank = spec.blank((*shape, *(sizes[dim] for dim in spec.inner)))
                self.rows[path] = blank, np.zeros(shape, bool)
            (values, filled), place = self.rows[path], self._pick[spec.level](cell)
            values[(*place, *map(slice, row.shape))] = row
            filled[place] = True
