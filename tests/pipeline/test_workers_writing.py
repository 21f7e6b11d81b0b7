"""Real workers that write a dataset's chunks, cannot see the store, die, or write late."""

import os
import shutil
from pathlib import Path

import psutil
import pytest

import pipeline
from pipeline._store import staging
from pipeline._store.chunks import Encoding
from pipeline._store.folder import Folder
from pipeline._sweep import executor
from tests.support import (
    SMALL,
    all_ended,
    assert_same_store,
    contents,
    done_cells,
    dying_after,
    run,
    wait_for,
    workers_of,
)

DATASET = ["users=all", "store.per_user=true", "sweep.K=8"]


@pytest.fixture(autouse=True)
def first_tasks_fill_their_chunks(monkeypatch):
    """They are short while a run has measured nothing."""
    monkeypatch.setattr("pipeline._sweep.batching._FIRST_PACE", 10)


@pytest.fixture
def drivers_share(monkeypatch):
    """Which files of the groups this process encodes, writes, and moves into place."""
    seen, created = {"encode": [], "write": [], "move": []}, set()
    encode, create, move = Encoding.encode, Folder.create, Folder.move

    def encoding(self, tile):
        seen["encode"] += [self.path] * (self.path == "users/rate")
        return encode(self, tile)

    def creating(self, name, data):
        created.add(name)
        create(self, name, data)

    def moving(self, targets):
        staged = [source for source, target in targets.items() if "users/rate/c." in target]
        seen["move"] += staged
        seen["write"] += created.intersection(staged)
        move(self, targets)

    monkeypatch.setattr(Encoding, "encode", encoding)
    monkeypatch.setattr(Folder, "create", creating)
    monkeypatch.setattr(Folder, "move", moving)
    return seen


@pytest.mark.skipif(
    not Path("/proc/self/cwd").exists(), reason="needs a path that differs by process"
)
@pytest.mark.slow
def test_workers_write_where_they_see_the_store_and_else_send(start_cluster, drivers_share):
    remote = ["cluster=remote", f"cluster.address={start_cluster()[0]}"]
    run(*DATASET, *remote, "output=seen")
    assert [len(drivers_share[step]) for step in ("encode", "write", "move")] == [0, 0, 2]
    run(*DATASET, *remote, "output=/proc/self/cwd/unseen")
    assert [len(drivers_share[step]) for step in ("encode", "write", "move")] == [0, 2, 4]
    assert not list(Path("elsewhere").iterdir())
    assert not list(Path().glob("*/.staged"))
    run(*DATASET)
    assert_same_store("seen", "out")
    assert_same_store("unseen", "out")


@pytest.mark.slow
def test_workers_write_to_s3(s3, start_cluster, drivers_share):
    remote = ["cluster=remote", f"cluster.address={start_cluster()[0]}"]
    run(*DATASET, *remote, "output=s3://bucket/run")
    assert [len(drivers_share[step]) for step in ("encode", "write", "move")] == [0, 0, 2]
    hidden = s3.list_objects_v2(Bucket="bucket", Prefix="run/.")["Contents"]
    assert [one["Key"] for one in hidden] == ["run/.written.json"]
    run(*DATASET)
    assert_same_store("out", "s3://bucket/run")


def test_a_worker_that_writes_into_a_copy_is_found_out(monkeypatch, cli):
    def into_a_copy(assignment, task):
        shutil.copytree("out", "copy", dirs_exist_ok=True)
        monkeypatch.setattr(staging, "Folder", lambda url: Folder("copy"))
        return compute(assignment, task)

    run(*DATASET, "output=fresh")
    compute = executor.compute
    monkeypatch.setattr(executor, "compute", into_a_copy)
    status, _, err = cli("run", *SMALL, *DATASET)
    assert (status, "workers now send their chunks" in err) == (0, True)
    assert_same_store("out", "fresh")


