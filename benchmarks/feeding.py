"""`make bench-sweeps`: how many workers one driver feeds, and in how much memory.

The scheduler, the workers and the driver each have processes of their own, on loopback.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from distributed import Client

from benchmarks.measure import ROOT, environment_of, machine, release, table

RELEASE = "2e361f7"
TINY = ("methods=sere", "sweep.M=2", "sweep.beta=4", "sweep.K=24")
DATASET = ("methods=sere", "experiment=dataset")
SWEEPS = {"tiny networks": (TINY, 10_000, 90_000), "dataset": (DATASET, 8192, 49_152)}
OWN = (*TINY, "allocation=benchmarks.own_cost.equal")
SWEEPS["tiny networks, own powers"] = OWN, 5000, 35_000
SWEEPS["tiny networks, by auto"] = (*TINY, "methods=auto"), 1000, 7000
SLOTS, SIMULATED_SECONDS = 1000, 90
_ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_NO_TABLES = """
import gc, logging, sys
from pipeline._run import sweep
from pipeline._runs.requests import compose, prepare
gc.set_threshold(100_000, 2, 2)  # as the command does
logging.basicConfig(level="INFO")
sweep(prepare(compose(sys.argv[1:])[0]))
"""
# Imports would drown the difference in their noise, so a first run takes them off the clock.
_THREE_SIZES = """
import sys, tempfile, time, psutil, pipeline
worker = psutil.Process(int(sys.argv[1]))
for count in (100, *sys.argv[2:4]):
    with tempfile.TemporaryDirectory() as output:
        theirs, ours = sum(worker.cpu_times()[:2]), time.process_time()
        pipeline.run([*sys.argv[4:], f"sweep.realizations={count}", f"output={output}"])
        print("spent", sum(worker.cpu_times()[:2]) - theirs, time.process_time() - ours)
