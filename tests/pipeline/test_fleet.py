"""How jobs are followed, against scripts that answer as Slurm's and PBS's commands do."""

import logging
import os
import sys
from pathlib import Path

import pytest

import pipeline
from pipeline._clusters import fleet as fleet_module
from pipeline._clusters.fleet import Fleet
from pipeline._clusters.queues import QUEUES
from tests.support import SMALL

# Each command notes its call, and then does what the file NAME.does says.
COMMAND = '#!/bin/bash\necho "{name} $*" >> calls\nn=$(grep -c ^{name} calls)\n. ./{name}.does\n'
PBS_HEAD = """
server:
                                                            Req'd  Req'd   Elap
Job ID          Username Queue    Jobname    SessID NDS TSK Memory Time  S Time
--------------- -------- -------- ---------- ------ --- --- ------ ----- - -----
"""


class Site:
    def __init__(self):
        self.now = 1000.0

    def does(self, **commands):
        for name, lines in commands.items():
            Path(f"{name}.does").write_text(lines)

    def calls(self, name):
        lines = Path("calls").read_text().splitlines()
        return [line.partition(" ")[2] for line in lines if line.startswith(name)]

    def fleet(self, kind, *directives):
        fleet = Fleet(QUEUES[kind](directives), str, Path())
        fleet.start()
        return fleet

    def tend(self, fleet, wanted, seconds):
        for _ in range(seconds):
            self.now += 1
            fleet.tend(wanted)


@pytest.fixture
def site(tmp_path, monkeypatch, caplog):
    site = Site()
    for name in ("sbatch", "squeue", "scancel", "qsub", "qstat", "qdel"):
        Path(name).write_text(COMMAND.format(name=name))
        Path(name).chmod(0o755)
        site.does(**{name: ""})
    site.does(sbatch="echo Submitted batch job $n", qsub="echo $n.far.example")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(fleet_module, "monotonic", lambda: site.now)
    caplog.set_level(logging.INFO, "pipeline")
    return site


def test_a_job_on_another_cluster_is_followed_and_cancelled_there(site):
    site.does(
        sbatch="echo Submitted batch job $n on cluster far",
        squeue='echo "CLUSTER: far"; [[ "$*" == *"-M far"* ]] && echo "1|RUNNING|None"; true',
    )
    fleet = site.fleet("slurm", "--clusters=far")
    site.tend(fleet, 1, 20)
    fleet.stop()
    assert (len(site.calls("sbatch")), site.calls("scancel")) == (1, ["-M far 1"])


def test_the_users_defaults_neither_hide_nor_spare_a_job(site, monkeypatch):
    for name in ("SQUEUE_PARTITION", "SQUEUE_STATES", "SCANCEL_PARTITION", "SBATCH_ARRAY_INX"):
        monkeypatch.setenv(name, "other")
    unless_set = 'env | grep -E "^(SQUEUE|SCANCEL|SBATCH_ARRAY)" >> leaked || echo "{}"'
    site.does(
        sbatch=unless_set.format("Submitted batch job $n"),
        squeue=unless_set.format("1|RUNNING|None"),
        scancel=unless_set.format(""),
    )
    fleet = site.fleet("slurm")
    site.tend(fleet, 1, 20)
    fleet.stop()
    assert (len(site.calls("sbatch")), Path("leaked").read_text()) == (1, "")


def test_a_job_that_vanishes_is_cancelled_before_it_is_replaced(site):
    site.tend(site.fleet("slurm"), 1, 1)
    assert (site.calls("scancel"), len(site.calls("sbatch"))) == (["1"], 2)


@pytest.mark.parametrize(
    ("kind", "directive", "cause"),
    [
        ("slurm", "--array=1-4", "array"),
        ("slurm", "--exclusive -a 1-4", "array"),
        ("slurm", "--wait", "id"),
        ("pbs", "-J 1-4", "array"),
        ("pbs", "-W block=true", "id"),
    ],
)
def test_a_directive_that_hides_jobs_is_refused(cli, kind, directive, cause):
    status, _, err = cli("plan", f"cluster={kind}", f"cluster.directives=['{directive}']")
    assert (status, directive in err, cause in err) == (2, True, True)


def test_directives_that_only_look_alike_are_taken():
    QUEUES["slurm"].check(
        ["--account=a", "-A a", "--wait-all-nodes=1", "--qos=x", '--comment="x -a y"']
    )
    with pytest.raises(ValueError, match="array"):
        QUEUES["slurm"].check(["--comment=x -a 1-2"])


@pytest.mark.parametrize("reason", ["PartitionNodeLimit", "Priority", "QOSMaxJobsPerUserLimit"])
def test_a_job_that_can_start_later_waits_and_says_why(site, caplog, reason):
    site.does(squeue=f'echo "1|PENDING|{reason}"')
    site.tend(fleet := site.fleet("slurm"), 1, 60)
    assert (site.calls("scancel"), fleet.waiting) == ([], f"1 pending: {reason}")
    assert caplog.text.count(reason) == 1


@pytest.mark.parametrize(
    "reason",
    [
        "QOSMinCpuNotSatisfied",
        "AccountNotAllowed",
        "QOSNotAllowed",
        "MaxMemPerLimit",
        "JobHoldMaxRequeue",
        "QOSMaxMemoryPerNode",
        "AssocMaxWallDurationPerJobLimit",
        "launch failure limit exceeded requeued held",
        "user env retrieval failed requeued held",
    ],
)
def test_a_job_that_never_can_stops_the_run_with_the_reason(site, reason):
    site.does(squeue=f'for id in 1 2 3; do echo "$id|PENDING|{reason}"; done')
    with pytest.raises(pipeline.RunError, match=reason):
        site.tend(site.fleet("slurm"), 1, 200)
    assert site.calls("scancel") == ["1", "2", "3"]


