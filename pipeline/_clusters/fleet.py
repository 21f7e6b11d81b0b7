"""Keeping batch jobs in the queue until the work is done.

Dask's adaptive scaling does not replace a job of several processes, and sees none that dies before
its workers connect, so the queue itself is asked.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from pipeline._clusters.queues import BatchQueue, QueueError
from pipeline._errors import RESUME, RunError

MOST_FAILURES = 3
_SHORTEST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 1.0, 30.0
_MOST_SILENT_SECONDS = 900.0
_SUBMIT_SECONDS = 2.0
_LOG_LINES, _LOG_BYTES = 15, 4000
_log = logging.getLogger("pipeline")


@dataclass
class _Place:
    """One of the wanted jobs, and its successors."""

    job: str | None = None
    failures: int = 0
    """Jobs that ended or were rejected here since any task finished."""
    retry_at: float = 0.0


class Fleet:
    def __init__(self, queue: BatchQueue, script: Callable[[str], str], logs: Path) -> None:
        """`script` gives the job script for workers of a given name."""
        self._queue, self._script, self._logs = queue, script, logs
        self._places = [_Place()]
        self._submitted = 0
        self._due, self._changed, self._answered = 0.0, monotonic(), monotonic()
        self._explain: Callable[[], str] = str

    def start(self) -> None:
        """Submit the first job; a rejection raises `QueueError`."""
        self._submit(self._places[0])

    def stop(self) -> None:
        self._queue.cancel(self._jobs())

    def note_progress(self) -> None:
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
        self._notice_ended()
        hopeful = [place for place in self._places[:wanted] if place.failures < MOST_FAILURES]
        if not hopeful and not self._jobs():
            raise RunError(
                f"batch jobs failed {MOST_FAILURES} times in a row with no task finished. "
                f"{self._explain()}\n{RESUME}"
            )
        start = monotonic()
        for place in [place for place in hopeful if not place.job and place.retry_at <= start]:
            if len(self._jobs()) >= wanted or monotonic() > start + _SUBMIT_SECONDS:
                break
            try:
                self._submit(place)
            except QueueError as error:
                self._fail(place, f"The queue rejected the last one: {error}")
                place.retry_at = monotonic() + (60 if self._jobs() else 5) * place.failures
        quiet = (monotonic() - self._changed) / 5  # the controller is shared, so ask sparingly
        self._due = monotonic() + min(max(quiet, _SHORTEST_POLL_SECONDS), _LONGEST_POLL_SECONDS)

    def _jobs(self) -> list[str]:
        return [place.job for place in self._places if place.job]

    def _submit(self, place: _Place) -> None:
        self._submitted += 1
        place.job = self._queue.submit(self._script(f"sere-{self._submitted}"))
        self.note_change()

    def _notice_ended(self) -> None:
        jobs = self._jobs()
        try:
            alive = self._queue.alive(jobs) if jobs else {}
        except QueueError as error:  # a busy controller often fails to answer
            if monotonic() > self._answered + _MOST_SILENT_SECONDS:
                raise RunError(f"the queue has stopped answering: {error}. {RESUME}") from None
            return
        self._answered = monotonic()
        for place in self._places:
            if (job := place.job) and job not in alive:
                _log.info("Batch job %s has ended", job)
                self._fail(place, "", ended=job)
            elif job and alive[job]:
                self._queue.cancel([job])
                self._fail(place, f"The queue would never start job {job}: {alive[job]}")

    def _fail(self, place: _Place, why: str, ended: str | None = None) -> None:
        if why:
            _log.warning("%s", why)
        place.job, place.failures = None, place.failures + 1
        self._explain = lambda: self._end_of_log(ended) if ended else why  # a log may arrive late

    def _end_of_log(self, job: str) -> str:
        names = (f"sere-{job}.err", f"{job}.*ER", f"sere.e{job}", f"sere-{job}.out", f"{job}.*OU")
        for path in (path for name in names for path in self._logs.glob(name)):
            with suppress(OSError), path.open("rb") as file:
                file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
                if lines := file.read().decode(errors="replace").splitlines()[-_LOG_LINES:]:
                    return f"The end of {path}:" + "".join(f"\n  {line}" for line in lines)
        return f"Job {job} left no log in {self._logs}; can the compute nodes write there?"
