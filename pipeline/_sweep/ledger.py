"""The sweep's account with the store: which jobs are missing, and recording those that are done."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline._config.schema import MONTE_CARLO
from pipeline._store.layout import CELL, VARIABLES, Status
from pipeline._store.reader import Chunk, Index
from pipeline._store.writer import Writer
from pipeline._study import Study
from pipeline._sweep.compute import USER_ARRAYS
from pipeline._sweep.jobs import CellResult, Job, JobResult, Setting
from sere._internal import Array, Tally

_CELLS_READ_AT_ONCE = 2**16


class Ledger:
    def __init__(self, study: Study, writer: Writer) -> None:
        self._config, self._writer = study.config, writer
        self._goal = study.config.sweep.fading_samples
        axes = writer.results.layout.axes
        self._places = {dim: {label: i for i, label in enumerate(axes[dim])} for dim in axes}
        self._failed: set[Chunk] = set()
        self.finished = 0
        self.failures: Counter[str] = Counter()

    def _cell(self, method: str, setting: Setting, network: tuple[Any, ...]) -> Chunk:
        labels = zip(CELL, (method, *setting, *network[:3]), strict=False)
        return (*(self._places[dim][label] for dim, label in labels), network[3])

    def missing(self) -> Iterator[Job]:
        """Lazily, since a grid may have more cells than the driver could list."""
        config, sweep = self._config, self._config.sweep
        settings = list(itertools.product(sweep.precoder, sweep.snr_db))
        wanted = list(itertools.product(config.methods, settings))
        rows = tuple(
            np.array(
                [
                    self._cell(*cell, (sweep.M[0], sweep.beta[0], sweep.K[0], 0))[:3]
                    for cell in wanted
                ]
            ).T
        )
        simulated = np.array([method == MONTE_CARLO for method, _ in wanted])
        every = tuple(slice(0, len(self._places[dim])) for dim in CELL[:3])
        step = max(1, _CELLS_READ_AT_ONCE // len(wanted))
        for shape in itertools.product(sweep.M, sweep.beta, sweep.K):
            place = self._cell(*wanted[0], (*shape, 0))[3:6]
            for first in range(0, sweep.realizations, step):
                span = slice(first, min(first + step, sweep.realizations))
                status = self._writer["status"][(*every, *place, span)][rows]
                todo = (status == Status.PENDING) | (status == Status.FAILED)
                if simulated.any():
                    held = self._writer["samples"][(*every[1:], *place, span)][rows[1:]]
                    todo |= simulated[:, None] & (status == Status.DONE) & (held < self._goal)
                for offset in np.flatnonzero(todo.any(axis=0)).tolist():
                    cells = list(itertools.compress(wanted, todo[:, offset]))
                    yield from self._jobs((*shape, first + offset), cells)
            self._writer.shed()

    def _jobs(
        self, network: tuple[int, float, int, int], cells: list[tuple[str, Setting]]
    ) -> Iterator[Job]:
        """Settings that lack the same samples share a job, and so one fading draw."""
        estimates = tuple(cell for cell in cells if cell[0] != MONTE_CARLO)
        groups: dict[range, list[Setting]] = {}
        for setting in (setting for method, setting in cells if method == MONTE_CARLO):
            for samples in self._missing_samples(self._cell(MONTE_CARLO, setting, network)):
                groups.setdefault(samples, []).append(setting)
        for samples, settings in groups.items():
            resumed = settings if self._config.store.per_user and samples.start else []
            tallies = tuple(
                self._tally(self._cell(MONTE_CARLO, one, network), network[2]) for one in resumed
            )
            yield Job(network, estimates, tuple(settings), samples, tallies)
            estimates = ()
        if estimates:
            yield Job(network, estimates)

    def _missing_samples(self, cell: Chunk) -> list[range]:
        writer = self._writer
        if self._config.store.per_user:  # per-user means go on only from a done cell's
            start = int(writer["samples"][cell[1:]]) if writer.status(cell) == Status.DONE else 0
            return [range(start, self._goal)]
        row: Index = (*cell[1:], slice(0, self._goal))
        absent = np.isnan(writer["sample_rate"][row])
        if absent.all():
            return [range(self._goal)]
        if np.isnan(writer["seconds"][cell]):  # the time was lost, and only redoing gives it back
            writer["sample_rate"][row] = np.nan
            return [range(self._goal)]
        if not absent.any():
            self._finish_simulation(cell)
        edges = np.flatnonzero(np.diff(absent, prepend=False, append=False)).tolist()
        return list(map(range, edges[::2], edges[1::2]))

    def _tally(self, cell: Chunk, K: int) -> Tally:
        users, count = slice(0, K), int(self._writer["samples"][cell[1:]])
        mean = np.stack([self._writer[path][(*cell, users)] for path in USER_ARRAYS])
        return Tally(mean, self._writer["users/stderr"][(*cell[1:], users)], count)

    def record(self, job: Job, result: JobResult) -> None:
        for got in result.cells:
            cell = self._cell(got.method, got.setting, job.network)
            if got.rates is None:
                self._record_stop(cell, got)
                continue
            if got.method == MONTE_CARLO:
                self._record_samples(cell, job.samples, got.rates, got.seconds)
            else:
                self._writer["seconds"][cell] = got.seconds
                self._finish(cell, float(got.rates[0]))
            self._record_arrays(cell, got.arrays or {})
        self._record_arrays(cell, result.arrays)

    def _record_arrays(self, cell: Chunk, arrays: dict[str, Array]) -> None:
        for path, values in arrays.items():
            index: Index = tuple(
                cell[CELL.index(dim)] for dim in VARIABLES[path].dims if dim in CELL
            )
            self._writer[path][(*index, *(slice(0, size) for size in values.shape))] = values

    def _record_stop(self, cell: Chunk, got: CellResult) -> None:
        """A split cell may stop several times; it counts once."""
        before = self._writer.status(cell)
        if before == Status.INFEASIBLE or cell in self._failed:
            return
        self.finished += 1
        if got.status == Status.FAILED:
            self._failed.add(cell)
            self.failures[str(got.reason)] += 1
        if before != Status.DONE:  # failing to add samples does not undo the earlier ones
            self._writer.mark(cell, got.status, got.reason)

    def _record_samples(self, cell: Chunk, samples: range, rates: Array, seconds: float) -> None:
        writer = self._writer
        afresh = np.isnan(writer["sample_rate"][(*cell[1:], slice(0, self._goal))]).all()
        afresh |= self._config.store.per_user and samples.start == 0
        writer["seconds"][cell] = seconds + (
            0 if afresh else np.nan_to_num(writer["seconds"][cell])
        )
        writer["sample_rate"][(*cell[1:], slice(samples.start, samples.stop))] = rates
        self._finish_simulation(cell)

    def _finish_simulation(self, cell: Chunk) -> None:
        """The mean is always taken over the stored samples, however they were split up."""
        rate = self._writer["sample_rate"][(*cell[1:], slice(0, self._goal))].mean()
        if not np.isnan(rate):
            if self._writer.status(cell) == Status.DONE:
                self._writer.reopen(cell)
            self._writer["samples"][cell[1:]] = self._goal
            self._finish(cell, float(rate))

    def _finish(self, cell: Chunk, rate: float) -> None:
        self._writer["rate"][cell] = rate
        self._writer.mark(cell, Status.DONE)
        self.finished += 1
