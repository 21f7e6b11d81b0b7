"""What Windows and macOS need, as far as Linux can show it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import SMALL, done_cells, seen, wait_for, witnessed, workers_of

ONE_WORKER = ["cluster=local", "cluster.workers=1"]


def test_output_in_a_code_page_spells_out_what_it_lacks():
    def printed(*arguments):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        command = [sys.executable, "-m", "pipeline", *arguments]
        return subprocess.check_output(command, env=environment).decode("cp1252")

    tables = printed("run", *SMALL, "beta=[3,4]", "output='é中'")
    assert "beta" in tables
    assert "é\\u4e2d" in tables


@pytest.mark.parametrize("how", ["command", "workers"])
@pytest.mark.slow
def test_accelerate_is_held_to_one_thread(how):
    arguments = [*witnessed("VECLIB_MAXIMUM_THREADS", 1), "sweep.realizations=1"]
    script = f"import pipeline; pipeline.run({[*arguments, *ONE_WORKER]})"
    command = ["-m", "pipeline", "run", *arguments] if how == "command" else ["-c", script]
    subprocess.run([sys.executable, *command], check=True)
    assert seen() == ["1"]


@pytest.mark.slow
def test_workers_ignore_ctrl_c_where_signals_have_no_mask(spawn):
    Path("windows.py").write_text(
        "import signal, pipeline._cli\ndel signal.pthread_sigmask\n"
        "raise SystemExit(pipeline._cli.console())"
    )
    driver = spawn(
        "windows", "run", *witnessed("WHO", 2), *ONE_WORKER, env=os.environ | {"WHO": "worker"}
    )
    wait_for(seen)
    (worker,) = workers_of(driver)
    worker.send_signal(signal.SIGINT)
    before = done_cells()
    wait_for(lambda: done_cells() > before, 30)
    assert workers_of(driver) == [worker]
