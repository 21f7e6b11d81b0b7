"""Settings of one network share their fixed points, and get the numbers that they would alone."""

import gc
import weakref
from dataclasses import dataclass, replace
from itertools import product

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere
from sere._estimators.general import rates
from sere._internal import METHODS, Case, Model, SolutionCache
from sere._model import channel_statistics, sharing
from sere._numerics.threads import clock, clock_as_if_alone

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
BASE = {"pilots": sere.Pilots(3), "serving": "dcc", "precoder": "p_mmse"}
ESTIMATORS = "sere", "sere_corrected"


@dataclass
class Nearest:
    """A rule that cannot be hashed."""

    def __call__(self, net, pilot, rng):
        return net.gains() >= net.gains().mean(axis=1, keepdims=True)


def spared():
    return clock_as_if_alone() - clock()


def network(correlation=None):
    return sere.Network.random(1, 6, 8, antennas=4, side_m=600, correlation=correlation)


def rated(method, case):
    (got,) = METHODS[method].rate([case], range(1), 0)
    return got


@pytest.fixture
def solves(monkeypatch):
    calls, find = [], rates._find
    monkeypatch.setattr(rates, "_find", lambda *given: calls.append(given) or find(*given))
    return calls


@pytest.mark.parametrize("correlation", [None, sere.LocalScattering()])
@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.usefixtures("unrefused")
def test_sharing_changes_no_bit(link, processing, correlation, solves):
    net, solutions = network(correlation), SolutionCache()
    side = BASE | {"link": link, "processing": processing}
    axes = {
        "precoder": ["p_mmse", "mr"],
        "pilots": [sere.Pilots(3), sere.Pilots(3, power_w=0.01)],
        "bound": ["ergodic", "hardening"],
        "allocation": ["equal", "fractional", "max_min", 0.01],
    }
    if (link, processing) == ("uplink", "local"):
        axes |= {"lsfd": ["optimal", "none"], "pilots": axes["pilots"][:1]}
    for values in product(*axes.values()):
        model = side | dict(zip(axes, values, strict=True))
        case = Case.of(net, Model(**model), solutions=solutions)
        for method in ESTIMATORS:
            alone = sere.estimate(net, method, **model)
            assert_array_equal(rated(method, case).result.rate, alone.rate)
    assert len(solutions._kept) < len(solves) / 2  # those alone take the other half


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"station_power_w": 0.2},
        {"power_w": [2.0], "regularizer": 1e-11},
        {"serving": Nearest()},
    ],
)
def test_power_rules_and_moments_take_one_solve_for_each_method(solves, more):
    net, solutions = network(), SolutionCache()
    for allocation, method in product(["equal", "fractional", "max_min"], ESTIMATORS):
        model = Model(**BASE | more, bound="hardening", allocation=allocation)
        case = Case.of(net, model, solutions=solutions, wants_moments=True)
        got = rated(method, case)
        assert_allclose(got.moments.rate(got.moments.power_w), got.result.rate)
    assert len(solves) == len(ESTIMATORS)


def test_a_shared_solve_is_charged_to_every_setting():
    net, solutions, before = network(), SolutionCache(), spared()
    for allocation in ("equal", "fractional"):
        got = rated("sere", Case.of(net, Model(**BASE, allocation=allocation), solutions=solutions))
    assert got.seconds > spared() - before > 1e-4


def test_the_bound_on_memory_counts_what_the_ergodic_rate_keeps(solves, monkeypatch):
    model = Model(**BASE, link="uplink", processing="local")
    moments = rates.find(Case.of(network(), model).request, 1, corrects=True).best
    monkeypatch.setattr(sharing, "MOST_BYTES", 3 * sum(part.nbytes for part in moments))
    for bound, count in (("hardening", 1), ("ergodic", 2)):
        case = Case.of(network(), replace(model, bound=bound), solutions=SolutionCache())
        solves.clear()
        rated("sere_corrected", case), rated("sere_corrected", case)
        assert len(solves) == count


@pytest.fixture
def set_ups(monkeypatch):
    calls, estimated = [], channel_statistics._estimated
    monkeypatch.setattr(
        channel_statistics, "_estimated", lambda *a: calls.append(1) or estimated(*a)
    )
    return calls


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_schemes_share_their_channel_estimator_and_nothing_else_does(set_ups):
    def rate(net, **more):
        return sere.simulate(net, 4, **BASE | {"link": "uplink"} | more).rate

    net = network(sere.LocalScattering())
    schemes = [
        {},
        {"precoder": "mr"},
        {"processing": "local"},
        {"serving": 2, "bound": "estimated"},
    ]
    others = [
        {"noise_w": 1e-13},
        {"uplink_power_w": 0.2},
        {"pilots": sere.Pilots(3, power_w=0.2)},
        {"pilots": sere.Pilots(3, assignment="random")},
        {"pilots": sere.Pilots(3, estimator="ls")},
    ]
    shared = [rate(net, **more) for more in schemes]
    assert len(set_ups) == 1
    shared += [(rate(net), rate(net, **more))[1] for more in others]
    for more, found in zip(schemes + others, shared, strict=True):
        assert_array_equal(found, rate(network(sere.LocalScattering()), **more))
    rate(net)
    assert (rate(network(sere.LocalScattering(5))) != shared[0]).all()


def test_a_kept_set_up_goes_with_its_network():
    net = network(sere.LocalScattering())
    request = Case.of(net, Model(**BASE)).request
    matrices = weakref.ref(request.system.statistics.spatial)
    del request
    assert matrices() is not None
    del net
    gc.collect()
    assert matrices() is None
