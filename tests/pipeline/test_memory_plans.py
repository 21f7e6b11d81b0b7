"""A plan goes by a cell that it rates. `make bench-memory` compares many with real workers."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from dask.utils import parse_bytes

LOCAL = "M=1 link=uplink processing=local bound=hardening network.antennas=4 precoder=p_mmse"
DCC = f"{LOCAL} K=1000 beta=10 methods=sere_corrected pilots.count=10 serving=dcc"


@pytest.fixture
def planned(cli, measuring):
    def gibibytes(keys):
        out = cli("plan", "cluster=serial", "sweep.realizations=1", *keys.split()).out
        return parse_bytes(re.search(r"peak memory +about ([\d.]+ \w+)", out)[1]) / 2**30

    return gibibytes


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "keys",
    [
        DCC,
        "M=16 K=3000 beta=1.5 network.shadowing_db=8 network.shadowing_distance_m=50 methods=sere",
    ],
    ids=["few stations serve each user", "shared shadowing"],
)
def test_a_plan_is_over_what_a_run_takes_and_under_twice_that(planned, keys):
    plan = planned(keys)  # which also compiles
    arguments = ["cluster=serial", "sweep.realizations=2", *keys.split()]
    # A child's rusage starts from this process's own peak.
    code = "import sys, pipeline\npipeline.run(sys.argv[1:])\n"
    code += "print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    taken = int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) / 2**20
    assert taken < plan < 2 * taken


@pytest.mark.slow
def test_the_largest_of_the_users_own_subnetworks_counts(planned):
    Path("cuts.py").write_text(
        "def uneven(net, M, seed):\n"
        "    return [[min(i, M - 1) for i in range(n)] for n in (net.K, len(net.antennas))]"
    )
    keys = "M=16 K=5000 beta=4 methods=sere users=all"
    assert planned(f"{keys} clustering=cuts.uneven") > planned(keys) + 4 * 5000 * 20000 / 2**31


@pytest.mark.slow
def test_a_function_that_crashes_does_not_end_the_plan(planned):
    Path("rules.py").write_text("import ctypes\ndef crash(net, pilot, rng): ctypes.string_at(0)")
    assert planned(f"{LOCAL} K=10 beta=8 serving=rules.crash") < 1


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        (f"{LOCAL} K=600 beta=4", "users x served links may be at most"),
        (
            "M=1 K=300 beta=4 processing=local serving=2 experiment=dataset store.moments=true",
            "for users x users x stations",
        ),
        (
            "M=1 K=600 beta=2 pilots.count=1 network.antennas=4 network.spread_deg=10 methods=sere",
            "pairs of users on one pilot",
        ),
        ("M=1 K=30000 beta=4", "over the limit of 2,000,000,000 entries"),
    ],
)
@pytest.mark.slow
def test_a_limit_of_size_refuses_the_request_before_anything_is_written(cli, keys, limit):
    status, _, err = cli("run", "cluster=slurm", "cluster.memory=900TB", *keys.split())
    assert (status, limit in err, "the cell sweep.M=1 " in err) == (2, True, True)
    assert not list(Path().iterdir())
