"""Real processes, really killed."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import pipeline
from tests.support import (
    LONG,
    SMALL,
    all_ended,
    assert_not_recomputed,
    assert_same_rates,
    done_cells,
    run,
    wait_for,
    workers_of,
)

LOCAL = ["cluster=local", "cluster.workers=2"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return pipeline.run([*LONG, f"output={tmp_path_factory.mktemp('fresh')}"]).load()


@pytest.mark.slow
def test_a_local_cluster_survives_a_killed_worker_and_equals_serial(spawn, uninterrupted, cli):
    driver = spawn("pipeline", "run", *LONG, *LOCAL)
    wait_for(done_cells)
    workers = workers_of(driver)
    workers[0].kill()
    assert done_cells() < uninterrupted.status.size
    for process in (psutil.Process(driver.pid), workers[1]):
        addresses = {one.laddr.ip for one in process.net_connections() if one.status == "LISTEN"}
        assert addresses == {"127.0.0.1"}
    status, _, err = cli("run", *LONG)
    assert (status, "another run" in err) == (2, True)
    assert cli("status", "out").status == 0
    assert driver.wait(120) == 0
    assert "Traceback" not in driver.log.read_text()
    assert_same_rates(pipeline.open_results("out"), uninterrupted)


@pytest.mark.parametrize("extending", [False, True], ids=["mid-run", "mid-extension"])
@pytest.mark.slow
def test_a_killed_driver_loses_and_repeats_nothing(spawn, uninterrupted, extending):
    if extending:
        run(*LONG, "sweep.realizations=2", "sweep.fading_samples=10")
    earlier = done_cells()
    driver = spawn("pipeline", "run", *LONG, *LOCAL)
    wait_for(lambda: done_cells() > earlier + 2)
    workers = workers_of(driver)
    driver.kill()
    driver.wait()
    before = pipeline.open_results("out").load()
    assert (before.status == 0).any()
    wait_for(lambda: all_ended(workers), 20)
    after = run(*LONG)
    assert_same_rates(after, uninterrupted)
    assert_not_recomputed(before.where((before.method == "sere") | (before.samples == 240)), after)


@pytest.mark.parametrize(
    ("number", "cluster"), [(signal.SIGINT, LOCAL), (signal.SIGTERM, LOCAL), (signal.SIGTERM, [])]
)
@pytest.mark.slow
def test_a_signal_stops_it_cleanly(spawn, number, cluster):
    driver = spawn("pipeline", "run", *LONG, *cluster, "sweep.realizations=5000")
    saved, workers = wait_for(done_cells), workers_of(driver)
    (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)  # as a terminal does
    assert driver.wait(60) == 130
    assert all_ended(workers)
    assert done_cells() >= saved
    assert driver.log.read_text().endswith("run the same command again to go on.\n")
    assert "Traceback" not in driver.log.read_text()


FRAGILE = """
import os, pathlib
def model(distance_m):
    if len(distance_m) == 13 and pathlib.Path("broken").exists():
        {}
    return (1 + distance_m) ** -3.5
"""
GRID = [*SMALL, "sweep.M=1", "sweep.K=[12,13,14]", "sweep.realizations=1", "methods=sere"]


@pytest.mark.parametrize(
    ("fault", "cluster", "reason"),
    [
        ("raise KeyError('oops')", [], "KeyError: 'oops'"),
        ("os._exit(1)", LOCAL, "the cell ended its"),
    ],
)
@pytest.mark.slow
def test_a_cell_that_keeps_failing_is_marked_and_the_rest_finishes(
    spawn, cli, fault, cluster, reason
):
    Path("fragile.py").write_text(FRAGILE.format(fault))
    Path("broken").touch()
    arguments = ["pipeline", "run", *GRID, "pathloss._target_=fragile.model"]
    impatient = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    driver = spawn(*arguments, *cluster, env=impatient)
    assert driver.wait(200) == 1
    assert "Traceback" not in driver.log.read_text()
    assert pipeline.open_results("out").status.values.ravel().tolist() == [1, 3, 1]
    assert f"1 failed: {reason}" in cli("status", "out").out
    Path("broken").unlink()
    assert spawn(*arguments).wait(120) == 0
    assert done_cells() == 3


@pytest.mark.slow
def test_workers_that_die_of_any_task_stop_the_run(spawn):
    source = "import multiprocessing, os\nif multiprocessing.parent_process():\n    os._exit(1)\n"
    Path("deadly.py").write_text(source + "def model(d):\n    return (1 + d) ** -3.5\n")
    impatient = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    arguments = [*SMALL, *LOCAL, "pathloss._target_=deadly.model", "sweep.realizations=1"]
    driver = spawn("pipeline", "run", *arguments, env=impatient)
    assert driver.wait(200) == 1
    assert "cluster.memory" in driver.log.read_text()
    assert (pipeline.open_results("out").status == 0).all()


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_keeps_its_environment():
    Path("script.py").write_text(
        f"import os, pipeline.plots, sere\nbefore = dict(os.environ)\n"
        f"pipeline.run({[*SMALL, *LOCAL]})\nprint(__file__, os.environ.items() ^ before.items())"
    )
    printed = subprocess.check_output([sys.executable, "script.py"], text=True, timeout=120)
    assert printed.count("script.py") == 1
    assert printed.endswith(" set()\n")
    assert done_cells() == 6
