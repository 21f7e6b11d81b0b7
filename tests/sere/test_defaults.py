"""What a user gets who takes the defaults, against values that SERE had no part in."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import gamma

import sere
from benchmarks.survey import setting
from sere import _progress
from sere._methods.auto import effort
from sere._methods.engines import Work
from sere._model.model import Model
from sere._model.request import resolve
from sere.pathloss import CostHata, LogDistance, UMi

pytestmark = pytest.mark.filterwarnings("error::sere.AccuracyWarning")
NOISE_W = 1e-12


def complex_normals(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def lone_rate(snr, antennas):
    """Of one user with Rayleigh fading, whose antennas are combined perfectly."""
    return quad(lambda x: np.log2(1 + snr * x) * gamma.pdf(x, antennas), 0, 60)[0]


def test_a_call_that_names_no_method_is_measured():
    net = sere.Network.from_gains([[1e-10]], antennas=2)
    got = sere.estimate(net, link="uplink", precoder="mr")
    assert isinstance(got, sere.MeasuredRates)
    assert_allclose(got.rate, lone_rate(10, 2), rtol=0.015)
    with pytest.raises(ValueError, match="name one"):
        sere.estimate(net, iterations=50)


@pytest.mark.parametrize("model", [{"link": "uplink"}, {}], ids=["uplink", "the paper's rule"])
def test_moments_that_name_no_method_are_measured(model):
    gains = np.array([[1e-9, 1e-11, 1e-11, 1e-10], [1e-11, 1e-9, 1e-10, 1e-11]])
    h = np.sqrt(gains / NOISE_W) * complex_normals(np.random.default_rng(0), 200_000, 2, 4)
    H, watts = h.mT, 0.1 if model else 0.5
    v = H @ np.linalg.inv(H.conj().mT @ H + np.eye(2) / watts)
    x, norm = v.conj().mT @ H, (np.abs(v) ** 2).sum(axis=1).mean(axis=0)
    own, power = np.abs(np.diag(x.mean(axis=0))) ** 2, (np.abs(x) ** 2).mean(axis=0)
    if model:
        sinr = own / (power.sum(axis=1) - own + norm / watts)
    else:  # one factor scales both streams to 1 W
        sinr = own / (power.sum(axis=0) - own + norm.sum())
    moments = sere.moments(sere.Network.from_gains(gains), **model)
    assert_allclose(moments.rate(moments.power_w).mean(), np.log2(1 + sinr).mean(), rtol=0.012)


def test_the_front_door_has_the_books_law_and_one_subnetwork():
    net = sere.Network.random(users=40, stations=100, antennas=4, side_m=1000)
    assert (net.M, net.K, net.N, len(net.antennas)) == (1, 40, 400, 100)
    squared = ((net.users_m[:, None] - net.stations_m) ** 2).sum(axis=2) + 10**2
    law_db = -30.5 - 36.7 * np.log10(np.sqrt(squared))
    assert_allclose(10 * np.log10(net.gains()), law_db)
    assert_allclose(sere.Network.from_positions(net.users_m, net.stations_m).gains(), net.gains())
    assert sere.Network.random(users=40, stations=100, subnetworks=3).M == 3


def test_the_papers_networks_keep_its_law():
    net = sere.Network.random(1, 3, 4, side_m=1e5)
    distance = np.linalg.norm(net.users_m[:, None] - net.stations_m, axis=2)
    assert_allclose(net.gains(), distance**-3.5)


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ({"stations": 5}, "give users or K$"),
        ({"users": 5}, "give stations or beta$"),
        ({"users": 5, "stations": 5, "beta": 2}, "stations or beta, not both"),
        ({"users": 5, "K": 5, "beta": 2}, "users or K, not both"),
        ({"users": 5, "stations": 5, "M": 1, "subnetworks": 1}, "subnetworks or M, not both"),
        ({"users": 5, "stations": 10**12}, "stations must be a whole number"),
        ({"users": 5, "stations": 3, "antennas": [1, 2]}, "antennas"),
    ],
)
def test_sizes_that_do_not_go_together_are_refused(sizes, words):
    with pytest.raises(ValueError, match=words):
        sere.Network.random(**sizes)


def test_a_count_stands_for_pilots_and_the_result_says_what_it_is():
    net = sere.Network.random(users=6, stations=10, antennas=2, side_m=300, shadowing_db=4)
    model = {"link": "uplink", "precoder": "mr", "bound": "hardening"}
    got = sere.rates(net, pilots=3, **model)
    assert_array_equal(got.rate, sere.rates(net, pilots=sere.Pilots(3), **model).rate)
    assert "uplink, hardening bound, 3 pilots, LogDistance path loss with 4 dB" in repr(got)
    words = "central downlink, ergodic bound, perfect channel knowledge, ThreeSlope path loss"
    assert words in repr(sere.simulate(sere.Network.random(1, 3, 4)))


@pytest.mark.parametrize(
    ("given", "meant"), [("combiner", "precoder"), ("pilot", "pilots"), ("sample", "samples")]
)
def test_an_unknown_keyword_names_the_right_one(given, meant):
    with pytest.raises(TypeError, match=f"no keyword '{given}'. Did you mean '{meant}'"):
        sere.rates(sere.Network.random(1, 3, 4), **{given: 1})
    with pytest.raises(TypeError, match="no keyword 'APs'. Did you mean 'stations'"):
        sere.Network.random(users=4, APs=10)


@pytest.mark.parametrize("call", [sere.rates, sere.estimate, sere.simulate, sere.moments])
@pytest.mark.parametrize("watts", [1, 0.2])
def test_power_w_is_refused_in_the_uplink(call, watts):
    with pytest.raises(ValueError, match="uplink_power_w"):
        call(sere.Network.random(1, 3, 4), link="uplink", power_w=watts)


def local_mr_rates(net, served, pilot, watts):
    """The closed form with the best LSFD: Corollary 5.6 of the book, for 5 pilots at -94 dBm."""
    gains, N = net.gains() / 10**-12.4, net.antennas[0]
    shares = pilot[:, None] == pilot
    known = gains**2 / (shares @ gains + 1 / (5 * 0.1))
    rates = []
    for k in range(net.K):
        means = (N * known[k] * gains / gains[k] * shares[k][:, None])[:, served[k]]
        floor = (N * known[k] * (watts @ gains + 1))[served[k]]
        others = watts * (np.arange(net.K) != k)
        B = (means.T * others) @ means + np.diag(floor)
        rates.append(np.log2(1 + watts[k] * means[k] @ np.linalg.solve(B, means[k])))
    return (1 - 5 / 200) * np.array(rates)


SMALL_UPLINK = {"link": "uplink", "serving": "dcc", "pilots": sere.Pilots(5), "noise_dbm": -94}
SMALL_UPLINK |= {"bound": "hardening"}


def small_network():
    keys = {"side_m": 500, "wrap_around": True, "shadowing_db": 4, "pathloss": LogDistance()}
    return sere.Network.random(1, 4, 10, 79, antennas=2, **keys)


@pytest.mark.parametrize("rule", ["max_min", "sum_rate"])
def test_no_general_optimiser_beats_the_uplinks_own(rule):
    net, model = small_network(), SMALL_UPLINK | {"processing": "local", "precoder": "mr"}
    got = sere.rates(net, allocation=rule, **model)

    def rates(logs):
        return local_mr_rates(net, got.serving, got.pilot, 0.1 * np.exp(logs))

    start = np.log(np.maximum(got.user_power_w, 1e-12) / 0.1).clip(max=0)
    assert_allclose(got.rate, rates(start), atol=0.02)
    if rule == "sum_rate":
        best = minimize(lambda x: -rates(x).sum(), start, bounds=[(-30, 0)] * 10)
        assert got.rate.sum() > -0.998 * best.fun
        return
    above = {"type": "ineq", "fun": lambda x: rates(x[1:]) - x[0]}
    bounds = [(0, 10)] + [(-20, 0)] * 10
    best = minimize(lambda x: -x[0], np.zeros(11), bounds=bounds, constraints=above)
    assert_allclose(got.rate.min(), best.x[0], rtol=1e-3)
    simulated = sere.simulate(net, 20_000, allocation=rule, **model)
    assert_allclose((simulated.rate - simulated.bias).min(), best.x[0], rtol=0.015)


@pytest.mark.parametrize("processing", ["central", "local"])
def test_a_few_lines_that_take_turns_do_not_beat_max_min(processing):
    net, watts = small_network(), np.full(10, 0.1)
    model = SMALL_UPLINK | {"precoder": "p_mmse", "processing": processing}
    for _ in range(8):
        moments = sere.moments(net, "monte_carlo", samples=4000, allocation=watts, **model)
        for _ in range(500):
            watts = (moments.interference @ watts + 1) / moments.signal
            watts *= 0.1 / watts.max()
    ours = sere.rates(net, 0.005, allocation="max_min", **model)
    assert_allclose(ours.rate.mean(), moments.rate(watts).min(), rtol=0.02)


def shadowed_network(seed):
    keys = {"antennas": 2, "side_m": 200, "shadowing_db": 8}
    return sere.Network.random(users=8, stations=8, seed=seed, **keys)


@pytest.mark.parametrize("rule", ["max_min", "sum_rate"])
@pytest.mark.parametrize(
    "model",
    [
        {"processing": "local", "precoder": "rzf", "lsfd": "none"},
        {"processing": "local", "precoder": "mmse", "lsfd": "none"},
        {"processing": "local", "precoder": "rzf", "lsfd": "none", "bound": "ergodic"},
        {"precoder": "p_mmse", "serving": 2},
        {"precoder": "zf"},
    ],
)
def test_an_optimiser_has_the_rates_of_its_own_watts(rule, model):
    net, model = shadowed_network(1), {"link": "uplink", "pilots": 3, "bound": "hardening"} | model
    got = sere.rates(net, allocation=rule, **model)
    again = sere.rates(net, 0.005, seed=1, allocation=got.user_power_w, **model)
    assert_allclose(got.rate.mean(), again.rate.mean(), rtol=0.015 if got.samples else 1e-3)
    merit = np.min if rule == "max_min" else np.mean
    for fixed in ("equal", "fractional") if not got.samples else ():
        assert merit(got.rate) >= merit(sere.rates(net, allocation=fixed, **model).rate) - 1e-9


def test_sum_rate_leaves_nobody_muted_whom_it_pays_to_serve():
    net, model = setting(200294, is_wide=True)  # far more users than its antennas can separate
    del model["subnetwork"], model["uplink_power_w"]
    moments = sere.moments(net, "monte_carlo", samples=500, **model)
    rate = moments.rate(moments.power_w)
    assert (rate < 1e-3).sum() > 10
    for k in np.flatnonzero(rate < 1e-3):
        watts = np.where(np.arange(net.K) == k, 1 / net.K, moments.power_w)
        assert moments.rate(watts / moments.load(watts).max()).sum() < 1.005 * rate.sum()


def test_max_min_lowers_all_powers_where_that_helps_rzf():
    net = shadowed_network(1)
    model = {"link": "uplink", "processing": "local", "pilots": 3, "bound": "hardening"}

    def margins(x):
        return sere.rates(net, allocation=0.1 * np.exp(x[1:]), **model).rate - x[0]

    above, bounds = {"type": "ineq", "fun": margins}, [(0, 10)] + [(-20, 0)] * 8
    best = minimize(lambda x: -x[0], np.zeros(9), bounds=bounds, constraints=above)
    got = sere.rates(net, allocation="max_min", **model)
    assert_allclose(got.rate.min(), best.x[0], rtol=0.01)
    assert got.user_power_w.max() < 0.05


@pytest.mark.parametrize(
    "model",
    [
        {"link": "uplink", "precoder": "mmse"},
        {"link": "uplink", "precoder": "mmse", "allocation": 0.1},
        {"precoder": "mmse", "power_w": 0.1, "normalization": "sample"},
    ],
)
def test_a_user_without_a_station_is_not_suppressed(model):
    net = sere.Network.from_gains([[1e-10], [1e-8]], antennas=2)
    got = sere.rates(net, 0.003, serving=[[True], [False]], **model)
    assert_allclose(got.rate, [lone_rate(10, 2), 0], rtol=0.005)


def test_nor_does_such_a_user_count_in_the_exact_weights_of_local_mr():
    net = sere.Network.from_gains([[1e-10, 1e-10], [1e-8, 1e-12]], antennas=2)
    model = {"link": "uplink", "precoder": "mr", "processing": "local", "bound": "hardening"}
    got = sere.rates(net, serving=[[True, True], [False, False]], **model)
    assert_allclose(got.rate, [math.log2(1 + 4 * 10 / (10 + 1)), 0])


@pytest.mark.parametrize("law", [UMi(line_of_sight="never"), CostHata()])
@pytest.mark.parametrize("spread_db", [0, 3, 8])
def test_shadowing_db_replaces_a_laws_own(law, spread_db):
    users, stations = np.random.default_rng(0).uniform(0, 200, (2, 200, 2))
    net = sere.Network.from_positions(users, stations + 1200, pathloss=law, shadowing_db=spread_db)
    distance = np.linalg.norm(net.users_m[:, None] - net.stations_m, axis=2)
    assert_allclose(np.std(10 * np.log10(net.gains() / law(distance))), spread_db, atol=0.1)


def test_optimize_keeps_the_weak_users_and_calls_its_value_the_limits():
    net = sere.Network.random(9, 2, 200)
    best = sere.optimize(net)
    before = sere.simulate(net, 30).rate
    after = sere.simulate(net, 30, alpha=best.alpha, power_w=best.power_w).rate
    assert np.percentile(after, 5) > np.percentile(before, 5)
    assert "large-system limit" in repr(best)
    assert "large-system limit" in repr(sere.gradient(net))


def test_the_search_gives_every_user_the_station_that_it_hears():
    net = sere.Network.from_gains(np.eye(100) * 1e-9, antennas=2).recluster(10, sere.Search())
    assert_array_equal(net.user_subnetwork, net.station_subnetwork)


def test_the_search_needs_no_positions():
    def mean_log_rate(net, seed):
        found = net.recluster(9, sere.Search(), seed)
        return np.log(sere.simulate(found, 20).rate).mean()

    nets = [sere.Network.random(9, 3, 120, seed, shadowing_db=8) for seed in range(4)]
    losses = [
        mean_log_rate(net, seed) - mean_log_rate(sere.Network.from_gains(net.gains()), seed)
        for seed, net in enumerate(nets)
    ]
    assert np.mean(losses) < 0.06


def test_one_huge_subnetwork_costs_as_much_among_tiny_ones_as_alone():
    def usual_samples(tiny):
        users = np.append(np.zeros(800, int), np.arange(1, tiny + 1))
        stations, rng = users.repeat(4), np.random.default_rng(0)
        places = (rng.uniform(0, 2000, (len(one), 2)) for one in (users, stations))
        net = sere.Network.from_positions(
            *places, user_subnetwork=users, station_subnetwork=stations
        )
        return effort.usual_samples(Work.of(resolve(net, Model())))

    assert usual_samples(0) / 2 <= usual_samples(99) <= usual_samples(0)


@pytest.mark.parametrize(
    ("work", "words"),
    [(sere.rates, "samples"), (lambda net: net.recluster(2, "search"), "rounds of the search")],
)
def test_only_long_work_shows_its_progress(work, words, monkeypatch, capsys):
    monkeypatch.setattr(_progress.Bar, "can_be_seen", lambda: True)
    net = sere.Network.random(2, 3, 20)
    for seconds, is_shown in ((1e9, False), (0, True)):
        monkeypatch.setattr(_progress, "_LONG_SECONDS", seconds)
        work(net)
        assert (words in capsys.readouterr().err) == is_shown
    with _progress.Bar.none_inside():
        work(net)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("model", [{"precoder": "mr", "processing": "local"}, {"precoder": "mmse"}])
def test_an_own_rule_is_rated_with_the_combiners_of_its_watts(model):
    net, watts = small_network(), 0.1 * np.logspace(-2, 0, 10)
    model = SMALL_UPLINK | model
    got = sere.rates(net, allocation=lambda moments: watts, **model)
    assert_allclose(got.rate, sere.rates(net, allocation=watts, **model).rate, rtol=0.02)
    if model["precoder"] == "mr":
        assert_allclose(got.rate, local_mr_rates(net, got.serving, got.pilot, watts), rtol=1e-5)


def test_the_error_includes_the_noise_in_an_own_rules_watts():
    def jumpy(moments):
        watts = np.minimum(moments.signal / 3e4, 1) ** 4
        return 0.1 * watts

    net = sere.Network.from_gains([[1e-8]], antennas=2)
    model = {"link": "uplink", "precoder": "mmse", "bound": "hardening", "allocation": jumpy}
    with warnings.catch_warnings(action="ignore"):
        runs = [sere.simulate(net, 400, seed, **model) for seed in range(40)]
    spread = np.std([got.rate.mean() for got in runs])
    assert_allclose(np.mean([got.mean_stderr for got in runs]), spread, rtol=0.35)
