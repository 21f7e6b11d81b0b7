"""Where a worker rates its networks: in its own process, or in a child that may crash or hang."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from time import monotonic

from pipeline._errors import RunError
from pipeline._guard import EndedError, Guard
from pipeline._store.layout import Status
from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment, Opened
from pipeline._sweep.rating import Job, Ratings, rate
from pipeline._sweep.warm_up import kernels_of, warm_up
from sere._internal import clock, single_threaded_blas

_STALE = (
    "a worker has another version of {} than this run started with; after editing a function, "
    "reload its module, and restart workers that have imported it"
)
_thread = threading.local()


class Rater:
    """In this process."""

    def __init__(self, study: Study) -> None:
        self.whole, self._study, self._kernels = study, study, kernels_of(study)
        # Processor time would miss a function that waits, as for a solver's process.
        self.clock: Callable[[], float] = monotonic if study.sources else clock

    def prepare(self) -> None:
        """Before each task."""
        for kernels in self._kernels:
            warm_up(kernels)

    def use(self, study: Study) -> None:
        """The variant that a task rates, with its setups."""
        self._study = study

    def rate(self, job: Job) -> Ratings:
        stale, at_import = self._imports
        if stale:
            return job.stopped(Status.FAILED, _STALE.format(stale[0]))
        ratings = rate(self._study, job)
        return ratings._replace(opened=ratings.opened + at_import) if at_import else ratings

    @cached_property
    def _imports(self) -> tuple[list[str], Opened]:
        """The functions of which this process has another version, and what their imports read."""
        stale, opened = [], dict[str, str]()
        for name, source in self.whole.sources.items():
            is_same, files = source.imported_here()
            stale += [] if is_same else [name]
            opened |= files
        return stale, tuple((path, digest, None) for path, digest in opened.items())

    def close(self) -> None:
        pass


class GuardedRater(Rater):
    """In a child process. If that ends, the network's cells are rated again one by one."""

    def __init__(self, study: Study, worker_bytes: float | None = None) -> None:
        super().__init__(study)
        self.guard, self._seconds = Guard(worker_bytes), study.config.cell_timeout_s
        self._one_by_one, self.clock = False, monotonic

    @classmethod
    def of_this_thread(cls, assignment: Assignment) -> "GuardedRater":
        """A run keeps its child, which takes a second or two to start."""
        rater: GuardedRater | None = getattr(_thread, "rater", None)
        if rater is None or rater.whole is not assignment.study:
            cls.dismiss()
            rater = _thread.rater = cls(assignment.study, assignment.worker_bytes)
        return rater

    @staticmethod
    def dismiss() -> None:
        if rater := vars(_thread).pop("rater", None):
            rater.close()

    def close(self) -> None:
        self.guard.close()

    def prepare(self) -> None:
        with suppress(EndedError):  # it leaves when it has been idle for long
            if self.guard.has_child:
                self.guard.call(_prepare_child, None, seconds=None)
        try:
            if not self.guard.has_child:
                self.guard.call(_prepare_child, self.whole, seconds=None)
        except EndedError as error:
            raise RunError(f"before any cell was rated, a child process {error}") from None

    def use(self, study: Study) -> None:
        self._study = study
        if self.guard.has_child:
            self.guard.call(_use_in_child, study, seconds=None)

    def rate(self, job: Job) -> Ratings:
        singles = list(map(job.alone, job.cells)) or [job]
        if len(singles) > 1 and not self._one_by_one:
            try:
                return self._in_child(job)
            except EndedError as error:
                # The limit is for one cell, so all of a network's together may pass it each time.
                self._one_by_one = error.timed_out
        found = Ratings({}, [])
        for single in singles:
            try:
                rows, cells, opened = self._in_child(single)
            except EndedError as error:
                rows, cells, opened = single.stopped(Status.FAILED, f"the cell {error}")
            found = Ratings(found.rows | rows, found.cells + cells, found.opened + opened)
        return found

    def _in_child(self, job: Job) -> Ratings:
        if not self.guard.has_child:
            self.prepare()
            self.use(self._study)
        ratings: Ratings = self.guard.call(_rate_in_child, job, seconds=self._seconds)
        return ratings


def _prepare_child(study: Study | None) -> None:
    if study is not None:
        _thread.rater = Rater(study)
    _thread.rater.prepare()


def _use_in_child(study: Study) -> None:
    _thread.rater.use(study)


def _rate_in_child(job: Job) -> Ratings:
    with single_threaded_blas():
        ratings: Ratings = _thread.rater.rate(job)
    return ratings
