"""Tasks on a Dask client: the caller's own, or that of a scheduler that runs already."""

import asyncio
import json
import logging
import pickle
import queue
import uuid
from collections import deque
from collections.abc import Callable
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from pipeline._clusters import entry
from pipeline._config.schema import Remote
from pipeline._errors import InputError, RunError
from pipeline._sources import RELEASE, importing
from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment, Task
from pipeline._sweep.compute import compute
from pipeline._sweep.executor import TASKS_PER_THREAD, Executor, Finished, Lost, usable_bytes

NO_WEB_PAGES: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
"""Dask opens its HTTP ports even without a dashboard, and would show logs and tasks to anybody."""

_WAIT_SECONDS = 0.25
_CENSUS_SECONDS = 2.0
_MOST_FETCHED_BYTES, _MOST_FETCHES = 2**27, 200
_assignments: dict[str, Assignment] = {}
PATIENCE_SECONDS = 10
_MOST_FILE_BYTES = 2**20


def release() -> str:
    """Drivers of other releases ask for this by name."""
    return RELEASE


def work(token: str, assignment: bytes, task: bytes) -> bytes:
    try:
        return _work(token, assignment, task)
    except (SystemExit, KeyboardInterrupt):  # from the user's code; Dask would close for good
        return pickle.dumps(Lost())


def _work(token: str, assignment: bytes, task: bytes) -> bytes:
    if (loaded := _assignments.get(token)) is None:
        _assignments.clear()
        with importing():
            loaded = _assignments[token] = pickle.loads(assignment)
    return pickle.dumps(compute(loaded, pickle.loads(task)), protocol=5)


def _stopped(error: BaseException) -> RunError:
    return RunError(f"the cluster stopped working: {type(error).__name__}: {error}")


class ClientExecutor(Executor):
    def __init__(self, study: Study, client: Client | None = None) -> None:
        super().__init__(study)
        self.client: Any = client
        self._token = uuid.uuid4().hex
        self._tasks: dict[Future[Any], Task] = {}
        self._done: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()
        self._ready: deque[Future[Any]] = deque()
        self._fetching, self._most_fetches = 0, 2
        self._fault: Exception | None = None
        self._threads, self._census_due, self._submitted = 0, 0.0, 0

    def connect(self) -> None:
        if not isinstance(self.client, Client) or self.client.status != "running":
            raise InputError(f"client must be a running distributed.Client, not {self.client!r}")
        for found in self.client.run(*entry.call(), on_error="ignore").values():
            if found:
                raise entry.mismatch(found)

    def start(self, assignment: Assignment) -> None:
        # A task's result, not scattered data: Dask can make it again if its worker dies.
        key = f"sere-study-{self._token}"
        self._study = self.client.submit(bytes, cloudpickle.dumps(assignment), key=key)
        self.stack.callback(self._cancel)

    def _cancel(self) -> None:
        for future in (*self._tasks, self._study):
            future.release()

    def worker_bytes(self) -> float | None:
        if self.client is None:
            return None
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
        return usable_bytes(min(limits)) if limits else None

    def in_flight(self) -> int:
        return len(self._tasks)

    def workers(self) -> int:
        if monotonic() >= self._census_due:
            self._threads = sum(self._ask(self.client.nthreads).values())
            self._census_due = monotonic() + _CENSUS_SECONDS
        return self._threads

    def capacity(self) -> int:
        return TASKS_PER_THREAD * max(1, self.workers())

    def _ask(self, call: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return call(*arguments, **keywords)
        except Exception as error:  # a lost scheduler shows as many kinds, by where it struck
            raise _stopped(error) from None

    def submit(self, task: Task) -> None:
        self._submitted += 1
        call = entry.call(self._token, self._study, pickle.dumps(task))
        key = f"sere-{self._token}-{self._submitted}"
        future = self._ask(
            self.client.submit,
            *call,
            key=key,
            retries=2,
            priority=-self._submitted,
        )
        self._tasks[future] = task
        future.add_done_callback(self._note_ready)

    def _note_ready(self, future: "Future[Any]") -> None:
        self._ready.append(future)
        self.client.loop.add_callback(self._fetch_more)

    def _fetch_more(self, taken: int = 0) -> None:
        """In the client's loop. Results wait on their workers until the driver has room."""
        self._fetching -= taken
        while self._ready and self._fetching < self._most_fetches:
            self._fetching += 1
            self.client.loop.add_callback(self._fetch, self._ready.popleft())

    async def _fetch(self, future: "Future[Any]") -> None:
        """In the client's loop: a result lost with its worker may take hours to come again."""
        try:
            outcome = await self.client.gather(future, direct=False, asynchronous=True)
        except KilledWorker:
            outcome = Lost()
        except (Exception, asyncio.CancelledError) as error:
            outcome = error
        self._done.put((future, outcome))

    def finished(self) -> Finished:
        if self._fault is not None:
            raise self._fault
        try:
            arrived = [self._done.get(timeout=_WAIT_SECONDS)]
        except queue.Empty:
            return []
        while not self._done.empty():
            arrived.append(self._done.get())
        if sizes := [len(outcome) for _, outcome in arrived if isinstance(outcome, bytes)]:
            self._most_fetches = min(max(_MOST_FETCHED_BYTES // max(sizes), 2), _MOST_FETCHES)
        self.client.loop.add_callback(self._fetch_more, len(arrived))
        finished: Finished = []
        for future, outcome in arrived:
            if isinstance(outcome, str | BaseException):  # raised once these results are recorded
                self._fault = (
                    entry.mismatch(outcome) if isinstance(outcome, str) else _stopped(outcome)
                )
                continue
            found = outcome if isinstance(outcome, Lost) else pickle.loads(outcome)
            finished.append((self._tasks.pop(future), found))
            future.release()
        return finished

    def quieten(self) -> None:
        """For clusters of our own: the driver reports faults itself, once."""
        logger = logging.getLogger("distributed")
        self.stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)


def dashboard_address(setting: str | None) -> str:
    """Dask always opens this port, so it is on loopback unless a host is named."""
    host, _, port = (setting or "0").rpartition(":")
    return f"{host or '127.0.0.1'}:{port}"


class RemoteExecutor(ClientExecutor):
    def connect(self) -> None:
        settings = self.study.config.cluster
        assert isinstance(settings, Remote)
        self.quieten()
        key, address = "address", settings.address
        if settings.scheduler_file:
            key, address = "scheduler_file", _address_in(settings.scheduler_file)
        try:
            self.client = Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            cause = f"; {error.__cause__}" if error.__cause__ else ""
            raise InputError(f"cluster.{key}: cannot reach {address} ({error}{cause})") from None
        self.stack.callback(self.client.close)
        super().connect()


def _address_in(scheduler_file: str) -> str:
    """A scheduler that has just started gets a moment to write it. Dask would wait for ever."""
    deadline = monotonic() + PATIENCE_SECONDS
    while True:
        try:
            with Path(scheduler_file).expanduser().open("rb") as file:
                return str(json.loads(file.read(_MOST_FILE_BYTES))["address"])
        except OSError as error:
            fault = f"cannot be read ({error.strerror})"
        except (ValueError, KeyError, TypeError):
            fault = "is not the JSON with an address that a Dask scheduler writes"
        if monotonic() > deadline:
            raise InputError(f"cluster.scheduler_file: {scheduler_file} {fault}")
        sleep(0.2)
