"""The peak memory that `sere plan` gives, over a real worker's. For Linux.

Usage: python -m benchmarks.memory [first seed] [count]. It fails if a plan is under the measured
peak, or over twice it. A drawn setting that takes too long is stopped, and another is drawn;
its plan must still not be under what it took until then.
"""

import contextlib
import io
import logging
import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from itertools import count, islice
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

import pipeline
from benchmarks.measure import machine, table
from pipeline._cli import main as sere_command

MOST_RATIO = 2
_MOST_BYTES, _MOST_CORE_SECONDS = 8e9, 10  # so that two fit a small machine, and end soon
_MOST_SECONDS = 25
_COLD = "cold cache"
_LOCAL = "link=uplink processing=local bound=hardening network.antennas=4"
_OWN = "M=1 methods=monte_carlo pilots.count=10 precoder=benchmarks.memory.coupled"
_RICIAN = "network.rician_k_db=10"
_NAMED = [
    "M=1 K=1000 beta=10 methods=sere_corrected pilots.count=10 serving=dcc precoder=p_mmse "
    + _LOCAL,
    f"M=1 K=200 beta=2.5 methods=monte_carlo pilots.count=1 precoder=mr {_LOCAL}",
    "M=16 K=4000 beta=1.5 methods=sere network.shadowing_db=8 network.shadowing_distance_m=50",
    "M=4 K=12000 beta=4 methods=sere",
    "M=9 K=12000 beta=4 methods=sere precision=double",
    "M=4 K=6000 beta=4 methods=monte_carlo sweep.fading_samples=1",
    f"M=4 K=200 beta=4 {_COLD}",
    f"M=4 K=40 beta=4 pilots.count=5 allocation=sum_rate {_COLD}",
    f"M=4 K=40 beta=4 pilots.count=5 network.spread_deg=10 precoder=mmse {_LOCAL} {_COLD}",
    "M=9 K=1000 beta=4 methods=sere experiment=dataset store.gains=true sweep.realizations=100",
    f"{_OWN} K=600 beta=4 network.antennas=8 network.spread_deg=15",
    f"{_OWN} K=40 beta=10 link=uplink processing=local sweep.fading_samples=16",
    f"{_OWN} K=200 beta=8 serving=dcc {_LOCAL}",
    "M=4 K=4000 beta=4 methods=auto sweep.realizations=1",
    "M=100 K=25000 beta=4 methods=auto users=all sweep.realizations=1",
    f"M=1 K=300 beta=8 methods=auto pilots.count=20 serving=dcc precoder=p_mmse {_LOCAL} "
    "network.spread_deg=15",
    f"M=1 K=300 beta=8 methods=sere_corrected pilots.count=20 serving=dcc {_LOCAL} {_RICIAN}",
    f"M=1 K=600 beta=4 methods=[sere,monte_carlo] pilots.count=20 serving=8 {_RICIAN}",
    f"M=1 K=400 beta=8 methods=auto pilots.count=9 pilots.estimator=ls precoder=mr {_LOCAL} "
    f"serving=20 {_RICIAN}",
    f"M=1 K=200 beta=8 methods=monte_carlo pilots.count=10 serving=dcc {_LOCAL} {_RICIAN} "
    "network.rician_phase=fixed pilots.estimator=lmmse",
    f"M=4 K=40 beta=4 pilots.count=5 precoder=mmse {_LOCAL} {_RICIAN} {_COLD}",
]


def coupled(net: Any, estimates: np.ndarray, rng: Any) -> np.ndarray:
    return estimates + np.roll(estimates, 1, axis=2)


def _drawn(seed: int) -> str:
    rng = np.random.default_rng(seed)

    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    methods = pick("sere", "sere_corrected", "monte_carlo", "[sere,sere_corrected,monte_carlo]")
    keys = {
        "methods": methods,
        "users": pick("central", "all"),
        "snr_db": pick(120, "[100,110,120]"),
    }
    keys |= {"precision": pick("auto", "auto", "double"), "pathloss": pick("three_slope", "umi")}
    keys |= {"sweep.fading_samples": pick(2, 8, 40), "beta": pick(1, 2, 4, 8)}
    if rng.random() < 0.25:  # the paper's model
        keys |= {"K": pick(1000, 3000, 8000, 20000), "M": pick(1, 2, 4, 16, 64)}
        keys |= {"precoder": pick("rzf", "rzf", "rzf_optimized")}
        keys |= {"clustering": pick("kmeans", "kmeans", "spectral", "strongest")}
    else:
        link, processing = pick("uplink", "downlink"), pick("local", "central")
        keys |= {"K": pick(100, 200, 400, 600, 1200), "M": pick(1, 4, 16), "link": link}
        keys |= {"processing": processing, "bound": pick("ergodic", "hardening")}
        keys |= {"precoder": pick("mr", "rzf", "p_mmse", "mmse")}
        keys |= {"pilots.count": pick("null", 1, 5, 20, 50), "network.antennas": pick(1, 2, 4, 8)}
        keys |= {"serving": pick("subnetwork", "dcc", 4, 30)}
        keys |= {"allocation": pick("auto", "fractional", "fractional", "max_min")}
        keys |= {"network.spread_deg": pick("null", "null", 15)}
        if rng.random() < 0.2:
            keys |= {
                "users": "all",
                "store.per_user": "true",
                "store.moments": pick("true", "false"),
            }
    if rng.random() < 0.2:
        keys |= {"network.shadowing_db": 6, "network.shadowing_distance_m": 30}
    return " ".join(f"{key}={value}" for key, value in keys.items())


