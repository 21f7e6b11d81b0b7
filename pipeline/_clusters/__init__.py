"""Where tasks run. A new kind is an `Executor`, a line here, and its section of the config."""

from pkgutil import resolve_name
from typing import Any

from pipeline._clusters.base import Executor
from pipeline._study.study import Study

# By name, so that only the kind in use is imported.
_KINDS = {
    "serial": "base:Executor",
    "local": "local:LocalExecutor",
    "remote": "remote:RemoteExecutor",
    "slurm": "jobqueue:QueueExecutor",
    "pbs": "jobqueue:QueueExecutor",
}


def executor_for(study: Study, client: Any = None) -> Executor:
    if client is not None:
        from pipeline._clusters.client import ClientExecutor

        return ClientExecutor(study, client)
    executor: Executor = resolve_name(f"{__name__}.{_KINDS[study.config.cluster.kind]}")(study)
    return executor
