"""Talking to Slurm and PBS: submitting, listing and cancelling batch jobs."""

import getpass
import os
import re
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, NamedTuple

_PATIENCE_SECONDS = 120
# Slurm leaves a job that can never start pending, for one of these reasons.
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|DependencyNeverSatisfied|BadConstraints|ReservationDeleted"
    r"|Invalid(Account|QOS)|(Account|QOS)NotAllowed|QOSMin\w*|\w*Max\w*Per(Job|Node)\w*"
    r"|MaxMemPerLimit|JobHoldMaxRequeue"
    r"|(launch.failed|launch.failure.limit.exceeded|user.env.retrieval.failed).requeued.held"
)
# A new job that breaks any limit of its partition has the first reason, until Slurm's next pass.
_ADVICE = {
    "PartitionConfig": (
        "the partition does not allow such a job; compare cluster.walltime, cluster.cores and "
        "cluster.memory with `scontrol show partition`"
    ),
    "PartitionTimeLimit": "cluster.walltime is longer than the partition allows",
}
_FULL = re.compile(r"(?i)(Max|Grp)SubmitJob|would exceed .*limit|maximum number of jobs")
# A user's defaults for these commands would hide our jobs, spare them, or make arrays of them.
_UNWANTED_VARIABLES = re.compile(r"SQUEUE_.*|SCANCEL_.*|SBATCH_(ARRAY_INX|WAIT)")

_ARRAY = "would start an array, and SERE submits its jobs one by one; raise cluster.workers"
_NO_ID = "would keep SERE from learning the job's id, so that it could not follow the job"


class QueueError(Exception):
    """One of the queue's commands failed."""

    @property
    def is_at_limit(self) -> bool:
        """Whether the site takes no further jobs until others have ended."""
        return bool(_FULL.search(str(self)))


class Job(NamedTuple):
    number: str
    server: str = ""
    """The Slurm cluster or the PBS server, where the queue's answer named one."""


class State(NamedTuple):
    """Of a job that is still queued or running."""

    waits_for: str | None = None
    """The queue's reason; None once the job runs."""
    is_hopeless: bool = False
    """Whether the job can never start, should that reason last."""


def _call(*command: str, without: Collection[str] = ()) -> str:
    """`without` these variables of the environment."""
    kept = [name for name in os.environ if not _UNWANTED_VARIABLES.fullmatch(name)]
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            stdin=subprocess.DEVNULL,
            text=True,
            errors="replace",
            env={name: os.environ[name] for name in kept if name not in without},
            timeout=_PATIENCE_SECONDS,
            start_new_session=True,  # Ctrl-C must not lose the id of a job just submitted
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(str(error)) from None
    if done.returncode:
        raise QueueError(done.stderr.strip() or f"{command[0]} exited with {done.returncode}")
    return done.stdout


def _user() -> str:
    """The one who owns the jobs. After `su`, the environment may name another."""
    with suppress(ImportError, KeyError):
        import pwd

        return pwd.getpwuid(os.getuid()).pw_name
    return getpass.getuser()


