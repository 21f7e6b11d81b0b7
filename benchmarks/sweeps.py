"""`make bench-sweeps`: what the pipeline adds. Each sweep is a fresh process, start-up and all."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import pipeline
import sere
from benchmarks.measure import machine, table
from pipeline._report.formats import save_tables
from pipeline._run import sweep
from pipeline._runs.requests import compose, prepare
from pipeline._store.folder import Folder
from sere._internal import Kernels


def _be_the_driver(overrides: list[str]) -> None:
    study, before = prepare(compose(overrides)[0]), time.process_time()
    start = time.perf_counter()
    summary = sweep(study)
    cluster = time.perf_counter() - start  # from before the workers start until they have stopped
    cpu = time.process_time() - before
    save_tables(Folder(study.config.output), pipeline.open_results(study.config.output))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        json.dumps(
            {
                "compute": summary.compute_seconds,
                "tasks": summary.tasks,
                "cells": summary.cells,
                "cpu": cpu,
                "cluster": cluster,
                "MiB": peak,
            }
        )
    )


def _command(output: Path, overrides: list[str]) -> list[str]:
    return [sys.executable, "-m", "benchmarks.sweeps", "driver", *overrides, f"output={output}"]


def _timed(output: Path, overrides: list[str]) -> dict[str, Any]:
    start = time.perf_counter()
    measured = json.loads(subprocess.check_output(_command(output, overrides)))
    files = [path for path in (output / "results.zarr").rglob("*") if path.is_file()]
    size = sum(path.stat().st_size for path in files) / 2**20
    return {**measured, "wall": time.perf_counter() - start, "files": len(files), "store": size}


def workers(scratch: Path) -> None:
    grid = [
        "methods=monte_carlo",
        "sweep.M=9",
        "sweep.beta=4",
        "sweep.K=1000",
        "sweep.realizations=140",
    ]
    runs = {
        count: _timed(scratch / f"w{count}", [*grid, f"cluster.workers={count}"])
        for count in (1, 2)
    }
    rows = [
        [
            count,
            f"{run['wall']:.1f}",
            f"{runs[1]['wall'] / run['wall']:.2f}",
            f"{run['compute'] / (count * run['cluster']):.1%}",
            f"{run['compute'] / (count * run['wall']):.1%}",
            f"{1e3 * run['cpu'] / run['tasks']:.1f}",
        ]
        for count, run in runs.items()
    ]
    head = [
        "workers",
        "seconds",
        "speed-up",
        "computing, of the workers' lifetime",
        "of the whole command",
        "driver and scheduler CPU, ms a task",
    ]
    table("Monte Carlo sweep", head, rows)


def networks(scratch: Path) -> None:
    grid = [
        "methods=sere",
        "sweep.M=2",
        "sweep.beta=4",
        "sweep.K={start:21,stop:30}",
        "cluster.workers=2",
    ]
    rows = []
    for count in (10_000, 100_000):
        run = _timed(scratch / f"n{count}", [*grid, f"sweep.realizations={count // 10}"])
        added = (2 * run["wall"] - run["compute"]) / count
        rows.append(
            [
                f"{count:,}",
                f"{run['wall']:.1f}",
                f"{1e3 * run['compute'] / count:.2f}",
                f"{1e3 * added:.2f}",
                f"{1e3 * run['cpu'] / count:.2f}",
                f"{run['MiB']:.0f}",
                run["files"],
            ]
        )
    head = [
        "networks",
        "seconds",
        "compute, ms each",
        "all other core time, ms each",
        "driver CPU, ms each",
        "driver MiB",
        "files",
    ]
    table("SERE-only sweeps on two workers", head, rows)


def end_to_end(scratch: Path) -> None:
    grid = ["methods=sere", "sweep.M=9", "sweep.beta=4", "sweep.K=1000", "cluster.workers=2"]
    script = [sys.executable, "-m", "benchmarks.plain_sweep", "1000", "2"]
    start = time.perf_counter()
    theirs = subprocess.check_output(script)
    wall = _timed(scratch / "whole", [*grid, "sweep.realizations=20000"])["wall"]
    subprocess.check_output(script)  # on both sides, because the machine drifts
    ours, plain = 20_000 / wall, 2000 / (time.perf_counter() - start - wall)
    mean = pipeline.open_results(scratch / "whole").rate.mean()
    np.testing.assert_allclose(mean, float(theirs), rtol=0.01)
    rows = [[f"{ours:.0f}", f"{plain:.1f}", f"{ours / plain:.1f}"]]
    table("Networks a second, on two cores", ["a sweep", "a plain script", "ratio"], rows)


def plan(scratch: Path) -> None:
    axes = [
        "sweep.M={start:1,stop:100}",
        "sweep.beta={start:1,stop:100}",
        "sweep.K={start:101,stop:200}",
    ]
    counts = ["sweep.realizations=10", "sweep.fading_samples=10", f"output={scratch / 'plan'}"]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "pipeline", "plan", *axes, *counts], check=True, capture_output=True
    )
    print(f"\n`sere plan` for 10^8 five-dimensional cells: {time.perf_counter() - start:.1f} s")


def dataset(scratch: Path) -> None:
    output = scratch / "dataset"
    grid = ["experiment=dataset", "sweep.realizations=10000", "sweep.fading_samples=5"]
    with subprocess.Popen(_command(output, grid)) as first:
        time.sleep(20)
        first.kill()
    kept = int((pipeline.open_results(output).status == 1).sum())
    run = _timed(output, grid)
    assert 0 < kept == 30_000 - run["cells"]
    start = time.perf_counter()
    net = pipeline.load_network(output, realization=7777)
    loading = time.perf_counter() - start
    stored = pipeline.open_results(output, "users").rate.sel(estimator="sere", realization=7777)
    np.testing.assert_array_equal(stored.squeeze(), sere.estimate(net, "sere").rate)
    row = [
        kept,
        run["cells"],
        f"{run['MiB']:.0f}",
        f"{run['store']:.0f}",
        run["files"],
        f"{1e3 * loading:.0f}",
    ]
    head = [
        "cells kept by a kill",
        "cells on resume",
        "driver MiB",
        "store MiB",
        "files",
        "ms to load one",
    ]
    table("A dataset of 10,000 networks", head, [row])


if __name__ == "__main__":
    if sys.argv[1:2] == ["driver"]:
        _be_the_driver(sys.argv[2:])
    else:
        print(machine())
        for kernels in Kernels.usual():
            kernels.compile()
        sections = {
            section.__name__: section for section in (end_to_end, workers, networks, plan, dataset)
        }
        with tempfile.TemporaryDirectory() as folder:
            for name in sys.argv[1:] or sections:
                sections[name](Path(folder))
