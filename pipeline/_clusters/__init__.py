"""Where tasks run. A new kind is an `Executor`, a line here, and its section of the config."""

from pkgutil import resolve_name
from typing import Any

from pipeline._study.study import Study
from pipeline._sweep.executor import Executor

# By name, so that only the kind in use is imported.
_KINDS = {
    "serial": "_sweep.executor:Executor",
    "local": "_clusters.local:LocalExecutor",
    "remote": "_clusters.client:RemoteExecutor",
    "slurm": "_clusters.jobqueue:QueueExecutor",
    "pbs": "_clusters.jobqueue:QueueExecutor",
}


def executor_for(study: Study, client: Any = None) -> Executor:
    if client is not None:
        from pipeline._clusters.client import ClientExecutor

        return ClientExecutor(study, client)
    executor: Executor = resolve_name(f"pipeline.{_KINDS[study.config.cluster.kind]}")(study)
    return executor
