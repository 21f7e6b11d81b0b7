"""Talking to Slurm and PBS: submitting, listing and cancelling batch jobs."""

import getpass
import re
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

_PATIENCE_SECONDS = 120
# Slurm leaves a job that can never start pending, for one of these reasons.
_HOPELESS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|DependencyNeverSatisfied|BadConstraints"
    r"|Invalid(Account|QOS)|\w*Max\w*PerJob\w*|launch.failed.requeued.held"
)


class QueueError(Exception):
    """One of the queue's commands failed."""


def _call(*command: str, check: bool = True) -> subprocess.CompletedProcess[str]:
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            stdin=subprocess.DEVNULL,
            text=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
            start_new_session=True,  # Ctrl-C must not lose the id of a job just submitted
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(str(error)) from None
    if check and done.returncode:
        raise QueueError(done.stderr.strip() or f"{command[0]} exited with {done.returncode}")
    return done


class BatchQueue(ABC):
    cluster_class: str
    """Its name in dask-jobqueue, which writes the job script."""
    submit_command: str
    list_command: str
    cancel_command: str

    @abstractmethod
    def walltime(self, seconds: int) -> str:
        """In this queue's spelling."""

    @abstractmethod
    def alive(self, jobs: Collection[str]) -> dict[str, str | None]:
        """Those still queued or running, each with the reason, if any, why it can never start."""

    def submit(self, script: str) -> str:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "sere.sh")).write_text(script, encoding="utf-8")
            answer = _call(self.submit_command, str(path)).stdout
        # A site may print notices before the queue's own answer.
        found = re.findall(
            r"(?m)^(?:Submitted batch job )?(\d+)(?:[.;]\S*| on cluster .*)?$", answer
        )
        if not found:
            raise QueueError(f"{self.submit_command} gave no job id: {answer.strip()}")
        return str(found[-1])

    def cancel(self, jobs: Collection[str]) -> None:
        if jobs:
            with suppress(QueueError):  # its workers end anyway, once they miss their scheduler
                _call(self.cancel_command, *jobs)


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


class Slurm(BatchQueue):
    cluster_class = "SLURMCluster"
    submit_command, list_command, cancel_command = "sbatch", "squeue", "scancel"

    def walltime(self, seconds: int) -> str:
        days, rest = divmod(seconds, 86400)
        return f"{days}-" * bool(days) + _clock(rest)

    def alive(self, jobs: Collection[str]) -> dict[str, str | None]:
        # By user, since asking for a job that Slurm has forgotten is an error.
        listing = _call("squeue", "-h", "-a", "-u", getpass.getuser(), "-o", "%i|%T|%r").stdout
        rows = (line.strip().split("|", 2) for line in listing.splitlines() if line.count("|") > 1)
        return {
            job: reason if state == "PENDING" and _HOPELESS.fullmatch(reason) else None
            for job, state, reason in rows
            if job in jobs and state != "COMPLETING"
        }


class PBS(BatchQueue):
    cluster_class = "PBSCluster"
    submit_command, list_command, cancel_command = "qsub", "qstat", "qdel"

    def walltime(self, seconds: int) -> str:
        return _clock(seconds)

    def alive(self, jobs: Collection[str]) -> dict[str, str | None]:
        done = _call("qstat", *jobs, check=False)  # it fails if any job has ended
        if done.returncode and not any(job in done.stdout + done.stderr for job in jobs):
            raise QueueError(done.stderr.strip())
        rows = re.findall(r"(?m)^(\d+)\S*\s.*\s([A-Z])\s+\S+\s*$", done.stdout)
        return {job: None for job, state in rows if job in jobs and state not in "CEFX"}


QUEUES: dict[str, BatchQueue] = {"slurm": Slurm(), "pbs": PBS()}
