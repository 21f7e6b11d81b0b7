"""What the driver needs of a cluster, and the plain loop that needs none."""

import math
import runpy
from contextlib import ExitStack
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment, Outcome, Task
from pipeline._sweep.compute import compute
from pipeline._sweep.raters import GuardedRater
from pipeline._sweep.trial import Peak, peak_for_a_run

_LONG_SECONDS = 1.0
TASKS_PER_THREAD = 3  # one running, one queued, and one whose result is on its way


class Lost:
    """The result of a task on which workers kept dying."""


Finished = list[tuple[Task, Outcome | Lost | None]]


class Executor:
    """Runs tasks in this process. Making one starts nothing; `stack` undoes what starts later."""

    blocks_long = False
    """Whether the driver should save now, because the next wait may keep it from doing so."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.stack = ExitStack()
        self._waiting: list[Task] = []

    @cached_property
    def peak(self) -> Peak:
        """Raises `InputError` if a cell passes one of the library's limits of size."""
        return peak_for_a_run(self.study, self.usual_bytes(), self.most_bytes())

    def most_bytes(self) -> float:
        """What a task could be given."""
        return self.worker_bytes() or math.inf

    def usual_bytes(self) -> float:
        """What it gets if it is known to be small."""
        return self.most_bytes()

    def require_fit(self) -> None:
        self.peak.require_fit(self.worker_bytes())

    def connect(self) -> None:
        """Reach a cluster that exists already."""

    def start(self, assignment: Assignment) -> None:
        """Called only when there is work."""
        self._assignment = assignment
        self.stack.callback(GuardedRater.dismiss)

    def tend(self) -> None:
        """Look after the cluster, between waits."""

    def worker_bytes(self) -> float | None:
        """What one task may take."""
        return machine_bytes()

    def workers(self) -> int:
        return 1

    def waiting(self) -> str:
        """Why workers are lacking, if that is known."""
        return ""

    def capacity(self) -> int:
        """How many tasks to keep in flight."""
        return 1

    def submit(self, task: Task) -> None:
        self._waiting.append(task)

    def finished(self) -> Finished:
        """Wait a moment at most."""
        task = self._waiting.pop()
        outcome = compute(self._assignment, task)
        self.blocks_long = outcome is not None and outcome.seconds > _LONG_SECONDS
        return [(task, outcome)]


def usable_bytes(limit: float) -> float:
    """Dask pauses a worker at 80% of its limit and kills it at 95%, unless configured lower."""
    import dask

    shares = (
        dask.config.get(f"distributed.worker.memory.{key}", 0) for key in ("pause", "terminate")
    )
    return limit * min(0.8, *(share or 1 for share in shares))


@cache
def machine_bytes() -> float:
    """What this process may use, which a container or a batch job may have capped."""
    package = find_spec("distributed")
    assert package
    assert package.origin
    # Its module alone, since importing all of `distributed` is a tenth of a small serial run.
    return float(runpy.run_path(str(Path(package.origin).with_name("system.py")))["MEMORY_LIMIT"])
