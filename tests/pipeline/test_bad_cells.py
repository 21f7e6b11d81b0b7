"""A function that crashes, exits or hangs fails its own cells, and no others."""

import os
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

import pipeline
import sere
from tests.support import SMALL, all_ended, assert_same_rates, assert_same_store, run, wait_for

RULES = """
import ctypes, os, pathlib, re, sys, time
import numpy as np
def power(net, moments, rng):
    print("a line that must not reach a pipe")
    if net.users_m[0, 0] < 1000:
        {}
    return moments.power_w
"""
GRID = [*SMALL, "M=1", "K=6", "sweep.realizations=4", "sweep.allocation=[equal,rules.power]"]
ONE_WORKER = ["cluster=local", "cluster.workers=1"]
LIMIT = ["cell_timeout_s=1"]
PLACE = ". In your function power, rules.py line 7"


def is_bad(realization):
    seed = pipeline.cell_seed(0, beta=3, K=6, realization=realization)
    return sere.Network.random(1, 3, 6, seed).users_m[0, 0] < 1000


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("fault", "keys", "reason"),
    [
        ("sys.exit()", [], "sys.exit was called. In your function rules.power"),
        ("sys.exit(3)", ONE_WORKER, "sys.exit was called: 3. In your function rules.power"),
        pytest.param("ctypes.string_at(0)", ONE_WORKER, "Segmentation fault" + PLACE, marks=slow),
        pytest.param("ctypes.string_at(0)", LIMIT, "Segmentation fault" + PLACE, marks=slow),
        pytest.param("raise KeyboardInterrupt", ONE_WORKER, "ended its process", marks=slow),
        pytest.param("time.sleep(999)", LIMIT, "longer than cell_timeout_s" + PLACE, marks=slow),
        pytest.param(
            "re.match('(a+)+b', 'a' * 99)",  # it never lets go of the interpreter
            [*ONE_WORKER, *LIMIT],
            "longer than cell_timeout_s" + PLACE,
            marks=slow,
        ),
        pytest.param(
            "list(map(np.ones, [10**7] * 100))",
            [*ONE_WORKER, "cluster.memory=2GB", "cell_timeout_s=60"],
            "more memory than a task may use" + PLACE,
            marks=slow,
        ),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else value[:20],
)
@pytest.mark.slow
def test_a_bad_cell_fails_alone(spawn, cli, fault, keys, reason):
    Path("rules.py").write_text(RULES.format(fault))
    driver = spawn("pipeline", "run", *GRID, *keys)
    assert driver.wait(150) == 1
    assert reason in cli("status", "out").out
    assert Path("out/tables/rate.csv").exists()
    found, bad = pipeline.open_results("out"), np.array(list(map(is_bad, range(4))))
    assert 0 < bad.sum() < 4
    fails = (found.allocation == "rules.power") & found.realization.copy(data=bad)
    assert (found.status == 1 + 2 * fails).all()
    plain = run(*GRID, "sweep.allocation=[equal]", "output=plain")
    assert_same_rates(found.sel(allocation=["equal"]), plain)


@pytest.mark.parametrize("key", ["allocation", "clustering", "pathloss._target_"])
def test_a_module_that_exits_as_it_is_imported_is_bad_input(cli, key):
    Path("script.py").write_text("import sys\nsys.exit()")
    status, _, err = cli("run", *SMALL, f"{key}=script.function")
    assert (status, "it calls sys.exit" in err) == (2, True)


@pytest.mark.slow
def test_a_limit_changes_no_number_and_leaves_no_process():
    dataset = ["users=all", "store.per_user=true", "sweep.snr_db=[100,120]", "precoder=[rzf,mr]"]
    before = psutil.Process().children()
    for samples in (2, 4):  # the second run goes on from the first
        run(*dataset, f"sweep.fading_samples={samples}", "cell_timeout_s=60")
    assert psutil.Process().children() == before
    run(*dataset, "output=plain")
    assert_same_store("out", "plain")


@slow
def test_the_limit_is_for_each_cell_and_leaves_out_compiling(spawn, tmp_path):
    Path("rules.py").write_text(RULES.format("time.sleep(0.7)"))
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    keys = ["methods=sere", "snr_db=[100,110,120]", "serving=2", *LIMIT]
    assert spawn("pipeline", "run", *GRID, *keys, env=cold).wait(200) == 0


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_child_that_hangs_ends_with_its_driver(spawn, number):
    Path("rules.py").write_text(RULES.format("pathlib.Path('hangs').touch(), time.sleep(999)"))
    driver = spawn("pipeline", "run", *GRID, "cell_timeout_s=900")
    wait_for(Path("hangs").exists)
    children = psutil.Process(driver.pid).children()
    driver.send_signal(number)
    driver.wait(20)
    assert len(children) == 1
    wait_for(lambda: all_ended(children), 10)
