"""Asking Slurm or PBS for the user's cores, memory and time, in the wording that a site uses.

A site's directives come from Dask's configuration. They stay, but never with the site's amounts.
The user's directives come last, as they were written.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask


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
    skipped: Sequence[str] = ()
    """Parts of the lines that dask-jobqueue must leave out."""
    memory_bytes: int | None = None
    """Of a job, if a directive of the user's sets that in place of `cluster.memory`."""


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
    memories = ["--mem", "--mem-per-cpu", "--mem-per-gpu"]
    ours = [*memories, "-c", "--cpus-per-task", "-t", "--time"]
    ours += ["-p", "--partition"] if wanted.queue else []
    ours += ["-A", "--account"] if wanted.account else []
    # We replace a job ourselves. Slurm would start it again under the same id, and drain a node
    # that comes back from a fault of the network with the first copy still on it.
    kept = ["--no-requeue", *_without(of_the_site, *ours)]
    if _values(of_the_user, *memories[1:]):
        each = _slurm_bytes(["", *_values(of_the_user, "--mem-per-cpu")][-1])
        return Request(options, [*kept, *of_the_user], ["--mem="], each * wanted.cores or None)
    if _values(of_the_site, "--mem-per-cpu") and not _values(of_the_user, "--mem"):
        each = math.ceil(wanted.mebibytes / wanted.cores)
        return Request(options, [*kept, f"--mem-per-cpu={each}M", *of_the_user], ["--mem="])
    return Request(options, [*kept, *of_the_user])


def _slurm_bytes(size: str) -> int:
    """0 for what is no size; Slurm will then name the mistake."""
    if not (found := re.fullmatch(r"(\d+)(?:([KMGT])B?)?", size.upper())):
        return 0
    return int(found[1]) << 10 * (1 + "KMGT".index(found[2] or "M"))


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
    return Request({"walltime": walltime, "resource_spec": resources}, [*kept, *of_the_user])


REQUESTS: dict[str, Callable[[Resources, Sequence[str], Sequence[str]], Request]] = {
    "slurm": _slurm,
    "pbs": _pbs,
}
