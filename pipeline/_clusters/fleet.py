"""Keeping batch jobs in the queue until the work is done.

Dask's adaptive scaling does not replace a job of several processes, and sees none that dies before
its workers connect, so the queue itself is asked.
"""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import monotonic

from pipeline._clusters.queues import BatchQueue, Job, QueueError, State
from pipeline._errors import RESUME, RunError

MOST_FAILURES = 3
_SHORTEST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 1.0, 30.0
_MOST_SILENT_SECONDS = 900.0
_SUBMIT_SECONDS = 2.0
# Slurm 23.11 without accounting shows InvalidAccount for up to 30 s, and then starts the job.
_LASTING_SECONDS = 120.0
_RETRY_SECONDS, _FIRST_PAUSE_SECONDS, _MOST_DOUBLINGS = 5.0, 30.0, 4
_LOG_LINES, _LOG_BYTES = 15, 4000
_log = logging.getLogger("pipeline")


@dataclass
class _Place:
    """A slot for one of the wanted jobs. When that job ends, its replacement takes the slot."""

    job: Job | None = None
    failures: int = 0
    """Jobs that ended here since any task finished."""


class Fleet:
    def __init__(self, queue: BatchQueue, script: Callable[[str], str], logs: Path) -> None:
        """`script` gives the job script for workers of a given name."""
        self._queue, self._script, self._logs = queue, script, logs
        self._places = [_Place()]
        self._submitted = 0
        self._due, self._changed, self._answered = 0.0, monotonic(), monotonic()
        self._rejections, self._retry_at, self._rejected_for = 0, 0.0, ""
        self._reasons: set[str] = set()
        self._hopeless_since: dict[tuple[Job, str | None], float] = {}
        self._lasting: set[str | None] = set()
        """The reasons that have been seen to last, since any task finished."""
        self._explain: Callable[[], str] = str
        self.waiting = ""
        """Why jobs are pending, in the queue's words."""

    def start(self) -> None:
        """Submit the first job; a rejection raises `QueueError`."""
        self._submit(self._places[0])

    def stop(self) -> None:
        self._queue.cancel(self._jobs())

    def note_progress(self) -> None:
        self._lasting.clear()
        for place in self._places:
            place.failures = 0

    def note_change(self) -> None:
        """Look often for a while, as after workers have come or gone."""
        self._changed = monotonic()
        self._due = min(self._due, self._changed + _SHORTEST_POLL_SECONDS)

    def tend(self, wanted: int) -> None:
        """Replace the jobs that have ended. Raises `RunError` once all keep failing."""
        if monotonic() < self._due:
            return
        self._places += [_Place() for _ in range(wanted - len(self._places))]
        self._look()
        hopeful = [place for place in self._places[:wanted] if place.failures < MOST_FAILURES]
        if not hopeful and not self._jobs():
            self._give_up()
        start, lacking = monotonic(), max(wanted - len(self._jobs()), 0)
        for place in [place for place in hopeful if not place.job][:lacking]:
            if not self._retry_at <= monotonic() <= start + _SUBMIT_SECONDS:
                break
            try:
                self._submit(place)
            except QueueError as error:
                self._back_off(error)
        quiet = (monotonic() - self._changed) / 5  # the controller is shared, so ask sparingly
        self._due = monotonic() + min(max(quiet, _SHORTEST_POLL_SECONDS), _LONGEST_POLL_SECONDS)

    def _give_up(self) -> None:
        raise RunError(
            f"batch jobs failed {MOST_FAILURES} times in a row with no task finished. "
            f"{self._explain()}\n{RESUME}"
        )

    def _jobs(self) -> list[Job]:
        return [place.job for place in self._places if place.job]

    def _submit(self, place: _Place) -> None:
        self._submitted += 1
        place.job = self._queue.submit(self._script(f"sere-{self._submitted}"))
        self._rejections = 0
        self.note_change()

    def _back_off(self, error: QueueError) -> None:
        """Delay all submissions, since the queue would refuse the next job for the same reason."""
        self._rejections += 1
        if jobs := len(self._jobs()):
            outlook, pause = f"going on with {jobs:,}", _FIRST_PAUSE_SECONDS
        elif error.is_at_limit:
            outlook, pause = "waiting for other jobs of yours to end", _FIRST_PAUSE_SECONDS
            self.waiting = "the queue takes no further job"
        else:
            outlook, pause = "trying again", _RETRY_SECONDS
            self._explain = partial("The queue rejected the last one: {}".format, error)
            if self._rejections >= MOST_FAILURES:
                self._give_up()
        pause *= 2 ** min(self._rejections - 1, _MOST_DOUBLINGS)
        self._retry_at = monotonic() + pause
        if str(error) != self._rejected_for:
            _log.warning("The queue rejected a batch job; %s. It said: %s", outlook, error)
            self._rejected_for = str(error)

    def _look(self) -> None:
        if not (jobs := self._jobs()):
            return
        try:
            alive = self._queue.alive(jobs)
        except QueueError as error:  # a busy controller often fails to answer
            if monotonic() > self._answered + _MOST_SILENT_SECONDS:
                raise RunError(f"the queue has stopped answering: {error}. {RESUME}") from None
            return
        self._answered = monotonic()
        stuck = self._never_starting(alive)
        gone = [job for job in jobs if job not in alive or job in stuck]
        # Also jobs that the queue no longer lists, in case they still exist.
        self._queue.cancel(gone)
        for place in self._places:
            if (job := place.job) and job in gone:
                self._vacate(place, job, alive.pop(job, None))
        self._report(Counter(state.waits_for for state in alive.values() if state.waits_for))

    def _never_starting(self, alive: dict[Job, State]) -> list[Job]:
        """Those with a hopeless reason, once that reason has lasted for any of them."""
        now, earlier = monotonic(), self._hopeless_since
        waiting = [(job, state.waits_for) for job, state in alive.items() if state.is_hopeless]
        self._hopeless_since = {wait: earlier.get(wait, now) for wait in waiting}
        for (_, reason), since in self._hopeless_since.items():
            if now >= since + _LASTING_SECONDS:
                self._lasting.add(reason)
        return [job for job, reason in waiting if reason in self._lasting]

    def _vacate(self, place: _Place, job: Job, hopeless: State | None) -> None:
        place.job, place.failures = None, place.failures + 1
        self._rejections, self._retry_at = 0, 0.0  # there is room again
        if hopeless:
            why = f"The queue would never start job {job.number}: {hopeless.waits_for}"
            _log.warning("%s", why)
            self._explain = lambda: why
        else:
            _log.info("Batch job %s has ended", job.number)
            self._explain = lambda: self._end_of_log(job.number)  # a log may arrive late

    def _report(self, reasons: Counter[str]) -> None:
        del reasons["None"]  # Slurm has not looked at the job yet
        self.waiting = "; ".join(f"{n:,} pending: {why}" for why, n in reasons.most_common(3))
        if reasons.keys() - self._reasons:
            _log.info("Batch jobs: %s", self.waiting)
        self._reasons |= reasons.keys()

    def _end_of_log(self, job: str) -> str:
        names = (f"sere-{job}.err", f"{job}.*ER", f"sere.e{job}", f"sere-{job}.out", f"{job}.*OU")
        for path in (path for name in names for path in self._logs.glob(name)):
            with suppress(OSError), path.open("rb") as file:
                file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
                if lines := file.read().decode(errors="replace").splitlines()[-_LOG_LINES:]:
                    return f"The end of {path}:" + "".join(f"\n  {line}" for line in lines)
        return f"Job {job} left no log in {self._logs}; can the compute nodes write there?"
