"""Batch queues, with real workers behind shell scripts that answer as Slurm and PBS do.

`test_slurm.py` repeats the main cases on a real Slurm.
"""

import os
import re
import shutil
import signal
import stat
import subprocess
import sys
from contextlib import suppress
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
    self_signed,
    wait_for,
    witnessed,
)

SUBMIT = """
exec 9> queue/turn; flock 9
id=$(( $(ls queue/*.sh 2>/dev/null | wc -l) + 1 ))
if [ -e queue/closed ] && [ $id -gt 1 ]; then echo "error: the account is closed" >&2; exit 1; fi
cp "$1" queue/$id.sh
export JOB=$id PBS_O_WORKDIR=$PWD
log="$HOME/.cache/sere/job-logs/{log}"
setsid bash -c "(cd {start}; bash '$PWD/queue/$id.sh'); rm queue/$id.pid" &> "$log" 9>&- &
echo $! > queue/$id.pid
echo "{answer}"
"""
LIST = 'for job in queue/*.pid; do [ -e $job ] && id=$(basename $job .pid) && echo "{}"; done; true'
CANCEL = "for id in ${@%%.*}; do kill -9 -- -$(cat queue/$id.pid); rm queue/$id.pid; done"
COMMANDS = {
    "sbatch": SUBMIT.format(start=".", log="sere-$id.err", answer="Submitted batch job $id"),
    "squeue": LIST.format("$id|RUNNING|None"),
    "scancel": CANCEL,
    "qsub": SUBMIT.format(start="~", log="$id.server.ER", answer="$id.server"),
    "qstat": LIST.format("$id.server   sere   me   00:00:01 R batch"),
    "qdel": CANCEL,
}
# What dask-jobqueue needs of the queues that the docs reach through `client=`.
OTHER_COMMANDS = {
    "lsid": "echo IBM Spectrum LSF 10.1",
    "bsub": "cat > in$$; set -- in$$\n" + SUBMIT.format(start=".", log="$id", answer="Job <$id>"),
    "bkill": CANCEL,
    "condor_submit": r"""sed -n 's/^Arguments = "\(.*\)"/sh \1/p' "${@: -1}" > in$$; set -- in$$"""
    + SUBMIT.format(start=".", log="$id", answer="1 job(s) submitted to cluster $id."),
    "condor_rm": CANCEL,
}
QUEUE = ["cluster.workers=2", "cluster.cores=2", "cluster.host=127.0.0.1"]


def running():
    return {path.stem: int(path.read_text() or 0) for path in Path("queue").glob("*.pid")}


