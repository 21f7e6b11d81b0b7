"""Each quicker way to an estimate gives what the general one does."""

import gc
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere
from sere._estimators.general import matched_sums, products, small_stations
from sere._model import optimizers
from sere._network import parts
from sere._numerics import hermitian

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
FIELDS = ("rate", "signal_w", "intra_w", "inter_w", "user_power_w", "station_power_w")
UNEVEN = [4, 1, 3, 4, 2, 4, 4, 3, 4, 4, 2, 1]


def network(M=2, **keywords):
    rng = np.random.default_rng(1)
    users, stations = rng.uniform(0, 500, (10, 2)), rng.uniform(0, 500, (12, 2))
    defaults = {"antennas": UNEVEN, "pathloss": sere.pathloss.ThreeSlope()}
    return sere.Network.from_positions(users, stations, M, **defaults | keywords)


def assert_same(one, other, rtol):
    for name in FIELDS:
        expected = getattr(other, name)
        assert_allclose(
            getattr(one, name), expected, rtol, rtol * expected.mean() + 1e-24, err_msg=name
        )


def unused(*arguments):
    raise AssertionError("the general way was taken")


def halved(moments):
    return moments.power_w / np.arange(1, len(moments.power_w) + 1)


SOME_SILENT = np.array([0.1, 0, 0.02, 0.05, 0, 0.1, 0.1, 0.01, 0.03, 0.1])
RULES = ["equal", "fractional", SOME_SILENT, "max_min", halved]
LINKS = [
    *({"link": "uplink", "allocation": rule} for rule in RULES),
    *(
        {"link": "uplink", "processing": "local", "lsfd": lsfd, "allocation": rule}
        for lsfd, rule in itertools.product(("none", "partial", "optimal"), RULES)
    ),
    *({"allocation": rule} for rule in RULES),
    {"allocation": "fractional", "station_power_w": np.arange(12) % 3 / 10},
    *({"processing": "local", "allocation": rule} for rule in ("equal", "fractional", 0.01)),
]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "model",
    [
        {"pilots": sere.Pilots(3), "serving": 4},
        {"pilots": sere.Pilots(7, assignment="random"), "serving": np.tri(10, 12, -1, bool)},
        {"subnetwork": 1},
    ],
)
def test_mrs_sums_are_its_beams_moments(link, model, monkeypatch):
    net, model = network(), model | link | {"precoder": "mr", "bound": "hardening"}
    with monkeypatch.context() as patch:
        patch.setattr("sere._estimators.general.rates.find", unused)
        got = sere.estimate(net, "sere_corrected", **model)
    monkeypatch.setattr(matched_sums, "applies", lambda system: False)
    assert_same(got, sere.estimate(net, "sere", **model), 1e-8)
    assert_allclose(np.nan_to_num(got.correction), 0, atol=1e-6)


def test_mrs_sums_need_no_room_for_a_table_of_beams():
    gains = np.full((700, 400), 1e-11)
    model = {"link": "uplink", "processing": "local", "precoder": "mr", "bound": "hardening"}
    got = sere.estimate(sere.Network.from_gains(gains), "sere", **model)
    assert_allclose(got.rate, np.log2(1 + 400 / (700 + 1)))  # each link has an SNR of 1
    with pytest.raises(ValueError, match="let fewer stations serve each user"):
        sere.simulate(sere.Network.from_gains(gains), 2, **model)


CORRELATED = [
    {"link": "uplink", "precoder": "p_mmse", "pilots": sere.Pilots(3), "serving": 4},
    {"link": "uplink", "precoder": "mmse", "pilots": sere.Pilots(4), "precision": "double"},
    {"precoder": "rzf", "pilots": sere.Pilots(3), "serving": "dcc", "allocation": "equal"},
    {"precoder": "rzf", "serving": 2, "allocation": "fractional"},
]


@pytest.mark.parametrize("model", CORRELATED)
@pytest.mark.parametrize("method", ["sere", "sere_corrected"])
@pytest.mark.parametrize("rician", [None, sere.Rician(8)])
@pytest.mark.usefixtures("unrefused")
def test_one_loop_over_the_stations_gives_each_ones_solution(model, method, rician, monkeypatch):
    net = network(correlation=sere.LocalScattering(), rician=rician)
    model = model | {"processing": "local", "bound": "hardening"}
    solve, solved = small_stations.solve, []
    monkeypatch.setattr(small_stations, "solve", lambda *a: solved.append(solve(*a)) or solved[0])
    got = sere.estimate(net, method, **model)
    assert np.isfinite(solved[0][1]).any()
    monkeypatch.setattr(small_stations, "applies", lambda system: False)
    assert_same(got, sere.estimate(net, method, **model), 1e-4)


