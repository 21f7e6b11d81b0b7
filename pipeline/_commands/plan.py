"""`sere plan`."""

import math
from argparse import Namespace

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from pipeline._clusters import executor_for
from pipeline._commands.config import studies
from pipeline._config.schema import Remote, Serial
from pipeline._run import preview
from pipeline._study.study import Study
from pipeline._sweep.backlog import backlog
from pipeline._sweep.batching import COPIES_OF_A_BLOCK, block_bytes, task_seconds
from pipeline._sweep.costs import result_bytes
from pipeline._sweep.shards import Shard
from pipeline._sweep.trial import measured_paces


def main(options: Namespace) -> int:
    for study in studies(options):
        _plan(study)
    return 0


def _plan(study: Study) -> None:
    study, existing = preview(study)
    config, sweep, cluster = study.config, study.config.sweep, study.config.cluster
    executor = executor_for(study)
    # A plan connects to nothing, so it cannot know a remote worker's memory.
    worker_bytes = None if isinstance(cluster, Remote) else executor.worker_bytes()
    peak, cell = executor.peak  # it refuses a cell past a limit of size, before any is tried
    if (left := backlog(study, existing)).cells and config.meets_a_tolerance:
        left = backlog(study, existing, measured_paces(study))
    cells = left.requested
    networks = Shard(study).realizations() * study.networks_per_drop
    samples = cells // len(config.methods) * sweep.fading_samples * config.draws_samples
    per_user = (networks * study.over_shapes(lambda one: result_bytes(one, one.shapes))).sum()
    workers = 1 if isinstance(cluster, Serial) else getattr(cluster, "workers", None) or CPU_COUNT
    tasks = math.ceil(left.seconds / task_seconds(left.seconds, workers)) if left.cells else 0
    peak += COPIES_OF_A_BLOCK * min(
        per_user + 8 * samples, block_bytes((worker_bytes or math.inf) - peak)
    )
    drawn = f"{samples:,}"
    if config.meets_a_tolerance:
        drawn = (f"{drawn}, and " if samples else "") + "as many as auto needs"
    lines = {
        "output": config.output,
        "axes": ", ".join(f"{dim} ({len(labels):,})" for dim, labels in study.labels.items()),
        "networks": f"{networks.sum():,}" + (f", in shard {config.shard}" if config.shard else ""),
        "cells": f"{cells:,} (methods x settings x networks); {left.cells:,} to compute",
        "fading samples": drawn,
        "tasks": f"about {min(tasks, max(left.cells, samples)):,}",
        "peak memory": f"about {format_bytes(int(peak))} a worker, at {cell}",
        "store size": f"about {format_bytes(int(2e4 + 36 * cells + 8 * samples + per_user))}",
        "core-hours": f"roughly {left.seconds / 3600:,.{2 if left.seconds > 360 else 4}f}",
    }
    for line in (*study.notes(), *(f"Warning: {text}" for text in study.ignored_keys)):
        print(line)
    print("".join(f"{name:<16}{value}\n" for name, value in lines.items()))
    if hasattr(executor, "job_script"):
        print(f"Each batch job runs:\n\n{executor.job_script()}")
    executor.peak.require_fit(worker_bytes)
