"""`sere plan`."""

import math
from argparse import Namespace

import numpy as np
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from pipeline._clusters import executor_for
from pipeline._commands.config import studies
from pipeline._config.schema import MONTE_CARLO, Remote, Serial
from pipeline._run import existing_store
from pipeline._study import Study
from pipeline._sweep.backlog import backlog, largest_cell, require_fit
from pipeline._sweep.batching import task_seconds
from pipeline._sweep.costs import grid_costs


def main(options: Namespace) -> int:
    for study in studies(options):
        _plan(study)
    return 0


def _plan(study: Study) -> None:
    config, sweep, cluster = study.config, study.config.sweep, study.config.cluster
    left, (peak, cell) = backlog(study, existing_store(study)), largest_cell(study)
    shape = (len(sweep.M), len(sweep.beta), len(sweep.K))
    networks, cells = math.prod(shape) * sweep.realizations, config.cells()
    samples = cells // len(config.methods) * sweep.fading_samples * (MONTE_CARLO in config.methods)
    per_user = np.broadcast_to(grid_costs(study).result_bytes(), shape).sum() * sweep.realizations
    workers = 1 if isinstance(cluster, Serial) else getattr(cluster, "workers", None) or CPU_COUNT
    tasks = math.ceil(left.seconds / task_seconds(left.seconds, workers)) if left.cells else 0
    lines = {
        "output": config.output,
        "networks": f"{networks:,}",
        "cells": f"{cells:,} (methods x precoders x SNRs x networks); {left.cells:,} to compute",
        "fading samples": f"{samples:,}",
        "tasks": f"about {min(tasks, max(left.cells, samples)):,}",
        "peak memory": f"about {format_bytes(int(peak))} a worker, at {cell}",
        "store size": f"about {format_bytes(int(2e4 + 16 * cells + 8 * samples + per_user))}",
        "core-hours": f"roughly {left.seconds / 3600:,.{2 if left.seconds > 360 else 4}f}",
    }
    print("".join(f"{name:<16}{value}\n" for name, value in lines.items()))
    executor = executor_for(study)
    if hasattr(executor, "job_script"):
        print(f"Each batch job runs:\n\n{executor.job_script()}")
    if not isinstance(cluster, Remote):  # a plan connects to nothing
        require_fit(study, executor.worker_bytes())