def test_stations_that_the_loop_leaves_are_solved_in_full(monkeypatch):
    net, model = network(correlation=sere.LocalScattering()), CORRELATED[0]
    model = model | {"processing": "local", "bound": "hardening"}
    expected, solve = sere.estimate(net, "sere_corrected", **model), small_stations.solve
    monkeypatch.setattr(small_stations, "solve", lambda system, _, *rest: solve(system, 0.0, *rest))
    assert_same(sere.estimate(net, "sere_corrected", **model), expected, 1e-4)


@pytest.mark.parametrize(
    "model",
    [
        *CORRELATED,
        {"precoder": "zf", "allocation": "equal"},
        {"link": "uplink", "precoder": "mr", "pilots": sere.Pilots(3), "serving": 4},
        CORRELATED[0] | {"processing": "local"},
    ],
)
@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
@pytest.mark.parametrize("antennas", [UNEVEN, 4])
def test_blas_multiplies_as_the_kernels_do(model, bound, antennas, monkeypatch):
    def estimate():
        net = network(1, correlation=sere.LocalScattering(30), antennas=antennas)
        return sere.estimate(net, "sere_corrected", bound=bound, **model)

    expected = estimate()
    monkeypatch.setattr(small_stations, "applies", lambda system: False)
    monkeypatch.setattr(products, "_SMALL", None)
    monkeypatch.setattr(hermitian, "FEWEST_FOR_BLAS", 2)
    assert_same(estimate(), expected, 1e-4)


@pytest.mark.slow
def test_large_arrays_agree_with_monte_carlo():
    net = sere.Network.random(
        1, 7.5, 8, antennas=30, side_m=500, correlation=sere.LocalScattering()
    )
    model = {"link": "uplink", "precoder": "mmse", "serving": 1, "bound": "estimated"}
    model["pilots"] = sere.Pilots(4)
    simulated = sere.simulate(net, 2000, **model).rate
    assert_allclose(sere.estimate(net, "sere_corrected", **model).rate, simulated, atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("noise_dbm", [-94, -130])
def test_a_crawling_solver_goes_on_to_the_rates_of_double_precision(noise_dbm):
    rank_one = sere.LocalScattering(0, 0)
    net = sere.Network.random(1, 7.5, 8, 1, antennas=30, side_m=500, correlation=rank_one)
    model = {"link": "uplink", "precoder": "mmse", "serving": 1, "bound": "hardening"}
    model |= {"pilots": sere.Pilots(4), "noise_dbm": noise_dbm}
    expected = sere.estimate(net, "sere_corrected", precision="double", **model).rate
    assert_allclose(sere.estimate(net, "sere_corrected", **model).rate, expected, 1e-4)


def test_max_min_in_single_precision_reaches_the_same_rate(monkeypatch):
    model = {"processing": "local", "bound": "hardening", "pilots": sere.Pilots(3), "serving": 5}
    expected = sere.estimate(network(), "sere_corrected", allocation="max_min", **model)
    monkeypatch.setattr(optimizers, "_MOST_IN_DOUBLE", 0)
    got = sere.estimate(network(), "sere_corrected", allocation="max_min", **model)
    assert_allclose(got.rate, expected.rate, 1e-4)
    assert not np.array_equal(got.rate, expected.rate)
    huge = optimizers.Sinrs.linear(np.ones(2), np.array([[1e40, 1], [1, 1]]), np.ones(2))
    assert huge.compact() is huge


def test_kept_gains_are_shared_with_no_caller_and_go_with_their_network():
    gc.collect()
    net, kept = network(), len(parts._KEPT_GAINS)
    size, first = len(pickle.dumps(net)), sere.estimate(net, "sere", pilots=sere.Pilots(3)).rate
    net.gains()[:] = 0
    assert_array_equal(sere.estimate(net, "sere", pilots=sere.Pilots(3)).rate, first)
    assert len(parts._KEPT_GAINS) == kept + 1
    assert len(pickle.dumps(net)) < size + net.gains().nbytes / 2
    del net
    gc.collect()
    assert len(parts._KEPT_GAINS) == kept
