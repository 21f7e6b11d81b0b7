"""Slurm and PBS: a scheduler of our own behind TLS, and workers in batch jobs."""

import logging
import math
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import dask
import psutil
from distributed import Client, Security

from pipeline._clusters.client import NO_WEB_PAGES, ClientExecutor, dashboard_address
from pipeline._clusters.fleet import Fleet
from pipeline._clusters.job_script import JobScript
from pipeline._clusters.queues import QUEUES, QueueError
from pipeline._clusters.scheduler import SchedulerError, scheduler_process
from pipeline._config.schema import Queue
from pipeline._errors import InputError
from pipeline._study.study import Study
from pipeline._sweep.blocks import Assignment
from pipeline._sweep.executor import TASKS_PER_THREAD, Finished, usable_bytes
from pipeline._sweep.interrupts import uninterrupted

_ROLES = ("scheduler", "worker", "client")


def own_certificates() -> Security | None:
    """What Dask's configuration names, if it names any."""
    configured = Security()
    keys = ["ca_file", *(f"{role}_cert" for role in _ROLES)]
    if not any(getattr(configured, f"tls_{key}") for key in keys):
        return None
    files = {}
    for key in (*keys, *(f"{role}_key" for role in _ROLES)):
        value = getattr(configured, f"tls_{key}")
        name = "distributed.comm.tls." + ("ca-file" if key == "ca_file" else key.replace("_", "."))
        if not value and key in keys:
            raise InputError(f"Dask's configuration names some certificates, but not {name}")
        if value and "\n" not in value and not Path(value).expanduser().is_file():
            raise InputError(f"{name} in Dask's configuration: no such file, {value}")
        if value:
            files[f"tls_{key}"] = (
                value if "\n" in value else str(Path(value).expanduser().resolve())
            )
    return Security(require_encryption=True, **files)


@contextmanager
def run_security(shared: Path) -> Iterator[tuple[Security, dict[str, str]]]:
    """The driver's settings, and the files of a worker's, by the name of its option.

    Files that do not exist yet are written under `shared` for this user alone, and removed.
    """
    security = own_certificates() or Security.temporary()
    prefix = f"tls-{socket.gethostname()}-"
    shared.mkdir(parents=True, exist_ok=True)
    for left in shared.glob(f"{prefix}*"):  # by a driver that was killed
        owner = left.name.removeprefix(prefix).split("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(left, ignore_errors=True)
    prefix += f"{psutil.Process().pid}-"
    with tempfile.TemporaryDirectory(prefix=prefix, dir=shared) as private:
        files = {}
        for key, value in security.get_tls_config_for_role("worker").items():
            if value and "\n" in value:
                (path := Path(private, f"{key}.pem")).touch(0o600)
                path.write_text(value, encoding="ascii")
                value = str(path)
            if value and key != "ciphers":
                files[f"--tls-{key.replace('_', '-')}"] = value
        yield security, files


class QueueExecutor(ClientExecutor):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        assert isinstance(study.config.cluster, Queue)
        self._settings = study.config.cluster
        if find_spec("dask_jobqueue") is None:
            raise InputError(f"cluster={self._settings.kind} needs `pip install dask-jobqueue`")
        self._script = JobScript(self._settings)
        request = self._script.request
        self._queue = QUEUES[self._settings.kind](request.directives, request.overruled)
        self._home = Path.home() / ".cache" / "sere"
        self._connected = 0

    def job_script(self) -> str:
        files = {f"--tls-{key}": "FILE" for key in ("ca-file", "cert", "key") if self._settings.tls}
        return self._script.text(f"{'tls' if files else 'tcp'}://SCHEDULER:PORT", "sere", files)

    def connect(self) -> None:
        kind = self._settings.kind
        for command in (self._queue.submit_command, self._queue.list_command):
            if shutil.which(command) is None:
                raise InputError(f"cluster={kind} needs `{command}`, which is not on PATH")
        if self._settings.tls:
            own_certificates()  # a fault in them shows before anything is written

    def worker_bytes(self) -> float:
        return usable_bytes(self._script.memory_bytes / self._settings.cores)

    def capacity(self) -> int:
        return TASKS_PER_THREAD * self._settings.workers

    def _start_scheduler(self, security: Security) -> str:
        settings = self._settings
        options = {
            "protocol": "tls" if settings.tls else "tcp",
            "security": security,
            "port": 0,
            "dashboard_address": dashboard_address(settings.dashboard),
            "dashboard": bool(settings.dashboard),
        }
        interface = settings.interface or dask.config.get(f"jobqueue.{settings.kind}.interface")
        options |= {"host": settings.host} if settings.host else {"interface": interface}
        try:
            with dask.config.set({} if settings.dashboard else NO_WEB_PAGES):
                return self.stack.enter_context(scheduler_process(options))
        except SchedulerError as error:
            raise InputError(f"cluster={settings.kind}: {error}") from None

    def start(self, assignment: Assignment) -> None:
        self.quieten()
        logs = self._home / "job-logs"
        with uninterrupted():
            security, files = Security(require_encryption=False), dict[str, str]()
            if self._settings.tls:
                security, files = self.stack.enter_context(run_security(self._home))
            address = self._start_scheduler(security)
            client = Client(address, security=security, set_as_default=False)
            self.client = self.stack.enter_context(client)
            self._fleet = Fleet(
                self._queue,
                lambda name: self._script.text(address, name, files, log_directory=str(logs)),
                logs,
            )
            self.stack.callback(self._fleet.stop)
            try:
                self._fleet.start()
            except QueueError as error:
                kind = self._settings.kind
                raise InputError(f"cluster={kind}: the job was rejected: {error}") from None
        logging.getLogger("pipeline").info("Scheduler at %s; batch jobs log to %s", address, logs)
        super().start(assignment)

    def finished(self) -> Finished:
        finished = super().finished()
        if finished:
            self._fleet.note_progress()
        return finished

    def waiting(self) -> str:
        return self._fleet.waiting

    def tend(self) -> None:
        if self._connected != (connected := self.workers()):
            self._connected = connected
            self._fleet.note_change()
        wanted = min(self._settings.workers, max(1, self.in_flight()))
        with uninterrupted():
            self._fleet.tend(math.ceil(wanted / self._settings.cores))