GATED = """
import pathlib, sys, time
def model(distance_m):
    if len(distance_m) == 8 and pathlib.Path.cwd().name == "elsewhere":
        pathlib.Path("waiting").touch()
        while not pathlib.Path("go").exists():
            time.sleep(0.05)
    return (1 + distance_m) ** -3.5
"""


@pytest.mark.slow
def test_a_worker_that_writes_after_a_later_run_harms_nothing(start_cluster, spawn, tmp_path):
    Path("gated.py").write_text(GATED)
    # With an own function the first task has one network, and that must fill its chunks.
    grid = [*DATASET, "sweep.M=1", "sweep.realizations=1", "pathloss._target_=gated.model"]
    address, _ = start_cluster(
        environment={"PYTHONPATH": f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}"}
    )
    driver = spawn("pipeline", "run", *SMALL, *grid, "cluster=remote", f"cluster.address={address}")
    wait_for(Path("elsewhere/waiting").exists)
    driver.kill()
    driver.wait()
    shutil.copytree("out/.staged", "left")
    run(*grid, "sweep.fading_samples=7")
    shutil.copytree("left", "out/.staged")  # as if that run had not managed to remove it
    committed = contents("out/results.zarr")
    Path("elsewhere/go").touch()
    wait_for(lambda: len(contents("out/.staged")) > 18)
    assert contents("out/results.zarr") == committed
    for output in ("out", "fresh"):
        run(*grid, "sweep.fading_samples=9", f"output={output}")
    assert_same_store("out", "fresh")
    assert not Path("out/.staged").exists()


DYING = """
import os, pathlib
from pipeline._store.folder import Folder
def dask_setup(worker):
    lives = pathlib.Path("lives")
    lives.write_text(lives.read_text() + "|" if lives.exists() else "")
    left, create = iter(range(9 * len(lives.read_text()))), Folder.create
    def until_killed(self, name, data):
        if next(left, None) is None:
            create(self, name, data[:10])
            os._exit(1)
        create(self, name, data)
    Folder.create = until_killed
"""


@pytest.mark.slow
def test_a_worker_that_dies_in_the_middle_of_a_chunk_loses_nothing(start_cluster, tmp_path):
    Path("dying.py").write_text(DYING)
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": f"['{tmp_path / 'dying.py'}']"}
    run(*DATASET, "cluster=remote", f"cluster.address={start_cluster(environment=preload)[0]}")
    assert len(Path("elsewhere/lives").read_text()) >= 2
    run(*DATASET, "output=fresh")
    assert_same_store("out", "fresh")


@pytest.mark.slow
def test_a_kill_at_every_step_of_a_commit_loses_nothing():
    larger = [*DATASET, "sweep.fading_samples=6"]
    first = run(*DATASET, "output=first")
    run(*larger, "output=fresh")
    for steps in range(1000):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("first", "out")
        with dying_after(steps):
            run(*larger)
            break
        assert done_cells() == 6
        assert pipeline.open_results("out", "users").rate.sel(estimator="sere").notnull().all()
        after = run(*larger)
        assert after.seconds.sel(estimator="sere").equals(first.seconds.sel(estimator="sere"))
        assert_same_store("out", "fresh")
    assert steps > 30


@pytest.mark.slow
def test_many_local_workers_get_a_scheduler_of_its_own(spawn):
    code = "import sys, pipeline\nfrom pipeline._clusters import local\n"
    Path("many.py").write_text(
        f"{code}local.MOST_BESIDE_THE_DRIVER = 1\npipeline.run(sys.argv[1:])"
    )
    grid = [*SMALL, "cluster=local", "cluster.workers=2"]
    assert spawn("many", *grid, "output=short").wait(120) == 0
    driver = spawn("many", *grid, "sweep.realizations=1000000")
    wait_for(lambda: len(workers_of(driver)) == 2)
    children = psutil.Process(driver.pid).children()
    (scheduler,) = (one for one in children if one.cmdline()[-1].endswith("scheduler.py"))
    assert {one.laddr.ip for one in scheduler.net_connections()} == {"127.0.0.1"}
    driver.kill()
    wait_for(lambda: all_ended(children), 30)
