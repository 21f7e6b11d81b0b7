"""The loop that keeps workers fed and puts their results in the store."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from pipeline._errors import RESUME, RunError
from pipeline._store.changing.writer import Writer
from pipeline._store.format.layout import Status
from pipeline._study.study import Study
from pipeline._sweep.backlog import Backlog
from pipeline._sweep.batching import Batcher, Task, task_seconds
from pipeline._sweep.executor import TASKS_PER_THREAD, Executor
from pipeline._sweep.interrupts import uninterrupted
from pipeline._sweep.jobs import JobResult
from pipeline._sweep.ledger import Ledger
from pipeline._sweep.progress import progress

_log = logging.getLogger("pipeline")
_EMPTY = Task([], 0.0)
_KILLED = "the worker died every time it ran this cell; it may have run out of memory"


@dataclass
class Summary:
    cells: int = 0
    tasks: int = 0
    compute_seconds: float = 0.0
    failures: dict[str, int] = field(default_factory=dict)


class Driver:
    def __init__(self, study: Study, writer: Writer, executor: Executor, total: Backlog) -> None:
        self._writer, self._executor, self._total = writer, executor, total
        self._ledger, self._batcher = Ledger(study, writer), Batcher(study)
        self._again: deque[Task] = deque()
        self._suspects: deque[Task] = deque()
        self._running = 0
        self._alone = False
        self._any_survived = self._in_doubt = False
        self._work = 0.0
        self._summary = Summary()

    def run(self) -> Summary:
        fresh = self._batcher.tasks(self._ledger.missing())
        try:
            with progress(self._total) as update:
                while self._submit(fresh):
                    self._executor.tend()
                    finished = self._executor.finished()
                    with uninterrupted():
                        for task, results in finished:
                            self._accept(task, results)
                        if self._writer.is_due() or self._executor.blocks_long:
                            self._writer.flush()
                    update(self._ledger.finished, self._work, self._executor.workers())
        finally:
            with uninterrupted():
                self._writer.flush()
        self._summary.cells, self._summary.failures = self._ledger.finished, self._ledger.failures
        return self._summary

    def _submit(self, fresh: Iterator[Task]) -> bool:
        """Top up the tasks in flight; False once nothing is left."""
        capacity = self._executor.capacity()
        workers = max(1, capacity // TASKS_PER_THREAD)
        self._batcher.task_seconds = task_seconds(self._total.seconds - self._work, workers)
        if self._in_doubt:  # an empty task shows whether the cells are to blame at all
            if not self._running:
                self._executor.submit(_EMPTY)
                self._running = 1
            return True
        while self._running < capacity and not (self._alone and self._running):
            task = self._again.popleft() if self._again else next(fresh, None)
            if task is None:
                if self._running or not self._suspects:
                    break
                task, self._alone = self._suspects.popleft(), True
            self._executor.submit(task)
            self._running += 1
            self._summary.tasks += 1
        return self._running > 0

    def _accept(self, task: Task, results: list[JobResult] | None) -> None:
        self._running -= 1
        if results is None and task is _EMPTY:
            raise RunError(
                "workers die before they compute anything; they may need more memory "
                f"(cluster.memory). {RESUME}"
            )
        self._any_survived |= results is not None
        self._in_doubt = not self._any_survived
        if results is None:
            # Dask blames every task that a dying worker held, so only one run alone is guilty.
            if not self._alone:
                self._narrow_down(task)
                return
            results = [JobResult.stopped(job, Status.FAILED, _KILLED) for job in task.jobs]
        for job, result in zip(task.jobs, results, strict=True):
            self._ledger.record(job, result)
        seconds = sum(result.seconds for result in results)
        self._batcher.observe(task.seconds, seconds)
        self._summary.compute_seconds += seconds
        self._work += task.seconds

    def _narrow_down(self, task: Task) -> None:
        _log.warning("Workers keep dying on one task; running its cells separately")
        if len(task.jobs) > 1:
            self._again.extend(map(self._batcher.task, task.jobs))
        else:
            self._suspects.extend(map(self._batcher.task, task.jobs[0].by_method()))
