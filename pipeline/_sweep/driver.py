"""The driver's loop: it keeps the workers fed, records what they return, and shows the progress."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic

from pipeline._axes import REALIZATION, SCHEME
from pipeline._errors import RESUME, RunError
from pipeline._store.staging import has_arrived
from pipeline._store.writer import Writer
from pipeline._study.study import Study
from pipeline._sweep.batching import Batcher
from pipeline._sweep.blocks import Assignment, Block, Outcome, Task
from pipeline._sweep.executor import TASKS_PER_THREAD, Executor, Lost
from pipeline._sweep.gaps import Backlog, Gaps
from pipeline._sweep.interrupts import uninterrupted
from pipeline._sweep.ledger import Ledger
from pipeline._sweep.witnesses import require_the_same_here
from sere._internal import Bar

_log = logging.getLogger("pipeline")
_KILLED = "the worker died every time it ran this cell; it may have run out of memory"
_LOG_SECONDS = 10.0


Update = Callable[[int, float, int], None]
"""Takes the cells finished, the modelled seconds finished, and the number of workers."""


@dataclass
class Summary:
    cells: int = 0
    tasks: int = 0
    compute_seconds: float = 0.0
    failures: dict[str, int] = field(default_factory=dict)


class Driver:
    def __init__(
        self, study: Study, writer: Writer, executor: Executor, total: Backlog, has_state: bool
    ) -> None:
        self._has_state = has_state
        self._writer, self._executor, self._total = writer, executor, total
        self._study, results = study, writer.results
        worker_bytes = executor.worker_bytes()
        self._assignment = Assignment(study.with_setups(None), writer.packer(), worker_bytes)
        steps = (results.layout.steps(path) for path in self._assignment.packer.encodings)
        chunk_rows = max((step[REALIZATION] for step in steps), default=1)
        room = (worker_bytes or math.inf) - executor.peak.bytes
        gaps = Gaps(study, results)
        self._ledger = Ledger(study, writer, gaps)
        self._batcher = Batcher(study, total.seconds, chunk_rows, room)
        self._fresh = self._batcher.blocks(gaps.windows())
        self._again: deque[Block] = deque()
        self._suspects: deque[Block] = deque()
        self._running = 0
        self._alone = False
        self._any_survived = self._in_doubt = False
        self._stages = True
        self._guards = study.config.cell_timeout_s is not None
        self._unrepeated = set(range(len(study.variants)) if study.sources else ())
        self._work = 0.0
        self._summary = Summary()

    def run(self) -> Summary:
        self._executor.start(self._assignment)
        try:
            self._feed()
        finally:
            with uninterrupted():
                self._writer.commit()
        self._summary.cells, self._summary.failures = self._ledger.finished, self._ledger.failures
        return self._summary

    def _feed(self) -> None:
        with progress(self._total, self._executor.waiting) as update:
            while self._submit():
                self._executor.tend()
                finished = self._executor.finished()
                with uninterrupted():
                    for task, outcome in finished:
                        self._accept(task, outcome)
                    if self._writer.is_due() or self._executor.blocks_long:
                        self._writer.commit()
                update(self._ledger.finished, self._work, self._executor.workers())

    def _submit(self) -> bool:
        """Top up the tasks in flight; False once nothing is left."""
        capacity = self._executor.capacity()
        self._batcher.workers = max(1, capacity // TASKS_PER_THREAD)
        if self._in_doubt:  # an empty task shows whether the cells are to blame at all
            if not self._running:
                self._executor.submit(Task(None))
                self._running = 1
            return True
        while self._running < capacity and not (self._alone and self._running):
            block = self._again.popleft() if self._again else next(self._fresh, None)
            if block is None:
                if self._running or not self._suspects:
                    break
                block, self._alone = self._suspects.popleft(), True
            self._executor.submit(self._task(block))
            self._running += 1
            self._summary.tasks += 1
        return self._running > 0

    def _task(self, block: Block) -> Task:
        try:
            setups = self._study.setups_in(block.box[REALIZATION])
        except ValueError as error:  # a file of channels is read as the run goes
            raise RunError(f"{error}. {RESUME}") from None
        scheme = block.box[SCHEME].start if SCHEME in block.box else 0
        repeats = scheme in self._unrepeated
        self._unrepeated.discard(scheme)
        task = Task(block, stages=self._stages, setups=setups, is_guarded=self._guards)
        return task._replace(
            repeats=repeats,
            earlier=self._ledger.earlier(block),
            finished=self._ledger.lacking_only_metrics(block),
            fingerprints=self._ledger.fingerprints(block),
        )

    def _accept(self, task: Task, outcome: Outcome | Lost | None) -> None:
        block = task.block
        self._running -= 1
        if isinstance(outcome, Lost) and block is None:
            raise RunError(
                "workers die before they compute anything; they may need more memory "
                f"(cluster.memory). {RESUME}"
            )
        self._any_survived |= not isinstance(outcome, Lost)
        self._in_doubt = not self._any_survived
        if block is None or outcome is None:
            return
        if isinstance(outcome, Lost) and not task.is_guarded:
            self._guard_from_now_on()
            self._again.append(block)
            return
        if isinstance(outcome, Lost):
            # Dask blames every task that a dying worker held, so only one run alone is guilty.
            if not self._alone:
                self._narrow_down(block)
                return
            outcome = Outcome.failed(block, _KILLED)
        elif not self._has_arrived(outcome):
            self._again.append(block)
            return
        if self._has_state and (task.is_guarded or type(self._executor) is not Executor):
            self._compare_with_this_program(task, block, outcome)
        self._again.extend(self._ledger.record(block, outcome))
        self._batcher.observe(block, outcome.seconds)
        self._summary.compute_seconds += outcome.seconds
        self._work += block.seconds

    def _compare_with_this_program(self, task: Task, block: Block, outcome: Outcome) -> None:
        first = block.box[REALIZATION].start
        for witness in outcome.witnesses:
            study = self._study.variant(block.box).with_setups(task.setups, first)
            require_the_same_here(study, witness)

    def _has_arrived(self, outcome: Outcome) -> bool:
        staged = [file for packed in outcome.rows.values() for file in packed.staged()]
        if not staged or has_arrived(self._writer.results.folder, staged[-1]):
            return True
        if self._stages:
            _log.warning("What a worker wrote cannot be read here; workers now send their chunks")
        self._stages = False
        return False

    def _guard_from_now_on(self) -> None:
        if not self._guards:
            _log.warning("Workers keep dying on one task; cells now run in child processes")
        self._guards = True

    def _narrow_down(self, block: Block) -> None:
        _log.warning("Workers keep dying on one task; running its cells separately")
        if parts := self._batcher.smaller(block):
            self._again.extend(parts)
        else:
            self._suspects.extend(self._batcher.by_method(block))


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
