"""A plan goes by a real network. `make bench-memory` compares many plans with real workers."""

import re
from pathlib import Path

import numpy as np
import pytest
from dask.utils import parse_bytes

import sere
from sere._methods.sizes import Serving
from sere._model.model import Model
from sere._model.request import resolve

LOCAL = "M=1 link=uplink processing=local bound=hardening network.antennas=4 precoder=p_mmse"
DCC = f"{LOCAL} K=1000 beta=10 methods=sere_corrected pilots.count=10 serving=dcc"


@pytest.fixture
def planned(cli):
    def gibibytes(keys):
        out = cli("plan", "cluster=serial", *keys.split()).out
        return parse_bytes(re.search(r"peak memory +about ([\d.]+ \w+)", out)[1]) / 2**30

    return gibibytes


@pytest.mark.parametrize(
    ("keys", "measured_gib"),
    [
        (DCC, 0.55),
        (f"{LOCAL} K=200 beta=2.5 methods=monte_carlo pilots.count=1 precoder=mr", 2.9),
        ("M=16 K=4000 beta=1.5 network.shadowing_db=8 network.shadowing_distance_m=50", 1.2),
    ],
    ids=["few stations serve each user", "one pilot", "shared shadowing"],
)
def test_a_plan_is_a_little_over_what_a_worker_was_measured_to_take(planned, keys, measured_gib):
    assert measured_gib < planned(f"{keys} sweep.fading_samples=40") < 3 * measured_gib


@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("link", ["downlink", "uplink"])
@pytest.mark.parametrize("serving", ["subnetwork", "dcc", 3])
def test_the_counts_are_those_of_the_arrays_that_are_made(processing, link, serving):
    net = sere.Network.random(3, 4, 30, antennas=2, shadowing_db=4)
    model = Model(
        "p_mmse", pilots=sere.Pilots(4), serving=serving, link=link, processing=processing
    )
    found, system = Serving.of(net, net.gains(), model), resolve(net, model).system
    assert (found.links, found.beams) == (system.serving.sum(), len(system.beams.stream))
    assert found.copilots == np.bincount(system.knowledge.pilot).max()
    pairs = {(np.bincount(system.knowledge.pilot[t.users]) ** 2).sum() for t in system.transmitters}
    assert set(found.pairs) == pairs


def test_the_largest_of_the_users_own_subnetworks_counts(planned):
    Path("cuts.py").write_text(
        "def uneven(net, M, seed):\n"
        "    return [[min(i, M - 1) for i in range(n)] for n in (net.K, len(net.antennas))]"
    )
    keys = "M=16 K=8000 beta=4 methods=sere"
    assert planned(f"{keys} clustering=cuts.uneven") > 4 * 8000 * 32000 / 2**30 > planned(keys)


def test_an_own_serving_rule_is_asked_and_may_crash(planned):
    Path("rules.py").write_text(
        "import ctypes, numpy as np\n"
        "def few(net, pilot, rng): return np.eye(net.K, len(net.antennas), dtype=bool)\n"
        "def crash(net, pilot, rng): ctypes.string_at(0)"
    )
    keys = f"{DCC} sweep.realizations=1"
    assert planned(f"{keys} serving=rules.crash") < planned(f"{keys} serving=rules.few") < 1.5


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
def test_a_limit_of_size_refuses_the_request_before_anything_is_written(cli, keys, limit):
    status, _, err = cli("run", "cluster=slurm", "cluster.memory=900TB", *keys.split())
    assert (status, limit in err, "the cell sweep.M=1 " in err) == (2, True, True)
    assert not list(Path().iterdir())
