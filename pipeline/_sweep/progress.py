"""A progress bar on a terminal or in a notebook, and plain log lines elsewhere."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic

from pipeline._sweep.gaps import Backlog
from sere._internal import Bar

_LOG_SECONDS = 10.0
_log = logging.getLogger("pipeline")

Update = Callable[[int, float, int], None]
"""Takes the cells finished, the modelled seconds finished, and the number of workers."""


class _Clock:
    """Time left, from the pace since the first result, which leaves out the start-up."""

    def __init__(self, total: Backlog, waiting: Callable[[], str]) -> None:
        self._total, self._waiting = total, waiting
        self._first: tuple[float, float] | None = None

    def describe(self, cells: int, work: float, workers: int) -> str:
        text = f"{cells:,} of {self._total.cells:,} cells"
        if cells >= self._total.cells:
            return text
        if not workers:
            why = self._waiting()
            return f"{text}, waiting for workers" + (f" ({why})" if why else "")
        if self._first is None or work <= self._first[1]:
            self._first = self._first or ((monotonic(), work) if work else None)
            return text if work else f"{text}, starting (a machine's first run compiles kernels)"
        pace = (monotonic() - self._first[0]) / (work - self._first[1])
        return f"{text}, {timedelta(seconds=round(max(self._total.seconds - work, 0) * pace))} left"


@contextmanager
def progress(total: Backlog, waiting: Callable[[], str]) -> Iterator[Update]:
    """`waiting` says why there are no workers."""
    clock, due = _Clock(total, waiting), monotonic() + _LOG_SECONDS

    def log(cells: int, work: float, workers: int) -> None:
        nonlocal due
        text = clock.describe(cells, work, workers)
        if monotonic() >= due:
            _log.info("%s", text)
            due = monotonic() + _LOG_SECONDS

    if not Bar.can_be_seen():
        yield log
        return
    with Bar.shown(clock.describe(0, 0, 1)) as show:
        yield lambda cells, work, workers: show(
            1.0 if cells >= total.cells else work / (total.seconds or 1),
            clock.describe(cells, work, workers),
        )