@pytest.fixture(autouse=True)
def queue(in_scratch_folder, tmp_path, monkeypatch):
    Path("queue").mkdir()
    for name, script in (COMMANDS | OTHER_COMMANDS).items():
        Path("queue", name).write_text(f"#!/bin/bash\ncd '{tmp_path}'\n{script}\n")
        Path("queue", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'queue'}:{os.environ['PATH']}")
    Path("home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    yield
    for group in filter(None, running().values()):
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.slow
def test_two_jobs_both_compute_and_none_is_submitted_again(cli, kind):
    arguments = [*witnessed("JOB", 2), f"cluster={kind}", *QUEUE, "cluster.cores=1"]
    assert cli("run", *arguments).status == 0
    assert seen() == sorted(path.stem for path in Path("queue").glob("*.sh")) == ["1", "2"]
    assert done_cells() == 200
    assert not running()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LSF", "SGE", "HTCondor"])
def test_the_other_clusters_of_the_docs(name):
    page = (ROOT / "docs/clusters.md").read_text()
    first, this = (re.search(rf"\| {one} \| `(.*?)`", page)[1] for one in ("LSF", name))
    example = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    assert first in example
    Path("example.py").write_text(example.replace(first, this))
    Path("big.yaml").write_text("{sweep: {M: 2, beta: 3, K: 20, realizations: 3}, output: out}")
    Path("home/.cache/sere/job-logs").mkdir(parents=True)
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    prefix = f"DASK_JOBQUEUE__{name.upper()}__"
    site = {
        f"{prefix}SCHEDULER_OPTIONS": repr(on_loopback),
        f"{prefix}WORKER_EXTRA_ARGS": repr(["--dashboard-address", "127.0.0.1:0"]),
    }
    subprocess.run([sys.executable, "example.py"], env=os.environ | site, check=True, timeout=120)
    assert done_cells() == 9


@pytest.mark.slow
def test_a_lost_job_is_replaced_behind_certificates_of_the_runs_own(spawn):
    grid = [*LONG, "sweep.realizations=60"]
    driver = spawn("pipeline", "run", *grid, "cluster=slurm", *QUEUE)
    address = wait_for(lambda: re.search(r"tls://127.0.0.1:\d+", driver.log.read_text()))[0]
    (key,) = Path("home/.cache/sere").glob("tls-*/key.pem")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
    wait_for(done_cells)
    os.killpg(running()["1"], signal.SIGKILL)
    Path("queue/1.pid").unlink()
    assert is_turned_away(address)
    assert driver.wait(200) == 0
    assert Path("queue/2.sh").exists()
    assert not running()
    assert not key.parent.exists()
    assert_same_rates(pipeline.open_results("out"), run(*grid, "output=serial"))


@pytest.mark.slow
def test_the_users_own_certificates_serve(spawn, tmp_path):
    pem, prefix = self_signed(tmp_path / "my keys.pem"), "DASK_DISTRIBUTED__COMM__TLS__"
    environment = os.environ | {f"{prefix}CA_FILE": pem, f"{prefix}CLIENT__CERT": pem}
    arguments = ["pipeline", "run", *SMALL, "cluster=pbs", *QUEUE, "cluster.cores=1"]
    driver = spawn(*arguments, env=environment)
    assert driver.wait(60) == 2
    assert "not distributed.comm.tls.scheduler.cert" in driver.log.read_text()
    environment |= {f"{prefix}{role}__CERT": pem for role in ("SCHEDULER", "WORKER")}
    assert spawn(*arguments, "cluster.workers=1", env=environment).wait(120) == 0
    assert f"--tls-cert '{pem}'" in Path("queue/1.sh").read_text()
    assert done_cells() == 6


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.slow
def test_jobs_that_die_at_start_stop_the_run_with_their_log(cli, kind):
    prologue = "cluster.prologue=['echo no module ${NOT_SET:-python} >&2', 'exit 1']"
    status, _, err = cli("run", *SMALL, f"cluster={kind}", *QUEUE, "cluster.tls=false", prologue)
    assert status == 1
    assert "Scheduler at tcp://" in err
    assert "\n  no module python\n" in err
    assert len(list(Path("queue").glob("*.sh"))) == 3
    assert (run().status == 1).all()


@pytest.mark.slow
def test_a_later_rejection_is_named(cli):
    Path("queue/closed").touch()
    status, _, err = cli("run", *SMALL, "cluster=slurm", *QUEUE, "cluster.prologue=['exit 1']")
    assert status == 1
    assert "rejected the last one: error: the account is closed" in err


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("pbs", ["#PBS -q long", "#PBS -l walltime=26:00:00", "ncpus=4"]),
        ("slurm", ["#SBATCH -p long", "#SBATCH -t 1-02:00:00", "#SBATCH --no-requeue"]),
    ],
)
def test_job_scripts(cli, kind, lines):
    settings = [f"cluster={kind}", "cluster.cores=4", "cluster.walltime=1-02:00:00"]
    prologue = "cluster.prologue=['cd ${SLURM_TMPDIR}/${seed}', 'echo ${#PATH} ${X%.*}']"
    out = cli("plan", *settings, "cluster.queue=long", prologue).out
    shell = ["cd ${SLURM_TMPDIR}/0", "echo ${#PATH} ${X%.*}"]
    for line in [*lines, *shell, "--nworkers 4", "--nthreads 1", "--tls-key"]:
        assert line in out
    assert cli("plan", *settings, "cluster.queue='a; reboot'").status == 2


@pytest.mark.skipif("SERE_OTHER_PYTHON" not in os.environ, reason="see make test-versions")
def test_jobs_that_run_another_python_are_refused(cli):
    python = f"cluster.python='{os.environ['SERE_OTHER_PYTHON']}'"
    status, _, err = cli("run", *SMALL, "cluster=slurm", *QUEUE, "cluster.cores=1", python)
    assert (status, "a worker runs Python 3." in err) == (2, True)


@pytest.mark.slow
def test_another_python_with_another_release_is_refused(cli, tmp_path):
    for package in ("sere", "pipeline"):
        shutil.copytree(
            ROOT / package, f"old/{package}", ignore=shutil.ignore_patterns("__pycache__")
        )
    with Path("old/sere/__init__.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    python = f"cluster.python='env PYTHONPATH={tmp_path / 'old'} {sys.executable}'"
    status, _, err = cli("run", *SMALL, "cluster=slurm", *QUEUE, "cluster.cores=1", python)
    assert (status, "a worker has 0.0.1" in err) == (2, True)
    assert not running()