"""


class Used(NamedTuple):
    seconds: float
    MiB: float
    log: str


class Cluster(NamedTuple):
    keys: list[str]
    scheduler: psutil.Process
    workers: list[psutil.Process]


def _sere(source: Path, *arguments: object, program: tuple[str, str] = ("-m", "pipeline")) -> Used:
    command, start = [sys.executable, *program, *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, cwd=source, env=environment_of(source), stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        log.seek(0)
        text = log.read()
    assert status == 0, text
    return Used(time.perf_counter() - start, usage.ru_maxrss / 1024, text)


@contextmanager
def _cluster(source: Path, workers: int, threads: int, sleeping: float = 0) -> Iterator[Cluster]:
    """With `sleeping`, workers are stand-ins that take so long for a network."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    environment = environment_of(source) | {"SERE_NETWORK_SECONDS": str(sleeping)}
    environment["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    with ExitStack() as stack:

        def start(*arguments: object) -> psutil.Process:
            command = [sys.executable, "-m", "dask", *map(str, arguments), *_ON_LOOPBACK]
            process = psutil.Popen(command, cwd=source, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", port)
        options = ["--no-nanny", "--nthreads", threads, "--memory-limit", 0]
        options += ["--preload", "benchmarks.stand_in"] * bool(sleeping)
        started = [start("worker", address, *options) for _ in range(workers)]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield Cluster(["cluster=remote", f"cluster.address={address}"], scheduler, started)


def _spent(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


@cache
def _marginal(name: str) -> tuple[float, float]:
    """A worker's and the driver's processor seconds for one more network, tables included."""
    grid, small, large = SWEEPS[name]
    with _cluster(ROOT, 1, 1) as cluster:
        arguments = cluster.workers[0].pid, small, large, *grid, *cluster.keys
        log = _sere(ROOT, *arguments, program=("-c", _THREE_SIZES)).log
    spent = np.array(re.findall(r"spent (\S+) (\S+)", log), float)
    worker, driver = (spent[2] - spent[1]) / (large - small)
    return worker, driver


def fed(scratch: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for name in SWEEPS:
            worker, driver = _marginal(name)
            yield [name, f"{1e6 * worker:,.0f}", f"{1e6 * driver:.1f}", f"{worker / driver:.0f}"]

    head = ["", "worker, µs", "driver, µs", "workers fed"]
    table("Processor time for one more network", head, rows())


def slots(scratch: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for name, size in (("tiny networks", SLOTS), ("dataset", SLOTS), ("dataset", SLOTS // 2)):
            grid, cost = SWEEPS[name][0], _marginal(name)[0]
            networks = size * SIMULATED_SECONDS / cost
            seeds = int(networks // 10**7) + 1  # a store has at most 10^7 realizations
            count, output = int(networks / seeds), scratch / "slots"
            keys = [*grid, f"sweep.seed={{start:1,stop:{seeds}}}", f"sweep.realizations={count}"]
            with _cluster(ROOT, 5, size // 5, cost) as cluster:
                used = _sere(
                    ROOT, *keys, *cluster.keys, f"output={output}", program=("-c", _NO_TABLES)
                )
                scheduler = _spent(cluster.scheduler)
            seconds = float(re.findall(r"Computed .* in (\S+) s", used.log)[0])
            busy = count * seeds * cost / (size * seconds)
            shutil.rmtree(output)
            yield [
                name,
                f"{size:,}",
                f"{count * seeds:,}",
                f"{seconds:.0f}",
                f"{busy:.1%}",
                f"{scheduler / seconds:.0%}",
                f"{used.MiB:.0f}",
            ]

    head = [
        "",
        "slots",
        "networks",
        "seconds",
        "slots busy",
        "scheduler's share of a core",
        "driver MiB",
    ]
    table("Sleeping workers, from the store's creation to the last commit", head, rows())


def memory(scratch: Path) -> None:
    whole, parts = scratch / "large", [scratch / f"shard{i}" for i in (1, 2)]
    with _cluster(ROOT, 2, 200, _marginal("tiny networks")[0]) as cluster:
        keys = [*TINY, *cluster.keys, "sweep.realizations=10000000"]
        used = {"run, with tables": _sere(ROOT, "run", *keys, f"output={whole}")}
        used["resume"] = _sere(ROOT, "run", *keys, f"output={whole}")
        for number, part in enumerate(parts, 1):
            _sere(ROOT, "run", *keys, f"shard={number}/2", f"output={part}")
    used |= {command: _sere(ROOT, command, whole) for command in ("status", "report")}
    used["merge of two shards"] = _sere(ROOT, "merge", *parts, "--output", scratch / "merged")
    rows = [[name, f"{one.seconds:.0f}", f"{one.MiB:.0f}"] for name, one in used.items()]
    files = sum(path.is_file() for path in whole.glob("results.zarr/**/*"))
    table(
        f"10,000,000 tiny networks by stand-ins, in {files:,} files", ["", "seconds", "MiB"], rows
    )


def against_the_release(scratch: Path) -> None:
    sweeps = {
        "dataset of 20,000 networks of estimates": (*DATASET, "sweep.realizations=20000"),
        "dataset of 300 networks, three methods": ("experiment=dataset", "sweep.realizations=300"),
        "30,000 tiny networks": (*TINY, "sweep.realizations=30000"),
        "quick": (),
        "quick, serial": ("cluster=serial",),
        "book": (
            "experiment=book",
            "methods=[sere,sere_corrected,monte_carlo]",
            "sweep.realizations=4",
        ),
        "Monte Carlo, split by samples": (
            "methods=monte_carlo",
            "sweep.M=9",
            "sweep.beta=4",
            "sweep.K=1000",
            "sweep.realizations=3",
            "sweep.fading_samples=600",
        ),
    }

    def seconds(source: Path, grid: tuple[str, ...]) -> float:
        with tempfile.TemporaryDirectory() as output:
            return _sere(source, "run", *grid, f"output={output}").seconds

    def rows() -> Iterator[list[str]]:
        sources = (ROOT, release(RELEASE))
        for name, grid in sweeps.items():
            for source in sources:  # compiles
                seconds(
                    source,
                    (*grid, "sweep.realizations=1", "sweep.fading_samples=2", "cluster=serial"),
                )
            times = [[seconds(source, grid) for source in sources] for _ in range(2)]
            ours, theirs = map(min, zip(*times, strict=True))
            yield [name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]

    table("Whole commands, in turns", ["", "seconds", RELEASE, "ratio"], rows())


if __name__ == "__main__":
    print(machine())
    sections = {one.__name__: one for one in (fed, slots, memory, against_the_release)}
    with tempfile.TemporaryDirectory() as folder:
        for section in sys.argv[1:] or sections:
            sections[section](Path(folder))
