"""A Slurm of three nodes on a slow network, which `tests/install/slurm_hosts.sh` starts."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import assert_same_store, done_cells, run, seen, wait_for, witnessed

pytestmark = [pytest.mark.slurm, pytest.mark.slow]
NODES = ["node1", "node2", "node3"]
SLURM = ["cluster=slurm", "cluster.workers=3", "cluster.memory=2GB", "cluster.host=head"]
DATASET = ["users=all", "store.per_user=true", "store.gains=true", "methods=[sere,monte_carlo]"]


def state(node):
    return subprocess.check_output(["sinfo", "-h", "-n", node, "-o", "%t"], text=True)


@contextmanager
def cut_off(node):
    subprocess.run(["ip", "link", "set", node, "down"], check=True)
    try:
        yield
    finally:
        subprocess.run(["ip", "link", "set", node, "up"], check=True)


def computing(*nodes):
    """Wait until these nodes have rated another network."""
    for path in Path("seen").iterdir():
        path.unlink()
    wait_for(lambda: set(nodes) <= set(seen()), 400)


def test_the_hosts_are_as_described():
    times = []
    for _ in range(5):
        start = time.monotonic()
        socket.create_connection(("node1", 16818), 10).close()
        times.append(time.monotonic() - start)
    assert min(times) > 0.015
    (mark := Path(os.environ["SERE_SCRATCH"], "mark")).touch()
    sees = [subprocess.call(["srun", "-w", node, "test", "-e", mark]) == 0 for node in NODES]
    assert sees == [True, True, False]


@pytest.mark.parametrize("is_given_up", [False, True], ids=["for a moment", "until Slurm gives up"])
def test_a_dataset_outlives_a_node_that_is_cut_off_and_comes_back(spawn, tmp_path, is_given_up):
    output = Path(os.environ["SERE_SCRATCH"], tmp_path.name)
    sweep = [*witnessed("SLURMD_NODENAME", 4), *DATASET, "sweep.realizations=8000"]
    driver = spawn("pipeline", "run", *sweep, *SLURM, f"output={output}")
    computing(*NODES)
    wait_for(lambda: done_cells(output))
    with cut_off("node2"):
        if is_given_up:
            wait_for(lambda: state("node2").startswith("down"), 200)
        time.sleep(10)
        before = done_cells(output)
        computing("node1", "node3")
        wait_for(lambda: done_cells(output) > before)
    time.sleep(5)
    computing(*NODES)
    assert driver.poll() is None
    Path("seen/enough").touch()
    assert driver.wait(400) == 0, driver.log.read_text()
    assert "Scheduler at tls://" in driver.log.read_text()
    assert "Traceback" not in driver.log.read_text()
    assert subprocess.check_output(["squeue", "-h", "-t", "PENDING,RUNNING"]) == b""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURMD_NODENAME", "head")
        run(*sweep, "output=serial")
    assert_same_store(output, "serial")
    shutil.rmtree(output)
