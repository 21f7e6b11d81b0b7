"""The sweep's account with the store: which jobs are missing, and recording those that are done."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline._axes import METHOD, REALIZATION, Level, Point, in_working_order
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.changing.writer import Writer
from pipeline._store.format.fingerprints import fingerprint, is_blank
from pipeline._store.format.layout import SAMPLES, VARIABLES, Cell, Region, Status
from pipeline._store.format.records import DRAWN
from pipeline._study.study import Study
from pipeline._sweep.compute import SENT_ARRAYS, USER_ARRAYS
from pipeline._sweep.jobs import CellResult, Job, JobResult
from pipeline._sweep.shards import Shard
from pipeline._types import Array

_CELLS_READ_AT_ONCE = 2**16


class Ledger:
    def __init__(self, study: Study, writer: Writer) -> None:
        self._study, self._writer, self._layout = study, writer, writer.results.layout
        self._goal, self._per_user = study.config.sweep.fading_samples, study.config.store.per_user
        self._failed: set[Cell] = set()
        self.finished = 0
        self.failures: Counter[str] = Counter()

    def _cell(self, method: str, setting: int, network: Point) -> Cell:
        return self._layout.cell_at({**network, **self._study.settings[setting], METHOD: method})

    def missing(self) -> Iterator[Job]:
        """Lazily, since a grid may have more cells than the driver could list."""
        study, shard, total = self._study, Shard(self._study), self._study.config.sweep.realizations
        inner = [axis for axis in in_working_order(study.axes) if not axis.is_shape]
        variants = study.points([axis for axis in inner if axis.level < Level.SETTING])
        cells = [(m, s) for s in range(len(study.settings)) for m in study.config.methods]
        step = max(1, _CELLS_READ_AT_ONCE // (len(variants) * len(cells)))
        for shape in np.ndindex(*(len(study.labels[dim]) for dim in study.shape_dims)):
            drop = {
                dim: study.labels[dim][i] for dim, i in zip(study.shape_dims, shape, strict=True)
            }
            for first in range(0, total, step):
                realizations = np.arange(first, min(first + step, total))
                todo = self._todo(drop, realizations, [axis.dim for axis in inner])
                todo = todo.reshape(len(realizations), len(variants), len(cells))
                todo &= shard.owns(shape, realizations)[:, None, None]
                for offset, variant in np.argwhere(todo.any(axis=-1)).tolist():
                    network = {**drop, **variants[variant], REALIZATION: first + offset}
                    yield from self._jobs(
                        network, list(itertools.compress(cells, todo[offset, variant]))
                    )
            self._writer.shed()

    def _todo(self, drop: Point, realizations: Array, inner: list[str]) -> Array:
        """Which of these cells lack anything, by realization and then by the `inner` axes."""
        layout, labels = (
            self._layout,
            self._study.labels | {dim: [one] for dim, one in drop.items()},
        )
        places = {dim: np.array([layout.places[dim][one] for one in labels[dim]]) for dim in labels}
        places[REALIZATION] = realizations
        region: Region = {
            dim: slice(places[dim].min(), places[dim].max() + 1) for dim in layout.cell_dims
        }
        records = self._writer.results.records.read(region)
        chosen = np.ix_(*(places[dim] - span.start for dim, span in region.items()))
        status, samples = records["status"][chosen], records["samples"][chosen]
        todo = (status == Status.PENDING) | (status == Status.FAILED)
        todo |= (status == Status.DONE) & (samples > 0) & (samples < self._goal)
        return np.asarray(
            todo.transpose([layout.cell_dims.index(d) for d in (*drop, REALIZATION, *inner)])
        )

    def _jobs(self, network: Point, cells: list[tuple[str, int]]) -> Iterator[Job]:
        """Settings that lack the same samples share a job, and so one fading draw."""
        estimates = tuple(cell for cell in cells if cell[0] != MONTE_CARLO)
        groups: dict[tuple[range, bool], list[int]] = {}
        for setting in (setting for method, setting in cells if method == MONTE_CARLO):
            whole, cell = self._study.runs_whole(setting), self._cell(MONTE_CARLO, setting, network)
            for samples in [range(self._goal)] if whole else self._missing_samples(cell):
                groups.setdefault((samples, whole), []).append(setting)
        for (samples, _), settings in groups.items():
            resumed = settings if self._per_user and samples.start else []
            tallies = tuple(
                self._tally(self._cell(MONTE_CARLO, one, network), network) for one in resumed
            )
            yield Job(network, estimates, tuple(settings), samples, tallies)
            estimates = ()
        if estimates:
            yield Job(network, estimates)

    def _missing_samples(self, cell: Cell) -> list[range]:
        record = self._writer.record(cell)
        if self._per_user:  # per-user means go on only from a done cell's
            return [
                range(int(record["samples"]) if record["status"] == Status.DONE else 0, self._goal)
            ]
        absent = np.isnan(self._writer.row(SAMPLES, cell)[: self._goal])
        if absent.all():
            return [range(self._goal)]
        if np.isnan(record["seconds"]):  # the time was lost, and only redoing gives it back
            self._writer.row(SAMPLES, cell, change=True)[:] = np.nan
            return [range(self._goal)]
        if not absent.any():
            self._finish_simulation(cell)
        edges = np.flatnonzero(np.diff(absent, prepend=False, append=False)).tolist()
        return list(map(range, edges[::2], edges[1::2]))

    def _tally(self, cell: Cell, network: Point) -> Any:
        K, sent = network["K"], None
        if self._study.keeps_powers:
            sizes = K, int(self._study.antennas_and_stations(self._study.values(network))[1])
            rows = (
                self._writer.row(path, cell)[:n] for path, n in zip(SENT_ARRAYS, sizes, strict=True)
            )
            sent = np.concatenate(list(rows))
        mean = np.stack([self._writer.row(path, cell)[:K] for path in USER_ARRAYS])
        stderr = self._writer.row("users/stderr", cell)[:K].copy()
        return int(self._writer.record(cell)["samples"]), mean, stderr, sent

    def record(self, job: Job, result: JobResult) -> None:
        shared = None
        for got in result.cells:
            cell = self._cell(got.method, got.setting, job.network)
            record = self._writer.record(cell, change=True)
            if got.rates is None:
                self._record_stop(cell, record, got)
            elif got.method == MONTE_CARLO and got.stderr is None:
                self._record_samples(cell, job.samples, got.rates, got.seconds)
            else:
                record["seconds"] = got.seconds
                if got.stderr is not None:
                    record["samples"], record["stderr"] = self._goal, got.stderr
                self._finish(record, float(got.rates[0]))
            shared = self._put(cell, result.arrays) if shared is None else shared
            for path, found in (shared | self._put(cell, got.arrays or {})).items():
                record[path] = found

    def _put(self, cell: Cell, arrays: dict[str, Array]) -> dict[str, Array]:
        """Write rows, and give their fingerprints. A row that cells share is written once."""
        prints = {}
        for path, values in arrays.items():
            spec, row = VARIABLES[path], self._writer.row(path, cell)
            if spec.level == Level.CELL or spec.monte_carlo_only or is_blank(path, row.flat[:1])[0]:
                self._writer.row(path, cell, change=True)[tuple(map(slice, values.shape))] = values
            prints[path] = fingerprint(path, row)
        return prints

    def _record_stop(self, cell: Cell, record: Any, got: CellResult) -> None:
        """A split cell may stop several times; it counts once."""
        if record["status"] == Status.INFEASIBLE or cell in self._failed:
            return
        self.finished += 1
        if got.status == Status.FAILED:
            self._failed.add(cell)
            self.failures[str(got.reason)] += 1
        if record["status"] != Status.DONE:  # failing to add samples does not undo the earlier ones
            record["status"], record["reason"] = (
                got.status,
                self._writer.reasons.code(str(got.reason)),
            )
            for path in set(self._layout.wide) - {SAMPLES}:
                record[path] = 0

    def _record_samples(self, cell: Cell, samples: range, rates: Array, seconds: float) -> None:
        record, row = self._writer.record(cell, True), self._writer.row(SAMPLES, cell, change=True)
        afresh = np.isnan(row[: self._goal]).all() or (self._per_user and samples.start == 0)
        record["seconds"] = seconds + (0 if afresh else np.nan_to_num(record["seconds"]))
        row[samples.start : samples.stop] = rates
        record[DRAWN] = fingerprint(SAMPLES, row)
        self._finish_simulation(cell)

    def _finish_simulation(self, cell: Cell) -> None:
        """The mean is always taken over the stored samples, however they were split up."""
        samples = self._writer.row(SAMPLES, cell)[: self._goal]
        if not np.isnan(rate := samples.mean()):
            record = self._writer.record(cell, change=True)
            record["samples"], record[SAMPLES] = self._goal, fingerprint(SAMPLES, samples)
            if "stderr" in self._layout.variables and self._goal > 1:
                record["stderr"] = samples.std(ddof=1) / np.sqrt(self._goal)
            self._finish(record, float(rate))

    def _finish(self, record: Any, rate: float) -> None:
        record["rate"], record["status"], record["reason"] = rate, Status.DONE, -1
        self.finished += 1