@pytest.mark.parametrize("reason", ["PartitionConfig", "PartitionTimeLimit"])
def test_either_reason_for_a_long_walltime_names_its_key(site, reason):
    site.does(squeue=f'for id in 1 2 3; do echo "$id|PENDING|{reason}"; done')
    with pytest.raises(pipeline.RunError, match=rf"{reason} \(.*cluster\.walltime"):
        site.tend(site.fleet("slurm"), 1, 200)


@pytest.mark.parametrize("reason", ["InvalidAccount", "BadConstraints"])
def test_a_reason_that_passes_costs_no_job(site, reason):
    """As on Slurm 23.11 without accounting."""
    site.does(squeue=f'echo "1|PENDING|{reason}"')
    site.tend(fleet := site.fleet("slurm"), 1, 45)
    site.does(squeue='echo "1|RUNNING|None"')
    site.tend(fleet, 1, 200)
    assert (len(site.calls("sbatch")), site.calls("scancel")) == (1, [])


@pytest.mark.parametrize(
    ("keys", "left"),
    [
        ([], "ACCOUNT CONSTRAINT PARTITION QOS"),
        (["cluster.account=mine", "cluster.queue=long"], "CONSTRAINT QOS"),
        (["cluster.directives=['--qos=a -C b','--account mine']"], "PARTITION"),
    ],
)
def test_the_users_keys_beat_their_environment(site, cli, monkeypatch, keys, left):
    for name in ("ACCOUNT", "PARTITION", "QOS", "CONSTRAINT", "TIMELIMIT", "MEM_PER_NODE"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    monkeypatch.setenv("HOME", os.getcwd())
    site.does(sbatch=r"env | sed -n 's/^SBATCH_\(.*\)=1/\1/p' | sort > seen; exit 1")
    assert cli("run", *SMALL, "cluster=slurm", "cluster.host=127.0.0.1", *keys).status == 2
    assert Path("seen").read_text().split() == left.split()


def pbs_listing(state, comment, jobs):
    row = "{}.far.exam* me       workq    sere          --    1   1    4gb 01:00 {}   --\n   {}\n"
    return f'cat <<"END"\n{PBS_HEAD}{"".join(row.format(n, state, comment) for n in jobs)}END'


def test_pbs_is_asked_once_for_all_jobs_and_says_why_they_wait(site):
    site.does(qstat=pbs_listing("Q", "Not Running: Insufficient amount of resource", range(1, 9)))
    site.tend(fleet := site.fleet("pbs"), 8, 3)
    fleet.stop()
    assert len(site.calls("qstat")) == 3
    assert all(call.endswith(" @far.example") for call in site.calls("qstat"))
    assert fleet.waiting == "8 pending: Not Running: Insufficient amount of resource"
    assert site.calls("qdel") == [" ".join(f"{n}.far.example" for n in range(1, 9))]


def test_a_held_pbs_job_stops_the_run_unless_it_waits_for_another(site):
    site.does(qstat=pbs_listing("H", "job held, too many failed attempts to run", range(1, 9)))
    site.tend(site.fleet("pbs", "-W depend=afterok:7"), 1, 200)
    assert not site.calls("qdel")
    with pytest.raises(pipeline.RunError, match="too many failed attempts"):
        site.tend(site.fleet("pbs"), 1, 200)


def test_a_pbs_job_that_can_never_run_stops_the_run(site):
    site.does(qstat=pbs_listing("Q", "Can Never Run: Insufficient amount of resource", range(1, 9)))
    with pytest.raises(pipeline.RunError, match="Can Never Run: Insufficient"):
        site.tend(site.fleet("pbs"), 1, 200)


AT_LIMIT = "{ echo sbatch: error: QOSMaxSubmitJobPerUserLimit >&2; exit 1; }"


def test_at_a_limit_of_jobs_the_fleet_backs_off_as_one(site, caplog):
    site.does(
        sbatch=f"[ $n -le 2 ] || {AT_LIMIT}; echo Submitted batch job $n",
        squeue='echo "1|RUNNING|None"; echo "2|RUNNING|None"',
    )
    site.tend(fleet := site.fleet("slurm"), 500, 3600)
    assert len(site.calls("sbatch")) < 2 + 12
    assert caplog.text.count("going on with 2") == 1
    site.does(sbatch="echo Submitted batch job 3", squeue='echo "2|RUNNING|None"')
    before = len(site.calls("sbatch"))
    site.tend(fleet, 2, 31)
    assert len(site.calls("sbatch")) > before  # a place that came free is taken at once


def test_a_limit_that_other_jobs_fill_is_waited_out(site):
    fleet = site.fleet("slurm")
    site.does(sbatch=AT_LIMIT)
    site.tend(fleet, 4, 1000)
    assert fleet.waiting == "the queue takes no further job"


@pytest.mark.parametrize(
    ("kind", "memory", "line"),
    [
        ("slurm", "1500MB", "--mem=1431M"),
        ("slurm", "2GiB", "--mem=2048M"),
        ("pbs", "11GB", "mem=10491MB"),
    ],
)
def test_the_memory_asked_for_is_the_users(cli, kind, memory, line):
    assert line in cli("plan", f"cluster={kind}", f"cluster.memory={memory}").out


def test_jobs_run_the_python_that_is_named(cli):
    Path("my python").touch()
    for given, shown in {
        None: f"{sys.executable} -m",
        "apptainer exec sere.sif python": "\napptainer exec sere.sif python -m",
        "my python": "\n'my python' -m",
        "python; reboot": "\n'python;' reboot -m",
    }.items():
        assert (
            shown in cli("plan", "cluster=slurm", *[f"cluster.python='{given}'"] * bool(given)).out
        )
