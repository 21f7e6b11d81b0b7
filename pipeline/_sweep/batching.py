"""Shaping jobs into tasks of about equal length: cheap ones batched, costly ones split."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from pipeline._config.schema import MONTE_CARLO, OPTIMIZED
from pipeline._study.study import Study
from pipeline._sweep.costs import Costs
from pipeline._sweep.jobs import Job

_MOST_RESULT_BYTES = 2**23
_MOST_SETUP_SHARE = 0.05


def task_seconds(seconds_left: float, workers: int) -> float:
    """Long enough that one driver feeds all workers, short enough that they end together."""
    return min(max(seconds_left / (10 * workers), 0.1), max(1.0, workers / 50))


class Task(NamedTuple):
    jobs: list[Job]
    seconds: float
    """By the cost model."""


class Batcher:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._costs_of_shape = lru_cache(64)(lambda *pairs: Costs(study, study.values(dict(pairs))))
        self._predicted = self._measured = 0.05
        self.task_seconds = 0.5

    def _costs(self, job: Job) -> Costs:
        return self._costs_of_shape(*((dim, job.network[dim]) for dim in self._study.shape_dims))

    def observe(self, predicted: float, measured: float) -> None:
        """Recent tasks weigh most, since the model's error changes along the grid."""
        self._predicted = 0.8 * self._predicted + predicted
        self._measured = 0.8 * self._measured + measured

    def _budget(self) -> float:
        return self.task_seconds * min(self._predicted / self._measured, 10.0)

    def _setup(self, job: Job, costs: Costs) -> float:
        settings = self._study.settings
        optimized = {one for _, one in job.cells() if settings[one]["precoder"] == OPTIMIZED}
        return float(costs.network + len(optimized) * costs.optimize)

    def task(self, job: Job) -> Task:
        costs = self._costs(job)
        cells = (
            costs.cell(method, len(job.samples), len(job.simulations)) for method, _ in job.cells()
        )
        return Task([job], self._setup(job, costs) + float(sum(cells)))

    def _pieces(self, job: Job) -> Iterator[Task]:
        whole, costs = self.task(job), self._costs(job)
        # Per-user means are kept as running sums, which one task must add in order.
        if (
            not job.simulations
            or self._study.config.store.per_user
            or self._study.runs_whole(job.simulations[0])
        ):
            yield whole
            return
        setup = self._setup(job, costs) + costs.cell(MONTE_CARLO, 0, 1)
        longest = max(1.5 * self._budget(), setup / _MOST_SETUP_SHARE)
        count = max(1, min(len(job.samples), round(whole.seconds / longest)))
        for piece in range(count):
            samples = job.samples[
                len(job.samples) * piece // count : len(job.samples) * (piece + 1) // count
            ]
            yield self.task(job._replace(samples=samples, estimates=() if piece else job.estimates))

    def tasks(self, jobs: Iterable[Job]) -> Iterator[Task]:
        batch: list[Job] = []
        seconds = size = 0.0
        for piece in (piece for job in jobs for piece in self._pieces(job)):
            batch += piece.jobs
            seconds += piece.seconds
            size += self._costs(batch[-1]).result_bytes()
            if seconds >= self._budget() or size >= _MOST_RESULT_BYTES:
                yield Task(batch, seconds)
                batch, seconds, size = [], 0.0, 0.0
        if batch:
            yield Task(batch, seconds)
