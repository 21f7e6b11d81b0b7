"""Worker processes on this machine."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, Nanny, Scheduler, Security, SpecCluster, Status
from distributed.deploy.spec import ProcessInterface

from pipeline._clusters.client import NO_WEB_PAGES, ClientExecutor, dashboard_address
from pipeline._clusters.scheduler import scheduler_process
from pipeline._config.schema import Local
from pipeline._errors import RESUME, RunError
from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment
from pipeline._sweep.executor import TASKS_PER_THREAD, machine_bytes, usable_bytes
from pipeline._sweep.interrupts import uninterrupted

MOST_BESIDE_THE_DRIVER = 16
"""Up to so many workers the scheduler has little to do, and a process for it would delay them."""

# For Windows, which has no mask of signals to hand down to a worker.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"

# Dask's housekeeping shares the cores with the workers here, so it runs less often.
_QUIET_WORKERS = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.worker.memory.pause": False,  # with no data to spill, it would never end
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.worker-ttl": "1 hour",
    # Else Dask retires a nanny for good if its worker is restarting 15 s after an earlier death.
    "distributed.deploy.lost-worker-timeout": "1000 days",
    # Dask limits the other libraries' threads, but not those of Apple's Accelerate.
    "distributed.nanny.pre-spawn-environ.VECLIB_MAXIMUM_THREADS": 1,
}


class LocalExecutor(ClientExecutor):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        assert isinstance(study.config.cluster, Local)
        self._settings = study.config.cluster

    def most_bytes(self) -> float:
        """Unless the user has said how many, fewer workers can take more memory each."""
        is_set = self._settings.memory or self._settings.workers
        return self.worker_bytes() if is_set else usable_bytes(machine_bytes())

    def usual_bytes(self) -> float:
        is_set = self._settings.memory or self._settings.workers
        return self.most_bytes() / (1 if is_set else CPU_COUNT)

    @cached_property
    def _count(self) -> int:
        if self._settings.workers:
            return self._settings.workers
        given = self._settings.memory
        each = parse_bytes(given) if given else self.peak.bytes / usable_bytes(1)
        return max(1, min(CPU_COUNT, int(machine_bytes() // each)))

    def connect(self) -> None:
        """There is nothing to reach yet."""

    def worker_bytes(self) -> float:
        return usable_bytes(self._limit())

    def _limit(self) -> float:
        given = self._settings.memory
        return min(parse_bytes(given), machine_bytes()) if given else machine_bytes() / self._count

    def capacity(self) -> int:
        return TASKS_PER_THREAD * self._count

    def start(self, assignment: Assignment) -> None:
        self.quieten()
        self.stack.enter_context(dask.config.set(_QUIET_WORKERS))
        self.stack.enter_context(_environment_restored())
        self.stack.enter_context(_script_hidden_from_children())
        if not self._settings.dashboard:
            self.stack.enter_context(dask.config.set(NO_WEB_PAGES))
        # Loopback is open to every user of the machine, and whoever reaches Dask can run code.
        security = Security.temporary()
        encrypted = {"protocol": "tls", "security": security}
        address = dashboard_address(self._settings.dashboard)
        options: dict[str, Any] = {"host": "127.0.0.1", "port": 0, "dashboard_address": address}
        options["dashboard"] = bool(self._settings.dashboard)
        with uninterrupted(), _ctrl_c_hidden_from_children():
            kind = _SchedulerApart if self._count > MOST_BESIDE_THE_DRIVER else Scheduler
            try:
                cluster = SpecCluster(
                    scheduler={"cls": kind, "options": options | encrypted},
                    worker={"cls": Nanny, "options": self._worker_options() | encrypted},
                    security=security,
                    silence_logs=logging.CRITICAL,
                )
                self._cluster = cluster
                self.stack.callback(_stop, cluster)
                _scale_and_wait(cluster, self._count)
            except RuntimeError as error:
                raise RunError(f"the workers did not start ({error}); try cluster=serial") from None
            self.client = self.stack.enter_context(Client(cluster, set_as_default=False))
        if self._settings.dashboard:
            logging.getLogger("pipeline").info("Dashboard: %s", cluster.dashboard_link)
        super().start(assignment)

    def tend(self) -> None:
        nannies = self._cluster.workers.values()
        if all(nanny.status in (Status.closed, Status.failed) for nanny in nannies):
            raise RunError(f"all workers have ended, and none could be started again. {RESUME}")

    def _worker_options(self) -> dict[str, Any]:
        return {
            "host": "127.0.0.1",
            "nthreads": 1,
            "memory_limit": int(self._limit()),
            "dashboard": False,
            "dashboard_address": None,
            "silence_logs": logging.CRITICAL,
            "preload": [_IGNORE_CTRL_C],
        }


class _SchedulerApart(ProcessInterface):
    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options, self._stack = options, ExitStack()

    async def start(self) -> None:
        self.address = self._stack.enter_context(scheduler_process(self._options))
        await super().start()

    async def close(self) -> None:
        self._stack.close()
        await super().close()


def _scale_and_wait(cluster: SpecCluster, workers: int) -> None:
    """Unlike `scale` alone, this raises if a worker cannot be started."""

    async def scale() -> None:
        cluster.scale(workers)
        try:
            await cluster
        except Exception:
            for worker in cluster.workers.values():
                if worker.status == Status.created:
                    worker.status = Status.failed  # else closing the cluster never ends
            raise

    cluster.sync(scale)


def _stop(cluster: SpecCluster) -> None:
    """Workers hold nothing of value, and a polite close would wait for their running tasks."""

    async def close_workers() -> None:
        closing = [nanny.close(timeout=0.2) for nanny in cluster.workers.values()]
        await asyncio.gather(*closing, return_exceptions=True)

    with suppress(Exception):
        cluster.sync(close_workers)
    with suppress(Exception):
        cluster.close(timeout=10)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in our own process, each time that it starts one."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({k: value for k, value in before.items() if os.environ.get(k) != value})


@contextmanager
def _ctrl_c_hidden_from_children() -> Iterator[None]:
    """A terminal signals the whole process group; the driver alone should decide what follows."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _script_hidden_from_children() -> Iterator[None]:
    """A spawned process runs its parent's script again, unless it cannot find it.

    Workers need nothing from the script, so this spares users the `__main__` guard.
    """
    script = vars(sys.modules["__main__"])
    saved: dict[str, object] = {
        name: script[name] for name in ("__file__", "__spec__") if name in script
    }
    script.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        script.update(saved)
