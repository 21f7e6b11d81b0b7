import importlib
import os
import shutil
import subprocess
import sys
from collections import namedtuple
from contextlib import suppress
from pathlib import Path

import boto3
import psutil
import pytest
import s3fs

from pipeline._cli import main
from pipeline._sweep.trial import Peak
from tests.support import free_port, listening, wait_for

Outcome = namedtuple("Outcome", "status out err")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


class _NoTrial:
    """Spares a plan the child process in which it would measure its cells."""

    def __init__(self, *_):
        self.peak, self.pace, self.close = lambda: Peak(3e8, "a cell"), lambda: 1.0, lambda: None


@pytest.fixture
def measuring():
    """With it, `cli("plan")` measures as it does for users."""


@pytest.fixture
def cli(capsys, monkeypatch, request):
    if "measuring" not in request.fixturenames:
        monkeypatch.setattr("pipeline._commands.plan.Trial", _NoTrial)

    def run(*arguments):
        status = main(list(map(str, arguments)))
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start `python -m ...`; whatever is left of it is ended after the test."""
    started = []

    def start(*arguments, **options):
        log = tmp_path / f"process{len(started)}.log"
        with log.open("w") as file:
            command = [sys.executable, "-m", *map(str, arguments)]
            process = subprocess.Popen(
                command, stdout=file, stderr=file, start_new_session=True, **options
            )
        process.log = log
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            for one in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    one.kill()
        process.wait()


ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start_cluster(spawn):
    """`dask scheduler` and `dask worker`, the worker in a folder of its own."""

    def start(protocol="tcp", environment=None, options=()):
        port, environment = free_port(), os.environ | (environment or {})
        address = f"{protocol}://127.0.0.1:{port}"
        Path("elsewhere").mkdir(exist_ok=True)
        place = ["--port", port, "--protocol", protocol, "--scheduler-file", "scheduler.json"]
        scheduler = spawn("dask", "scheduler", *place, *ON_LOOPBACK, *options)
        wait_for(lambda: listening(port))
        worker = spawn(
            "dask",
            "worker",
            address,
            "--nthreads",
            1,
            *ON_LOOPBACK,
            *options,
            cwd="elsewhere",
            env=environment,
        )
        wait_for(lambda: "Registered to" in worker.log.read_text())
        return address, scheduler

    return start


@pytest.fixture
def s3(spawn, monkeypatch):
    """A client of a local server, which has one empty bucket."""
    port = free_port()
    spawn("moto.server", "-H", "127.0.0.1", "-p", port)
    wait_for(lambda: listening(port))
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{port}", "EC2_METADATA_DISABLED": "true"}
    settings |= {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
    }
    for key, value in settings.items():
        monkeypatch.setenv(f"AWS_{key}", value)
    client = boto3.client("s3")
    client.create_bucket(Bucket="bucket")
    yield client
    s3fs.S3FileSystem.clear_instance_cache()  # they remember the port


@pytest.fixture
def edit(request, monkeypatch):
    """Writes the test module's RULES as rules.py, and forgets the module as a new process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new="", forget=True):
        Path("rules.py").write_text(request.module.RULES.replace(old, new))
        shutil.rmtree("__pycache__", ignore_errors=True)  # workers write it; it goes by seconds
        importlib.invalidate_caches()
        if forget:
            sys.modules.pop("rules", None)

    write()
    yield write
    sys.modules.pop("rules", None)
