"""Settings of one network share their fixed points, and get the numbers that they would alone."""

from itertools import product

import pytest
from numpy.testing import assert_array_equal

import sere
from sere._estimators.general import rates
from sere._internal import Case, Model, SolutionCache

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
BASE = {"pilots": sere.Pilots(3), "serving": "dcc", "precoder": "p_mmse"}
METHODS = "sere", "sere_corrected"


def network(correlation=None):
    return sere.Network.random(1, 6, 8, antennas=4, side_m=600, correlation=correlation)


@pytest.fixture
def solves(monkeypatch):
    calls, find = [], rates._find
    monkeypatch.setattr(rates, "_find", lambda *given: calls.append(given) or find(*given))
    return calls


@pytest.mark.parametrize("correlation", [None, sere.LocalScattering()])
@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_sharing_changes_no_bit(link, processing, correlation):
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
        case = Case(net, Model(**model), False, solutions)
        for method in METHODS:
            alone = sere.estimate(net, method, **model)
            assert_array_equal(case.estimate(method, None).result.rate, alone.rate)
    assert solutions.seconds_saved > 0


def test_power_rules_and_moments_take_one_solve_for_each_method(solves):
    net, solutions = network(), SolutionCache()
    for allocation, method in product(["equal", "fractional", "max_min"], METHODS):
        model = Model(**BASE, bound="hardening", allocation=allocation)
        case, before = Case(net, model, False, solutions), solutions.seconds_saved
        assert case.estimate(method, None).seconds > solutions.seconds_saved - before
        case.moments(method, 1, 0)
    assert len(solves) == len(METHODS)
