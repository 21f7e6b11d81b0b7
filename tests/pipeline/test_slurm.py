"""A real Slurm of one node, which `tests/install/slurm.sh` starts."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pipeline
from tests.support import (
    LONG,
    ROOT,
    SMALL,
    assert_same_rates,
    done_cells,
    is_turned_away,
    run,
    seen,
    wait_for,
    witnessed,
)

pytestmark = pytest.mark.slurm
SLURM = ["cluster=slurm", "cluster.workers=2", "cluster.memory=2GB", "cluster.host=127.0.0.1"]


def jobs():
    return subprocess.check_output(
        ["squeue", "-h", "-t", "PENDING,RUNNING", "-o", "%i"], text=True
    ).splitlines()


def every_job():
    """Slurm remembers those that have ended for five minutes."""
    return set(
        subprocess.check_output(["squeue", "-h", "-t", "all", "-o", "%i"], text=True).split()
    )


@pytest.mark.parametrize("cores", [1, 2])
def test_two_jobs_both_compute_and_none_is_submitted_again(spawn, cores):
    before, size = every_job(), [f"cluster.cores={cores}", f"cluster.workers={2 * cores}"]
    assert spawn("pipeline", "run", *witnessed("SLURM_JOB_ID", 2), *SLURM, *size).wait(200) == 0
    assert len(seen()) == 2
    assert set(seen()) == every_job() - before
    assert done_cells() == 200
    assert not jobs()


def test_a_sweep_scales_up_through_sbatch_stops_and_resumes(spawn):
    driver = spawn("pipeline", "run", *LONG, *SLURM, "sweep.realizations=5000")
    wait_for(lambda: done_cells() and len(jobs()) == 2)
    driver.terminate()
    assert driver.wait(60) == 130
    assert not jobs()
    assert spawn("pipeline", "run", *LONG, *SLURM).wait(200) == 0
    assert not jobs()
    assert_same_rates(
        pipeline.open_results("out").isel(realization=slice(40)), run(*LONG, "output=serial")
    )


def test_a_rejected_job_is_named(spawn):
    driver = spawn("pipeline", "run", *LONG, *SLURM, "cluster.queue=nowhere")
    assert driver.wait(60) == 2
    assert "partition" in driver.log.read_text()


@pytest.mark.slow
def test_a_sweep_outlives_three_walltimes_and_a_cancelled_job(spawn):
    grid = [*LONG, "sweep.K=400", "sweep.fading_samples=100", f"sweep.realizations={networks(450)}"]
    driver = spawn("pipeline", "run", *grid, *SLURM, "cluster.cores=2", "cluster.walltime=00:01:00")
    wait_for(done_cells)
    assert is_turned_away(re.search(r"tls://127.0.0.1:\d+", driver.log.read_text())[0])
    keys = list(Path.home().glob(f".cache/sere/tls-*-{driver.pid}-*/key.pem"))
    assert len(keys) == 1
    subprocess.run(["scancel", *jobs()], check=True)
    cancelled = time.monotonic()
    assert driver.wait(1500) == 0
    assert time.monotonic() - cancelled > 180
    assert driver.log.read_text().count("has ended") >= 4
    assert not jobs()
    assert not keys[0].exists()
    assert_same_rates(pipeline.open_results("out"), run(*grid, "output=serial"))


def networks(core_seconds):
    """How many this machine simulates in that time."""
    trial = run(*LONG, "sweep.K=400", "sweep.fading_samples=100", "output=trial")
    return round(core_seconds / float(trial.seconds.sum() / trial.sizes["realization"]))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cluster.prologue=['echo no module ${SLURM_JOB_NAME} >&2', 'exit 3']", "no module sere"),
        ("cluster.walltime=3-00:00:00", r"Partition(TimeLimit|Config) \(.*cluster\.walltime"),
    ],
)
def test_jobs_that_cannot_work_stop_the_run(spawn, fault, message):
    driver = spawn("pipeline", "run", *LONG, *SLURM, fault)
    assert driver.wait(240) == 1
    assert re.search(message, driver.log.read_text())
    assert not jobs()


def test_the_users_defaults_hide_no_job(spawn):
    hiding = {"SQUEUE_PARTITION": "other", "SCANCEL_PARTITION": "other", "SBATCH_ARRAY_INX": "1-3"}
    arguments = [*LONG, *SLURM, "cluster.memory=1500MB", "sweep.realizations=5000"]
    driver = spawn("pipeline", "run", *arguments, env=os.environ | hiding)
    wait_for(lambda: done_cells() and len(jobs()) == 2)
    assert subprocess.check_output(["squeue", "-h", "-o", "%m"], text=True).split() == ["1431M"] * 2
    driver.terminate()
    assert driver.wait(60) == 130
    assert "has ended" not in driver.log.read_text()
    assert not jobs()


def test_slurm_takes_a_users_memory_per_cpu(spawn):
    directive = "cluster.directives=['--mem-per-cpu=1G']"
    assert spawn("pipeline", "run", *SMALL, *SLURM, directive).wait(120) == 0
    assert done_cells() == 6


def test_a_pending_job_is_waited_for_with_its_reason(spawn):
    driver = spawn("pipeline", "run", *LONG, *SLURM, "cluster.directives=['--hold']")
    wait_for(lambda: "pending: JobHeldUser" in driver.log.read_text())
    wait_for(lambda: len(jobs()) == 2)
    subprocess.run(["scontrol", "release", ",".join(jobs())], check=True)
    assert driver.wait(200) == 0


@pytest.mark.slow
def test_the_job_array_of_the_docs(cli, monkeypatch):
    script = re.search(
        r"#!/bin/bash\n.*?(?=```)", (ROOT / "docs/clusters.md").read_text(), re.DOTALL
    )
    Path("array.sh").write_text(script[0])
    Path("big.yaml").write_text("sweep: {M: 2, beta: 3, K: 20, realizations: 11}")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    subprocess.run(["sbatch", "--wait", "array.sh"], check=True, timeout=900)
    assert cli("merge", *Path("parts").iterdir(), "--output", "whole").status == 0
    assert_same_rates(pipeline.open_results("whole"), pipeline.run(["big.yaml", "cluster=serial"]))
