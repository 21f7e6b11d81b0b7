"""A batch job's script: the user's cores, memory and time, in the wording that a site uses.

A site's directives come from Dask's configuration. They stay, but never with the site's amounts.
The user's directives come last, as they were written.
"""

import math
import os
import re
import shlex
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import dask
from dask.utils import parse_bytes

from pipeline._clusters.queues import QUEUES
from pipeline._config.schema import Queue
from pipeline._errors import as_input_error

_MEMORIES = ("--mem", "--mem-per-cpu", "--mem-per-gpu")
# By the endings of sbatch's variables. Any other long option has a variable of its own name.
_ALWAYS_SET = "TIMELIMIT MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU REQUEUE JOB_NAME OUTPUT ERROR"
_SHORT_OPTIONS = {
    "A": "ACCOUNT",
    "C": "CONSTRAINT",
    "G": "GPUS",
    "M": "CLUSTERS",
    "m": "DISTRIBUTION",
    "p": "PARTITION",
    "q": "QOS",
}
_ENVIRONMENT = [
    "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
    # Workers hold no data to spill, so one that paused for its memory would never go on.
    "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",
]


class Resources(NamedTuple):
    """What the user's keys ask for each job."""

    cores: int
    mebibytes: int
    seconds: int
    queue: str | None
    account: str | None


class Request(NamedTuple):
    options: dict[str, Any]
    """For dask-jobqueue. Left to itself, it would take the site's, or round memory up to GiB."""
    directives: list[str]
    granted: Resources
    """What a job gets, since a directive of the user's beats their keys."""
    skipped: Sequence[str] = ()
    """Parts of the lines that dask-jobqueue must leave out."""
    overruled: Collection[str] = ()
    """Variables of the environment that the queue would put before the script's directives."""


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _option(*names: str) -> re.Pattern[str]:
    """Any of these with its value, as in `--time=5`, `--time 5`, `-t 5` and `-t5`."""
    forms = (name + (r"(?:=|\s+)" if name.startswith("--") else r"\s*") for name in names)
    return re.compile(rf"(?:^|\s+)(?:{'|'.join(forms)})(\S+)")


def _without(directives: Sequence[str], *names: str) -> list[str]:
    if not names:
        return list(directives)
    return list(filter(None, (_option(*names).sub("", line).strip() for line in directives)))


def _values(directives: Sequence[str], *names: str) -> list[str]:
    return [value for line in directives for value in _option(*names).findall(line)]


def _slurm(wanted: Resources, of_the_site: Sequence[str], of_the_user: Sequence[str]) -> Request:
    """Slurm takes only one of `--mem`, `--mem-per-cpu` and `--mem-per-gpu`."""
    days, rest = divmod(wanted.seconds, 86400)
    options = {
        "walltime": f"{days}-{_clock(rest)}" if days else _clock(rest),
        "job_cpu": wanted.cores,
        "job_mem": f"{wanted.mebibytes}M",
    }
    ours = [*_MEMORIES, "-c", "--cpus-per-task", "-t", "--time"]
    ours += ["-p", "--partition"] if wanted.queue else []
    ours += ["-A", "--account"] if wanted.account else []
    # We replace a job ourselves. Slurm would start it again under the same id, and drain a node
    # that comes back from a fault of the network with the first copy still on it.
    kept, skipped = ["--no-requeue", *_without(of_the_site, *ours)], []
    if _values(of_the_user, *_MEMORIES[1:]):
        skipped = ["--mem="]
    elif _values(of_the_site, "--mem-per-cpu") and not _values(of_the_user, "--mem"):
        kept.append(f"--mem-per-cpu={math.ceil(wanted.mebibytes / wanted.cores)}M")
        skipped = ["--mem="]
    granted, overruled = _slurm_grants(wanted, of_the_user), _sbatch_variables(wanted, of_the_user)
    return Request(options, [*kept, *of_the_user], granted, skipped, overruled)


