"""Running tasks through a Dask client: the caller's, or one that a subclass makes."""

import hashlib
import logging
import pickle
import queue
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import monotonic
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, Status

import sere
from pipeline._clusters.base import TASKS_PER_THREAD, Executor, Finished
from pipeline._errors import InputError, RunError
from pipeline._study import Study
from pipeline._sweep.batching import Task
from pipeline._sweep.compute import compute

_WAIT_SECONDS = 0.25
_CENSUS_SECONDS = 2.0
_studies: dict[str, Study] = {}


@cache
def release() -> str:
    """The version and a digest of the sources, since two checkouts may share a version number."""
    digest = hashlib.sha256()
    for package in (Path(sere.__file__).parent, Path(__file__).parent.parent):
        for path in sorted(package.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{sere.__version__}+{digest.hexdigest()[:8]}"


def work(token: str, study: bytes, jobs: bytes) -> bytes:
    if (loaded := _studies.get(token)) is None:
        _studies.clear()
        loaded = _studies[token] = pickle.loads(study)
    return pickle.dumps(compute(loaded, pickle.loads(jobs)), protocol=5)


def _entry_point() -> Callable[..., Any]:
    """A nested function is sent by value, so it runs where this package is missing or differs.

    Jobs travel as bytes for the same reason, and so the scheduler needs no SERE at all.
    """

    def sere_task(expected: str | None = None, *arguments: Any) -> Any:
        try:
            from pipeline._clusters import client

            found = client.release()
        except Exception as error:
            found = f"no usable SERE ({error})"
        return client.work(*arguments) if found == expected else found

    return sere_task


def _refusal(found: str) -> InputError:
    return InputError(
        f"a worker has {found}, and this driver has SERE {release()}; install the same release "
        "everywhere and restart the workers"
    )


class ClientExecutor(Executor):
    def __init__(self, study: Study, client: Client | None = None) -> None:
        super().__init__(study)
        self.client: Any = client
        self._token = uuid.uuid4().hex
        self._entry = _entry_point()
        self._tasks: dict[Future[Any], Task] = {}
        self._done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._threads, self._census_due, self._submitted = 0, 0.0, 0

    def connect(self) -> None:
        if not isinstance(self.client, Client) or self.client.status != "running":
            raise InputError(f"client must be a running distributed.Client, not {self.client!r}")
        for found in self.client.run(self._entry, on_error="ignore").values():
            if found != release():
                raise _refusal(found)

    def start(self) -> None:
        # A task's result, not scattered data: Dask can make it again if its worker dies.
        key = f"sere-study-{self._token}"
        self._study = self.client.submit(bytes, cloudpickle.dumps(self.study), key=key)
        self.stack.callback(self._cancel)

    def _cancel(self) -> None:
        for future in (*self._tasks, self._study):
            future.release()

    def worker_bytes(self) -> float | None:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        return min(
            (w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]), default=None
        )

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
            raise RunError(
                f"the cluster stopped working: {type(error).__name__}: {error}"
            ) from None

    def submit(self, task: Task) -> None:
        self._submitted += 1
        arguments = (release(), self._token, self._study, pickle.dumps(task.jobs))
        key = f"sere-{self._token}-{self._submitted}"
        future = self._ask(
            self.client.submit,
            self._entry,
            *arguments,
            key=key,
            retries=2,
            priority=-self._submitted,
        )
        self._tasks[future] = task
        future.add_done_callback(self._done.put)

    def finished(self) -> Finished:
        try:
            futures = [self._done.get(timeout=_WAIT_SECONDS)]
        except queue.Empty:
            return []
        while not self._done.empty():
            futures.append(self._done.get())
        ready = [future for future in futures if future.status == "finished"]
        try:
            values = dict(zip(ready, self.client.gather(ready, direct=False), strict=True))
        except Exception:  # a result was lost with its worker; see below, one by one
            values = {}
        finished: Finished = []
        for future in futures:
            if future.status in ("pending", "lost") and future not in values:
                future.add_done_callback(self._done.put)
                continue
            value = values[future] if future in values else self._ask(self._result, future)
            if isinstance(value, str):
                raise _refusal(value)
            finished.append((self._tasks.pop(future), value and pickle.loads(value)))
            future.release()
        return finished

    def _result(self, future: "Future[Any]") -> Any:
        try:
            return future.result()
        except KilledWorker:
            return None

    def quieten(self) -> None:
        """For clusters of our own: the driver reports faults itself, once."""
        logger = logging.getLogger("distributed")
        self.stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)


def dashboard_address(setting: str | None) -> str:
    """Dask always opens this port, so it is on loopback unless a host is named."""
    host, _, port = (setting or "0").rpartition(":")
    return f"{host or '127.0.0.1'}:{port}"


def scale_and_wait(cluster: Any, workers: int) -> None:
    """Unlike `scale` and `adapt` alone, this raises if a worker or job cannot be started."""

    async def scale() -> None:
        cluster.scale(workers)
        try:
            await cluster._correct_state()
        except Exception:
            for worker in cluster.workers.values():
                if worker.status == Status.created:
                    worker.status = Status.failed  # else closing the cluster never ends
            raise

    cluster.sync(scale)
