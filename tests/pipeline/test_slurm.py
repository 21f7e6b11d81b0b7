import subprocess

import pytest

import pipeline
from tests.support import LONG, assert_same_rates, done_cells, run, wait_for

pytestmark = pytest.mark.slurm
SLURM = ["cluster=slurm", "cluster.workers=2", "cluster.memory=2GB", "cluster.host=127.0.0.1"]


def jobs():
    return subprocess.check_output(
        ["squeue", "-h", "-t", "PENDING,RUNNING"], text=True
    ).splitlines()


def test_a_sweep_scales_up_through_sbatch_stops_and_resumes(spawn):
    driver = spawn("pipeline", "run", *LONG, *SLURM, "sweep.realizations=5000")
    wait_for(lambda: done_cells() and len(jobs()) == 2)
    driver.terminate()
    assert driver.wait(60) == 130
    assert not jobs()
    assert spawn("pipeline", "run", *LONG, *SLURM).wait(200) == 0
    assert not jobs()
    assert_same_rates(
        pipeline.open_results("out").isel(realization=slice(12)), run(*LONG, "output=serial")
    )


def test_a_rejected_job_is_named(spawn):
    driver = spawn("pipeline", "run", *LONG, *SLURM, "cluster.queue=nowhere")
    assert driver.wait(60) == 2
    assert "partition" in driver.log.read_text()