def _arguments(setting: str, folder: str) -> list[str]:
    usual = ["sweep.realizations=2", "sweep.fading_samples=40", "cluster.workers=1"]
    return [*usual, *setting.removesuffix(_COLD).split(), f"output={folder}/run"]


def _plan(setting: str) -> tuple[int, float] | None:
    """Its bytes and core-seconds; None if it is refused, or too large to measure."""
    text = io.StringIO()
    quiet = contextlib.redirect_stdout(text), contextlib.redirect_stderr(text)
    with tempfile.TemporaryDirectory() as folder, quiet[0], quiet[1]:
        if sere_command(["plan", *_arguments(setting, folder)]):
            return None
    line = "to compile +up to" if setting.endswith(_COLD) else "peak memory +about"
    if not (peak := re.search(rf"{line} ([\d.]+ \w+)", text.getvalue())):
        return None
    return parse_bytes(peak[1]), 3600 * float(text.getvalue().split()[-1].replace(",", ""))


def _compare(setting: str) -> tuple[str, int, int, bool]:
    """With the planned and the measured bytes, and whether the run finished."""
    logging.disable()
    warnings.simplefilter("ignore")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with tempfile.TemporaryDirectory() as folder:
        planned, has_finished = _plan(setting)[0], False
        if setting.endswith(_COLD):
            os.environ["NUMBA_CACHE_DIR"] = f"{folder}/cache"
        with (
            LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            (worker,) = client.run(os.getpid).values()
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            signal.alarm(0 if setting in _NAMED else _MOST_SECONDS)
            with contextlib.suppress(KeyboardInterrupt):
                found = pipeline.run(_arguments(setting, folder), client=client)
                signal.alarm(0)
                assert not (found.status == 3).any(), f"cells failed: {setting}"
                has_finished = bool((found.status == 1).any())
            status = Path(f"/proc/{worker}/status").read_text()
            os.kill(worker, signal.SIGKILL)  # closing would wait for its task
    return setting, planned, 1024 * int(re.search(r"VmHWM:\s+(\d+)", status)[1]), has_finished


def _settings(first_seed: int) -> Iterator[str]:
    yield from _NAMED
    for setting in map(_drawn, count(first_seed)):
        if (plan := _plan(setting)) and plan[0] < _MOST_BYTES and plan[1] < _MOST_CORE_SECONDS:
            yield setting


def _compared(first_seed: int) -> Iterator[tuple[str, int, int, bool]]:
    """Two at a time, each in a new process."""
    settings = _settings(first_seed)
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        running = {pool.submit(_compare, setting) for setting in islice(settings, 2)}
        while True:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (one.result() for one in done)
            running |= {pool.submit(_compare, one) for one in islice(settings, len(done))}


def main(first_seed: int = 2000, wanted: int = 40) -> int:
    print(machine())
    ratios, unfinished = [], []

    def rows() -> Iterator[tuple[str, ...]]:
        for setting, planned, took, has_finished in _compared(first_seed):
            (ratios if has_finished else unfinished).append(planned / took)
            ratio = f"{planned / took:.2f}" if has_finished else f"{planned / took:.2f}, unfinished"
            yield f"{planned / 2**20:,.0f}", f"{took / 2**20:,.0f}", ratio, setting
            if len(ratios) == wanted:
                return

    table("Peak memory of a worker", ("planned, MiB", "measured, MiB", "ratio", "setting"), rows())
    print(f"\nFrom {min(ratios):.2f} to {max(ratios):.2f}; the median is {np.median(ratios):.2f}.")
    return int(min(ratios + unfinished) < 1 or max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
