"""Asking Slurm or PBS for the user's cores, memory and time, in the wording that a site uses.

A site's directives come from Dask's configuration. They stay, but never with the site's amounts.
The user's directives come last, as they were written.
"""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import dask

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
