import subprocess
import sys
from collections import namedtuple
from contextlib import suppress

import psutil
import pytest

from pipeline._cli import main

Outcome = namedtuple("Outcome", "status out err")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def cli(capsys):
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