def _by_server(jobs: Collection[Job]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for job in jobs:
        found.setdefault(job.server, []).append(job.number)
    return found


class BatchQueue(ABC):
    cluster_class: str
    """Its name in dask-jobqueue, which writes the job script."""
    submit_command: str
    list_command: str
    _answer: str
    """A line in which the queue gives a job's number and server."""
    _refused: ClassVar[dict[str, str]]
    """Patterns of options, and why they cannot be used."""
    prologue: ClassVar[list[str]] = []
    """Lines that every job of this queue needs."""

    def __init__(self, directives: Collection[str], overruled: Collection[str] = ()) -> None:
        """`overruled` are the environment's variables that would beat the user's keys."""
        self._directives, self._overruled = directives, overruled

    @classmethod
    def check(cls, directives: Collection[str]) -> None:
        """Raises `ValueError` for a directive under which jobs could not be followed."""
        for directive in directives:
            words = re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", directive)
            for pattern, why in cls._refused.items():
                if any(re.fullmatch(pattern, word) for word in words):
                    raise ValueError(f"{directive!r} {why}")

    @abstractmethod
    def _states(self, server: str) -> Iterator[tuple[str, State]]:
        """Of all of this user's jobs there that have not ended, from one call."""

    @abstractmethod
    def _cancel(self, server: str, numbers: list[str]) -> None: ...

    def submit(self, script: str) -> Job:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "sere.sh")).write_text(script, encoding="utf-8")
            answer = _call(self.submit_command, str(path), without=self._overruled)
        # A site may print notices before the queue's own answer.
        if not (found := re.findall(rf"(?m)^{self._answer}\s*$", answer)):
            raise QueueError(f"{self.submit_command} gave no job id: {answer.strip()}")
        return Job(*found[-1])

    def alive(self, jobs: Collection[Job]) -> dict[Job, State]:
        listed = {
            Job(number, server): state
            for server in _by_server(jobs)
            for number, state in self._states(server)
        }
        return {job: listed[job] for job in jobs if job in listed}

    def cancel(self, jobs: Collection[Job]) -> None:
        for server, numbers in _by_server(jobs).items():
            with suppress(QueueError):  # its workers end anyway, once they miss their scheduler
                self._cancel(server, numbers)


class Slurm(BatchQueue):
    cluster_class = "SLURMCluster"
    submit_command, list_command = "sbatch", "squeue"
    _answer = r"(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?"
    _refused: ClassVar = {  # a long option may be cut short
        r"-a.*|--ar(r(ay?)?)?(=.*)?": _ARRAY,
        r"-[WQ]|--wait|--qu(i(et?)?)?|--te(s(t(-only)?)?)?": _NO_ID,
    }

    def _states(self, server: str) -> Iterator[tuple[str, State]]:
        # By user, since asking for a job that Slurm has forgotten is an error.
        listing = _call("squeue", *self._on(server), "-h", "-a", "-u", _user(), "-o", "%i|%T|%r")
        for number, state, reason in re.findall(r"(?m)^\s*(\d+)[^|\n]*\|(\w+)\|(.*?)\s*$", listing):
            if state in ("PENDING", "REQUEUE_HOLD", "SPECIAL_EXIT"):
                why = f"{reason} ({_ADVICE[reason]})" if reason in _ADVICE else reason
                yield number, State(why, bool(_HOPELESS.fullmatch(reason)))
            elif state != "COMPLETING":
                yield number, State()

    def _cancel(self, server: str, numbers: list[str]) -> None:
        _call("scancel", *self._on(server), *numbers)

    @staticmethod
    def _on(server: str) -> list[str]:
        return ["-M", server] if server else []


class PBS(BatchQueue):
    cluster_class = "PBSCluster"
    submit_command, list_command = "qsub", "qstat"
    _answer = r"(\d+)(?:\.(\S+))?"
    _refused: ClassVar = {r"-[Jt].*": _ARRAY, r"-[zI]|(-W)?block=[Tt].*": _NO_ID}
    prologue: ClassVar = ['cd "$PBS_O_WORKDIR"']  # a job starts at home, away from `rules.py`

    def _states(self, server: str) -> Iterator[tuple[str, State]]:
        # By user, since it connects anew for each id. With -s, a job's comment follows its line.
        listing = _call("qstat", "-s", "-u", _user(), *([f"@{server}"] if server else []))
        row = r"(?m)^(\d+)\S* .* ([A-Z]) +\S+ *$(?:\n +(\S.*))?"
        # Such a hold ends by itself.
        depends = any("depend=" in directive for directive in self._directives)
        for number, state, comment in re.findall(row, listing):
            comment = comment.strip(" -")
            if state == "H":
                why = f"it is held ({comment})" if comment else "it is held"
                yield number, State(why, not depends)
            elif state in "QWT":
                yield number, State(comment or "queued", "Can Never Run" in comment)
            elif state not in "CEFX":
                yield number, State()

    def _cancel(self, server: str, numbers: list[str]) -> None:
        _call("qdel", *(f"{number}.{server}".rstrip(".") for number in numbers))


QUEUES: dict[str, type[BatchQueue]] = {"slurm": Slurm, "pbs": PBS}
