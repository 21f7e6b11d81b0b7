"""`sere plan`."""

import math
from argparse import Namespace
from contextlib import closing

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from pipeline._clusters import executor_for
from pipeline._commands.config import studies
from pipeline._config.schema import Serial
from pipeline._run import as_grown, joined, notes_of
from pipeline._study.study import Study
from pipeline._sweep.batching import COPIES_OF_A_BLOCK, block_bytes, task_seconds
from pipeline._sweep.costs import result_bytes
from pipeline._sweep.gaps import Gaps, Shard
from pipeline._sweep.trial import Trial


def main(options: Namespace) -> int:
    for study in studies(options):
        _plan(study)
    return 0


def _plan(study: Study) -> None:
    study, existing, target = joined(study)
    config, sweep, cluster = study.config, study.config.sweep, study.config.cluster
    executor, left = executor_for(study), Gaps(study, as_grown(study, existing, target)).backlog()
    with closing(Trial(study, executor.most_bytes())) as trial:
        executor.peak = peak = trial.peak()
        can_run = left.cells and peak.bytes <= executor.most_bytes()
        seconds = left.seconds * trial.pace() if can_run else 0
    cells = left.requested
    networks = Shard(study).realizations() * study.networks_per_drop
    samples = cells // len(config.methods) * sweep.fading_samples * config.draws_samples
    per_user = (networks * study.over_shapes(lambda one: result_bytes(one, one.shapes))).sum()
    workers = 1 if isinstance(cluster, Serial) else getattr(cluster, "workers", None) or CPU_COUNT
    tasks = math.ceil(seconds / task_seconds(seconds, workers))
    room = (executor.worker_bytes() or math.inf) - peak.bytes
    of_a_task = (per_user + 8 * samples) / max(tasks, 1)
    with_results = peak.bytes + COPIES_OF_A_BLOCK * min(of_a_task, block_bytes(room))
    drawn = f"{samples:,}"
    if config.meets_a_tolerance:
        drawn = (f"{drawn}, and " if samples else "") + "as many as auto needs"
    to_compile = "1 GB" if study.is_general else "600 MB"
    lines = {
        "output": config.output,
        "axes": ", ".join(f"{dim} ({len(labels):,})" for dim, labels in study.labels.items()),
        "networks": f"{networks.sum():,}" + (f", in shard {config.shard}" if config.shard else ""),
        "cells": f"{cells:,} (methods x settings x networks); {left.cells:,} to compute",
        "fading samples": drawn,
        "tasks": f"about {min(tasks, max(left.cells, samples)):,}",
        "peak memory": f"{peak._replace(bytes=with_results)} a worker, at {peak.cell}",
        "to compile": f"up to {to_compile} a worker, on a machine that has no kernels yet",
        "store size": f"about {format_bytes(int(2e4 + 36 * cells + 8 * samples + per_user))}",
        "core-hours": f"roughly {seconds / 3600:,.{2 if seconds > 360 else 4}f}",
    }
    if left.cells and not seconds:  # its largest cell cannot run
        del lines["tasks"], lines["core-hours"]
    for line in (*study.notes(), *notes_of(study)):
        print(line)
    print("".join(f"{name:<16}{value}\n" for name, value in lines.items()))
    if hasattr(executor, "job_script"):
        print(f"Each batch job runs:\n\n{executor.job_script()}")
    executor.require_fit()
