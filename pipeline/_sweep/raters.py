"""Where a worker rates its networks, with kernels that one worker compiles for all.

That is its own process, or a child that may crash or hang.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from time import monotonic

import filelock

from pipeline import _flock
from pipeline._errors import RunError
from pipeline._guard import EndedError, Guard
from pipeline._store.layout import Status
from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment, Opened
from pipeline._sweep.rating import Job, Ratings, rate
from sere._internal import Kernels, clock, compiled_mark, single_threaded_blas

_STALE = (
    "a worker has another version of {} than this run started with; after editing a function, "
    "reload its module, and restart workers that have imported it"
)
_thread = threading.local()
PATIENCE_SECONDS, _MOST_WAITS = 30.0, 10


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


def kernels_of(study: Study) -> list[Kernels]:
    return list(dict.fromkeys(map(_kernels_of_a_scheme, study.variants)))


def _kernels_of_a_scheme(study: Study) -> Kernels:
    return Kernels.of(
        study.config.methods,
        [model for model in study.models if model],
        is_general=study.is_general,
        channel=study.channels[-1] if study.has_matrices else {},
        antennas=study.most_antennas(),
        has_the_papers_gains=study.has_the_papers_gains,
        searches=study.searches,
    )


def is_compiled(study: Study) -> bool:
    return all(compiled_mark(kernels).exists() for kernels in kernels_of(study))


@cache
def warm_up(kernels: Kernels) -> None:
    """The first worker compiles while all that share its cache wait; then they load at once.

    Without a lock each compiles for itself, which the cache allows.
    """
    compiled = compiled_mark(kernels)
    if not os.path.exists(compiled):
        with _turn(compiled):
            if not os.path.exists(compiled):
                kernels.compile()
                with suppress(OSError):  # the cache may be another user's
                    compiled.touch()
                return
    kernels.compile()


@contextmanager
def _turn(compiled: Path) -> Iterator[None]:
    """Waits only while the holder adds to the cache, since it may be frozen or on a dead node."""
    path, lock = compiled.with_name(f"{compiled.name.partition('.')[0]}.lock"), None
    with suppress(OSError):  # the lock may be another user's
        for _ in range(_MOST_WAITS):
            before = path.parent.stat().st_mtime_ns
            with suppress(filelock.Timeout):
                lock = _flock.acquire(path, PATIENCE_SECONDS)
                break
            if path.parent.stat().st_mtime_ns == before:
                break
    try:
        yield
    finally:
        if lock:
            lock.release()
