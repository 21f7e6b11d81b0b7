"""A batch job's script, which dask-jobqueue writes from the user's keys and the site's defaults."""

import math
import os
import shlex
import sys
from typing import Any

import dask
from dask.utils import parse_bytes

from pipeline._clusters.queues import QUEUES
from pipeline._clusters.resources import REQUESTS, Resources, slurm_seconds
from pipeline._config.schema import Queue
from pipeline._errors import as_input_error

_ENVIRONMENT = [
    "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
    # Workers hold no data to spill, so one that paused for its memory would never go on.
    "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
]


class JobScript:
    """Raises `InputError` for a directive under which jobs could not be followed."""

    def __init__(self, settings: Queue) -> None:
        import dask_jobqueue  # it also brings the defaults of its configuration

        self._settings, kind = settings, QUEUES[settings.kind]
        self._job_class = getattr(dask_jobqueue, kind.cluster_class).job_cls
        of_the_site = self._site_lines("job-extra-directives", "job-extra")
        with as_input_error(f"jobqueue.{settings.kind} in Dask's configuration: "):
            kind.check(of_the_site)
        with as_input_error("cluster.directives: "):
            kind.check(settings.directives)
        mebibytes = math.ceil(parse_bytes(settings.memory) / 2**20)
        seconds = slurm_seconds(settings.walltime)
        wanted = Resources(settings.cores, mebibytes, seconds, settings.queue, settings.account)
        self.request = REQUESTS[settings.kind](wanted, of_the_site, settings.directives)

    @property
    def memory_bytes(self) -> int:
        """Of one job."""
        return self.request.granted.mebibytes * 2**20

    def _site_lines(self, key: str, former_key: str) -> list[str]:
        """dask-jobqueue itself would read these only if we gave none of our own."""
        section = dask.config.get(f"jobqueue.{self._settings.kind}")
        lines = dask.config.get(key, None, section) or dask.config.get(former_key, None, section)
        return [lines] if isinstance(lines, str) else list(map(str, lines or ()))

    def _python(self) -> list[str]:
        """A path, or a command such as a container's."""
        given = self._settings.python or sys.executable
        with as_input_error("cluster.python: "):
            return [given] if os.path.isfile(given) else shlex.split(given)

    def text(self, address: str, name: str, tls_files: dict[str, str], **options: Any) -> str:
        """For workers of that name, which no other job's may have."""
        settings, request = self._settings, self.request
        arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if walltime := request.granted.seconds:
            # Workers retire before the queue kills them, and not all at once.
            arguments += ["--lifetime", f"{0.9 * walltime:.0f}s"]
            arguments += ["--lifetime-stagger", f"{0.05 * walltime:.0f}s"]
        arguments += [shlex.quote(word) for option in tls_files.items() for word in option]
        prologue = self._site_lines("job-script-prologue", "env-extra")
        prologue += [*_ENVIRONMENT, *QUEUES[settings.kind].prologue, *settings.prologue]
        skipped = [*self._site_lines("job-directives-skip", "header-skip"), *request.skipped]
        job = self._job_class(
            address,
            name,
            cores=settings.cores,
            processes=settings.cores,
            memory=self.memory_bytes,
            queue=settings.queue,
            account=settings.account,
            interface=settings.interface,
            protocol=address.partition(":")[0],
            job_name="sere",
            python=shlex.join(self._python()),
            death_timeout=60,
            job_extra_directives=request.directives,
            job_directives_skip=skipped,
            job_script_prologue=prologue,
            worker_extra_args=arguments,
            **request.options,
            **options,
        )
        return str(job.job_script())
