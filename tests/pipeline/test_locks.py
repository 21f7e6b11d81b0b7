"""The lease under a race, and the lock around compilation."""

import json
import os
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from pipeline._store import lock
from pipeline._store.folder import Folder
from pipeline._sweep import raters
from tests.support import run

RACE = """
import multiprocessing, os, sys, time
from pipeline import InputError, _flock
from pipeline._store import lock
from pipeline._store.folder import Folder

_flock.acquire = lambda path: None
lock.RENEW_SECONDS, lock.LEASE_SECONDS = 0.1, 1.5
context = multiprocessing.get_context("fork")

def race(start, end, outputs):
    for output in outputs:
        start.wait()
        try:
            with lock.hold(Folder(output)) as check:
                os.write(1, f"{output}\\n".encode())
                end.wait()
                check()
        except InputError:
            end.wait()

start, end = context.Barrier(12, timeout=60), context.Barrier(12, timeout=60)
racers = [context.Process(target=race, args=(start, end, sys.argv[1:])) for _ in range(12)]
for racer in racers:
    racer.start()
for racer in racers:
    racer.join()
sys.exit(any(racer.exitcode for racer in racers))
"""
DEAD = json.dumps({"host": "another", "pid": 1, "token": "dead"})


def winners(outputs):
    return subprocess.check_output([sys.executable, "-c", RACE, *outputs], text=True).split()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_of_many_processes_exactly_one_takes_the_lease():
    free, stale = [f"free{i}" for i in range(30)], [f"stale{i}" for i in range(5)]
    for name in stale:
        Folder(name).write(".lease", DEAD)
    assert winners(free + stale) == free + stale
    assert not list(Path().glob("*/.lease*"))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_likewise_on_s3(s3):
    s3.put_object(Bucket="bucket", Key="stale/.lease", Body=DEAD)
    outputs = ["s3://bucket/free", "s3://bucket/stale"]
    assert winners(outputs) == outputs


def test_a_run_that_died_while_taking_over_blocks_nothing(monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.1)
    folder = Folder("out")
    folder.write(".lease", DEAD)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", lambda *_: None)
        patch.setattr(Folder, "delete", lambda *_: None)
        lock._Lease(folder)._take()
    assert len(list(Path("out").glob(".lease-*"))) == 1
    with lock._Lease(folder).held() as check:
        check()
    assert not list(Path("out").iterdir())


@pytest.fixture
def mark(monkeypatch, tmp_path):
    """Of kernels that seem not to have been compiled yet."""
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(raters, "compiled_mark", lambda _: tmp_path / "cache/machine.kernels.nbi")
    raters.warm_up.cache_clear()
    return tmp_path / "cache/machine.kernels.nbi"


def test_a_frozen_compiler_stops_no_sweep(mark, monkeypatch):
    monkeypatch.setattr(raters, "PATIENCE_SECONDS", 0.2)
    with filelock.FileLock(mark.with_name("machine.lock")):
        assert (run().status == 1).all()
    assert mark.exists()


def test_another_users_cache_stops_no_sweep(mark, monkeypatch):
    def refused(path, *arguments, real=os.open, **keywords):
        if Path(path).parent == mark.parent:
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **keywords)

    monkeypatch.setattr(os, "open", refused)
    assert (run().status == 1).all()
    assert not list(mark.parent.iterdir())
