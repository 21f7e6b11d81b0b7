"""`sere plan`."""

import math
from argparse import Namespace

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from pipeline._clusters import executor_for
from pipeline._commands.config import studies
from pipeline._config.schema import MONTE_CARLO, Remote, Serial
from pipeline._run import preview
from pipeline._study.study import Study
from pipeline._sweep.backlog import backlog, largest_cell, require_fit
from pipeline._sweep.batching import task_seconds
from pipeline._sweep.costs import Costs, over_shapes
from pipeline._sweep.shards import Shard


def main(options: Namespace) -> int:
    for study in studies(options):
        _plan(study)
    return 0


def _plan(study: Study) -> None:
    study, existing = preview(study)
    config, sweep, cluster = study.config, study.config.sweep, study.config.cluster
    left, (peak, cell) = backlog(study, existing), largest_cell(study)
    cells = left.requested
    networks = Shard(study).realizations() * study.networks_per_drop
    samples = cells // len(config.methods) * sweep.fading_samples * (MONTE_CARLO in config.methods)
    per_user = (networks * over_shapes(study, Costs.result_bytes)).sum()
    workers = 1 if isinstance(cluster, Serial) else getattr(cluster, "workers", None) or CPU_COUNT
    tasks = math.ceil(left.seconds / task_seconds(left.seconds, workers)) if left.cells else 0
    lines = {
        "output": config.output,
        "axes": ", ".join(f"{dim} ({len(labels):,})" for dim, labels in study.labels.items()),
        "networks": f"{networks.sum():,}" + f", in shard {config.shard}" * bool(config.shard),
        "cells": f"{cells:,} (methods x settings x networks); {left.cells:,} to compute",
        "fading samples": f"{samples:,}",
        "tasks": f"about {min(tasks, max(left.cells, samples)):,}",
        "peak memory": f"about {format_bytes(int(peak))} a worker, at {cell}",
        "store size": f"about {format_bytes(int(2e4 + 36 * cells + 8 * samples + per_user))}",
        "core-hours": f"roughly {left.seconds / 3600:,.{2 if left.seconds > 360 else 4}f}",
    }
    for line in (*study.notes(), *(f"Warning: {text}" for text in study.idle_keys)):
        print(line)
    print("".join(f"{name:<16}{value}\n" for name, value in lines.items()))
    executor = executor_for(study)
    if hasattr(executor, "job_script"):
        print(f"Each batch job runs:\n\n{executor.job_script()}")
    if not isinstance(cluster, Remote):  # a plan connects to nothing
        require_fit(study, executor.worker_bytes())