def _slurm_grants(wanted: Resources, directives: Sequence[str]) -> Resources:
    """Of two directives for one option, the later counts."""
    mebibytes, seconds = wanted.mebibytes, wanted.seconds
    for size in _values(directives, "--mem"):
        mebibytes = _mebibytes(size, "M") or wanted.mebibytes
    for size in _values(directives, "--mem-per-cpu"):
        mebibytes = _mebibytes(size, "M") * wanted.cores or wanted.mebibytes
    for time in _values(directives, "-t", "--time"):
        seconds = slurm_seconds(time)
    return wanted._replace(mebibytes=mebibytes, seconds=seconds)


def _sbatch_variables(wanted: Resources, directives: Sequence[str]) -> set[str]:
    """Those for the options that the user's keys and directives set."""
    names = _ALWAYS_SET.split()
    names += ["PARTITION"] if wanted.queue else []
    names += ["ACCOUNT"] if wanted.account else []
    for long, short in re.findall(r"(?:^|\s)-(?:-([\w-]+)|(\w))", " ".join(directives)):
        names.append(_SHORT_OPTIONS.get(short, long.upper().replace("-", "_")))
    variables = {f"SBATCH_{name}" for name in names}
    return variables | {"SLURM_CLUSTERS"} if "CLUSTERS" in names else variables


def _mebibytes(size: str, usual_unit: str) -> int:
    """0 for what is no size; the queue will then name the mistake."""
    if not (found := re.fullmatch(r"(\d+)([KMGT])?(B)?", size.strip("\"'").upper())):
        return 0
    unit = found[2] or found[3] or usual_unit
    return int(found[1]) * 1024 ** "BKMGT".index(unit) // 2**20


def slurm_seconds(time: str) -> int:
    """Of M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. It is 0 for no limit."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", time.strip("\"'"))):
        return 0
    days, parts = found[1], list(map(int, found[2].split(":")))
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(n * unit for n, unit in zip(parts, units, strict=False))


def _pbs(wanted: Resources, of_the_site: Sequence[str], of_the_user: Sequence[str]) -> Request:
    """A site's list of resources may name more, such as a kind of node, or be in Torque's form."""
    memory, walltime = f"{wanted.mebibytes}MB", _clock(wanted.seconds)
    amounts = {"ncpus": wanted.cores, "ppn": wanted.cores, "mem": memory, "walltime": walltime}

    def with_our_amounts(text: str) -> str:
        return re.sub(
            rf"(?:(?<=-l)|\b)({'|'.join(amounts)})=(\d+(?::\d\d)+|\w+)",
            lambda found: f"{found[1]}={amounts[found[1]]}",
            text,
        )

    def completed(chunk: re.Match[str]) -> str:
        lacking = (name for name in ("ncpus", "mem") if f":{name}=" not in chunk[0])
        return chunk[0] + "".join(f":{name}={amounts[name]}" for name in lacking)

    def fitted(text: str) -> str:
        return re.sub(r"select=[^\s,]+", completed, with_our_amounts(text))

    resources = fitted(dask.config.get("jobqueue.pbs.resource-spec", None) or "select=1")
    if not re.search(r"\bmem=", resources):
        resources += f",mem={memory}"
    ours = [name for name, value in (("-q", wanted.queue), ("-A", wanted.account)) if value]
    kept = map(fitted, _without(of_the_site, *ours))
    options = {"walltime": walltime, "resource_spec": resources}
    return Request(options, [*kept, *of_the_user], _pbs_grants(wanted, of_the_user))


def _pbs_grants(wanted: Resources, directives: Sequence[str]) -> Resources:
    resources = ",".join(_values(directives, "-l"))
    for size in re.findall(r"\bmem=(\w+)", resources):
        wanted = wanted._replace(mebibytes=_mebibytes(size, "B") or wanted.mebibytes)
    for time in re.findall(r"\bwalltime=(\d+(?::\d+){0,2})", resources):
        parts = enumerate(reversed(time.split(":")))
        wanted = wanted._replace(seconds=sum(int(part) * 60**place for place, part in parts))
    return wanted


REQUESTS: dict[str, Callable[[Resources, Sequence[str], Sequence[str]], Request]] = {
    "slurm": _slurm,
    "pbs": _pbs,
}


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
