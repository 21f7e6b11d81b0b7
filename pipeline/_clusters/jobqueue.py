"""Slurm and PBS through dask-jobqueue, with as many batch jobs as the work needs."""

import logging
import math
import shlex
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta
from distributed import Client

from pipeline._clusters.base import TASKS_PER_THREAD
from pipeline._clusters.client import ClientExecutor, dashboard_address, scale_and_wait
from pipeline._config.schema import Queue
from pipeline._errors import InputError
from pipeline._sweep.interrupts import uninterrupted

_CLASSES = {"slurm": ("SLURMCluster", "sbatch"), "pbs": ("PBSCluster", "qsub")}
_ONE_THREAD = "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"


class QueueExecutor(ClientExecutor):
    @property
    def _settings(self) -> Queue:
        assert isinstance(self.study.config.cluster, Queue)
        return self.study.config.cluster

    def _cluster_class(self) -> Any:
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                f"cluster={self._settings.kind} needs `pip install dask-jobqueue`"
            ) from None
        return getattr(dask_jobqueue, _CLASSES[self._settings.kind][0])

    def _job_options(self) -> dict[str, Any]:
        settings = self._settings
        days, _, clock = settings.walltime.rpartition("-")
        hours, minutes, seconds = clock.split(":")
        walltime = (
            parse_timedelta(f"{int(days or 0) * 24 + int(hours)}h")
            + 60 * int(minutes)
            + int(seconds)
        )
        # Workers retire before the queue kills them, at different times, and new jobs follow.
        lifetime = [
            "--lifetime",
            f"{0.9 * walltime:.0f}s",
            "--lifetime-stagger",
            f"{0.05 * walltime:.0f}s",
        ]
        return {
            "cores": settings.cores,
            "processes": settings.cores,
            "memory": settings.memory,
            "walltime": settings.walltime,
            "queue": settings.queue,
            "account": settings.account,
            "job_name": "sere",
            "python": shlex.quote(sys.executable),
            "death_timeout": 60,
            "job_extra_directives": list(settings.directives),
            "job_script_prologue": [_ONE_THREAD, *settings.prologue],
            "worker_extra_args": [
                *lifetime,
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ],
        }

    def job_script(self) -> str:
        job = self._cluster_class().job_cls("tcp://SCHEDULER:PORT", "sere", **self._job_options())
        return str(job.job_script())

    def connect(self) -> None:
        self._cluster_class()
        if shutil.which(command := _CLASSES[self._settings.kind][1]) is None:
            raise InputError(
                f"cluster={self._settings.kind} needs `{command}`, which is not on PATH"
            )

    def worker_bytes(self) -> float:
        return float(parse_bytes(self._settings.memory) / self._settings.cores)

    def capacity(self) -> int:
        """For the most workers: adaptive scaling asks for them by the tasks that it sees."""
        return TASKS_PER_THREAD * self._settings.workers

    def start(self) -> None:
        settings, options = self._settings, self._job_options()
        self.quieten()
        scheduler = {
            "dashboard_address": dashboard_address(settings.dashboard),
            "dashboard": bool(settings.dashboard),
        }
        if settings.host:
            scheduler["host"] = settings.host
        logs = Path.home() / ".cache" / "sere" / "job-logs"
        with uninterrupted():
            try:
                cluster = self._cluster_class()(
                    **options,
                    interface=settings.interface,
                    scheduler_options=scheduler,
                    log_directory=str(logs),
                    silence_logs=logging.CRITICAL,
                )
            except (ValueError, RuntimeError, OSError) as error:
                raise InputError(f"cluster={settings.kind}: {error.__cause__ or error}") from None
            self.stack.callback(_stop, cluster)
            self.client = self.stack.enter_context(Client(cluster, set_as_default=False))
            try:
                scale_and_wait(cluster, 1)
            except RuntimeError as error:
                cause = str(error).partition("stderr:")[2].strip() or error
                raise InputError(
                    f"cluster={settings.kind}: the job was rejected: {cause}"
                ) from None
        jobs = math.ceil(settings.workers / settings.cores)
        cluster.adapt(minimum_jobs=1, maximum_jobs=jobs, target_duration="1s", wait_count=30)
        logging.getLogger("pipeline").info("Batch jobs write their logs to %s", logs)
        super().start()


def _stop(cluster: Any) -> None:
    with suppress(Exception):
        cluster.close(timeout=60)
