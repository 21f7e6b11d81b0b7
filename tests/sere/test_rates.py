import itertools
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.special import exp1

import sere
from benchmarks.survey import setting
from sere._methods.auto import answer, effort
from sere._methods.auto.blend import blend
from sere._methods.auto.interval import Interval, student
from sere._methods.engines import engine_of
from sere._model.model import Model
from sere._model.request import resolve
from sere._monte_carlo.averaging import RunningMeans
from sere._monte_carlo.clustered.neighbourhood import Neighbourhood
from sere._monte_carlo.clustered.sampling import sample
from sere._monte_carlo.simulator import Simulator
from sere._monte_carlo.tuned.sampler import TunedSampler
from tests.support import with_the_papers_law

REFERENCES = sorted((Path(__file__).parents[1] / "data/reference").glob("*.json"))
SMALL = sere.Network.random(2, 3, 12, antennas=2, side_m=800)
PILOTS = {"pilots": sere.Pilots(4), "serving": 6}


def matched(net, estimates, rng):
    return estimates


def coupled(net, estimates, rng):
    return estimates + 0.5 * np.roll(estimates, 1, axis=2)


def holds(got, rate, stderr=0.0):
    return abs(got.rate.mean() - np.mean(rate)) <= np.hypot(got.error, 2 * stderr)


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_it_meets_an_independent_simulation(path):
    case = json.loads(path.read_text())
    nodes = ("users_m", "stations_m", "antennas", "user_subnetwork", "station_subnetwork")
    net = with_the_papers_law(**{name: case[name] for name in nodes})
    got = sere.rates(net, **{name: case[name] for name in ("precoder", "noise_w", "power_w")})
    rate, stderr = (np.array(case[f"monte_carlo_{name}"]) for name in ("rate", "stderr"))
    assert 0 < got.error <= 0.01 * got.rate.mean()
    assert holds(got, rate, stderr.mean())
    assert np.mean(np.abs(got.rate - rate) <= np.hypot(got.user_error, 2 * stderr)) >= 0.85


@pytest.mark.slow
def test_its_intervals_hold_the_rate_of_one_rayleigh_link():
    net, snr = sere.Network.from_gains([[1e-11]], 1), 10
    exact = np.exp(1 / snr) * exp1(1 / snr) / np.log(2)
    found = [sere.rates(net, 0.05, seed) for seed in range(100)]
    assert np.mean([holds(got, exact) for got in found]) >= 0.93
    assert np.mean([abs(got.rate[0] - exact) <= got.user_error[0] for got in found]) >= 0.9
    assert abs(np.mean([got.rate[0] for got in found]) / exact - 1) < 0.005


@pytest.mark.parametrize(
    "model",
    [{"precoder": "mr"}, {"precoder": "mmse", "processing": "local", "link": "uplink"}],
    ids=["MR", "local MMSE"],
)
def test_a_closed_form_draws_nothing(model):
    model = model | PILOTS | {"bound": "hardening"}
    got, long = sere.rates(SMALL, 1e-6, **model), sere.simulate(SMALL, 20_000, **model)
    assert (got.source, got.samples, got.error, got.user_error.max()) == ("exact", 0, 0, 0)
    assert (np.abs(got.rate - long.rate + long.bias) < 4 * long.stderr).all()
    assert "(exact)" in repr(got)


def test_an_own_precoder_is_simulated_and_loses_its_bias():
    model = PILOTS | {"bound": "hardening"}
    exact = sere.rates(SMALL, precoder="mr", **model).rate
    with pytest.warns(sere.AccuracyWarning, match="after 32 samples"):
        found = [
            sere.rates(SMALL, seed=s, samples=32, precoder=matched, **model) for s in range(80)
        ]
    with pytest.warns(sere.AccuracyWarning, match="bias"):
        plain = [sere.simulate(SMALL, 32, s, precoder="mr", **model) for s in range(80)]
    ours, theirs = (
        np.mean([one.rate for one in all_of]) / exact.mean() for all_of in (found, plain)
    )
    assert {got.source for got in found} == {"simulation"}
    assert abs(ours - 1) < 0.012 < theirs - 1
    assert np.mean([holds(got, exact) for got in found]) >= 0.93


def test_heavy_tails_are_allowed_for(monkeypatch):
    """Single antennas invert their channels, and deep fades carry the means."""
    model, ours, theirs = {"processing": "local", "precoder": "mmse", "bound": "hardening"}, [], []
    nets = [sere.Network.random(1, 1, 7, seed, side_m=1000) for seed in range(60)]
    exact = [sere.rates(net, **model).rate.mean() for net in nets]
    monkeypatch.setattr(answer, "_estimate", lambda request, threads: None)
    for seed, (net, rate) in enumerate(zip(nets, exact, strict=True)):
        with pytest.warns(sere.AccuracyWarning, match="after 256 samples"):
            ours.append(holds(sere.rates(net, seed=seed, samples=256, **model), rate))
        with warnings.catch_warnings(action="ignore"):
            plain = sere.simulate(net, 256, seed, **model)
        theirs.append(abs((plain.rate - plain.bias).mean() - rate) <= 2 * plain.mean_stderr)
    assert np.mean(theirs) < 0.75 < 0.88 < np.mean(ours)


def in_rounds(request, seed, counts):
    simulator = Simulator(request, engine_of(request).averaging, seed, 1)
    return [simulator.add(range(*ends)).result for ends in itertools.pairwise([0, *counts])][-1]


@pytest.mark.parametrize("seed", range(300, 324))
def test_rounds_give_what_one_simulation_does(seed):
    net, model = setting(seed)
    subnetwork = model.pop("subnetwork")
    got = in_rounds(resolve(net, Model(**model), subnetwork), seed, (16, 48, 53))
    with warnings.catch_warnings(action="ignore"):
        whole = sere.simulate(net, 53, seed, subnetwork=subnetwork, **model)
    np.testing.assert_allclose(got.rate, whole.rate, atol=1e-3 * whole.rate.mean())
    assert 1 / 3 < got.mean_stderr / whole.mean_stderr < 3


def test_rounds_serve_dependent_stations_too():
    model = PILOTS | {"precoder": coupled, "processing": "local", "link": "uplink"}
    got = in_rounds(resolve(SMALL, Model(**model)), 0, (16, 400))
    whole = sere.simulate(SMALL, 400, **model)
    np.testing.assert_allclose(got.rate, whole.rate, rtol=1e-9)


def test_a_round_draws_only_new_samples(monkeypatch):
    firsts, draw = [], TunedSampler.__call__
    monkeypatch.setattr(TunedSampler, "__call__", lambda *a: firsts.extend(a[1]) or draw(*a))
    got = sere.rates(SMALL, 0.002, bound="hardening", **PILOTS)
    assert got.samples > 4096  # several rounds
    assert firsts == list(range(got.samples))


@pytest.mark.parametrize("wrong_by", [0, 1, 2, 3, 4, 6, 30])
def test_the_interval_holds_however_wrong_the_estimate_is(wrong_by):
    """By so many standard errors of the mean, with noise that is mostly common to all users."""
    random, true, held, errors = np.random.default_rng(0), np.linspace(4, 6, 8), [], []
    for _ in range(600):
        samples = true + 0.1 * random.normal(size=(16, 1)) + 0.05 * random.normal(size=(16, 8))
        rate, without = samples.mean(axis=0), (samples.sum(axis=0) - samples) / 15
        mean = Interval(rate.mean(), samples.mean(axis=1).std(ddof=1) / 4, 15, 0.0)
        users = Interval(rate, samples.std(axis=0, ddof=1) / 4, 15, 0.0)
        got = blend(mean, users, without, true + 0.0254 * wrong_by, rtol=1)
        held.append(abs(got.rate.mean() - 5) <= got.error)
        errors.append([np.mean((one - true) ** 2) for one in (got.rate, rate)])
    ours, plain = np.sqrt(np.mean(errors, axis=0))
    assert np.mean(held) >= 0.93
    assert ours < (0.6 if wrong_by == 0 else 1.4) * plain


def test_one_user_whom_the_estimate_misses_keeps_its_simulated_rate():
    samples = 5 + np.random.default_rng(0).normal(size=(16, 200))
    rate, estimate = samples.mean(axis=0), np.r_[2.5, np.full(199, 5.0)]
    mean = Interval(rate.mean(), samples.mean(axis=1).std(ddof=1) / 4, 15, 0.0)
    users = Interval(rate, samples.std(axis=0, ddof=1) / 4, 15, 0.0)
    got = blend(mean, users, (samples.sum(axis=0) - samples) / 15, estimate, rtol=1)
    assert abs(got.rate[0] - 5) < got.user_error[0]
    assert np.median(got.user_error) < 0.6 * np.median(student(15) * users.stderr)


def test_a_good_estimate_sharpens_the_users_rates():
    net = sere.Network.random(2, 4, 80, antennas=2)
    got, long = sere.rates(net), sere.simulate(net, 6000, 1)
    ours, plain = (
        np.linalg.norm(one.rate - long.rate) for one in (got, sere.simulate(net, got.samples))
    )
    assert got.source == "estimate and simulation"
    assert ours < 0.5 * plain


def test_an_estimator_that_costs_more_than_it_gives_is_skipped():
    net = sere.Network.random(4, 10, 40, antennas=100, correlation=sere.LocalScattering())
    got = sere.rates(net, 0.05, precoder="mmse", serving=1, link="uplink")
    assert got.source == "simulation"


def test_tighter_tolerances_take_more_samples():
    loose, tight, each = (
        sere.rates(SMALL, **one) for one in ({}, {"rtol": 0.003}, {"user_rtol": 0.004})
    )
    assert loose.samples < min(tight.samples, each.samples)
    assert tight.error <= 0.003 * tight.rate.mean()
    assert each.user_error.max() <= 0.004 * each.rate.mean() < loose.user_error.max()


@pytest.mark.parametrize("seed", range(8))
def test_a_result_that_meets_a_tighter_tolerance_is_that_tolerances_own(seed):
    loose = sere.rates(SMALL, 0.02, seed, **PILOTS)
    tight = sere.rates(SMALL, 1.0001 * loose.error / loose.rate.mean(), seed, **PILOTS)
    assert tight.samples == loose.samples
    np.testing.assert_allclose(tight.rate, loose.rate, rtol=1e-5)


@pytest.mark.parametrize("key", ["rtol", "user_rtol"])
def test_a_miss_says_what_was_reached_and_what_would_help(key):
    with pytest.warns(
        sere.AccuracyWarning, match=f"after 40 samples .*%.* over {key}=0.004"
    ) as said:
        got = sere.rates(SMALL, samples=40, **{"rtol": 0.5, key: 0.004})
    assert got.samples == 40
    assert len(said) == 1
    advice = int(str(said[0].message).partition("samples=")[2].partition(",")[0])
    sere.rates(SMALL, samples=advice, **{"rtol": 0.5, key: 0.004})  # a warning is an error here


@pytest.mark.parametrize("model", [{}, PILOTS, PILOTS | {"bound": "hardening"}])
def test_threads_change_no_bit_and_the_result_is_plain_data(model):
    one, two = (sere.rates(SMALL, threads=threads, **model) for threads in (1, 2))
    copy = pickle.loads(pickle.dumps(two))
    assert one.to_dataframe().equals(copy.to_dataframe())
    assert (one.error, one.samples) == (copy.error, copy.samples)
    assert "user_error" in one.to_dataframe()
    np.testing.assert_allclose(copy.user_power_w.sum(), copy.station_power_w.sum(), rtol=1e-6)


@pytest.mark.parametrize("samples", [2, 3, 17])
@pytest.mark.parametrize("model", [{}, PILOTS, {"allocation": "sum_rate", "bound": "hardening"}])
def test_very_few_samples_give_wide_intervals(samples, model):
    with pytest.warns(sere.AccuracyWarning, match=f"after {samples} samples"):
        got = sere.rates(SMALL, samples=samples, **model)
    assert np.isfinite([*got.rate, *got.user_error, got.error]).all()
    assert got.rate.min() >= 0


def test_silent_users_and_empty_subnetworks():
    got = sere.rates(SMALL, power_w=[1, 0])
    silent = SMALL.user_subnetwork == 1
    assert not got.rate[silent].any()
    assert not got.user_error[silent].any()
    assert sere.rates(SMALL, power_w=[1, 0], subnetwork=1).error == 0
    labels = {"user_subnetwork": [0, 0], "station_subnetwork": [0, 0, 0, 1]}
    net = sere.Network.from_gains(np.full((2, 4), 1e-10), **labels)
    for model in ({}, {"precoder": matched}):
        assert len(sere.rates(net, subnetwork=1, **model).rate) == 0


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"rtol": 0}, "rtol"),
        ({"rtol": 5}, "rtol"),
        ({"rtol": "sere"}, "rtol"),
        ({"user_rtol": float("nan")}, "user_rtol"),
        ({"samples": 1}, "samples"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(given, words):
    with pytest.raises(ValueError, match=words):
        sere.rates(SMALL, **given)


def test_estimate_is_the_same_and_the_estimators_point_to_it():
    assert (sere.estimate(SMALL).rate == sere.rates(SMALL).rate).all()
    with pytest.warns(sere.AccuracyWarning, match=r"sere\.rates"):
        sere.estimate(SMALL, "sere", allocation="equal")


@pytest.fixture(scope="module")
def town():
    net = sere.Network.random(40, 3, 800, side_m=4000)
    return net, sere.simulate(net, 100, 1)


@pytest.fixture
def as_if_huge(monkeypatch):
    monkeypatch.setattr(effort, "_USUAL_SECONDS", 1e-4)


def test_a_neighbourhood_stands_for_the_whole_network(town):
    net = town[0]
    request, estimate = resolve(net, Model()), sere.estimate(net, "sere_corrected")
    near = Neighbourhood.of(request, estimate, net.central)
    means = RunningMeans.empty(len(near.request.users))
    sample([near.request], [means], range(100), 1, 1, near.steady_w)
    whole = town[1].rate[near.request.users]
    assert len(near.request.transmitters) < 15
    assert abs(means.mean[0].mean() - whole.mean()) <= near.most_lost <= 1e-3 * whole.mean() * 1.05
    np.testing.assert_allclose(means.mean[3], town[1].inter_w[near.request.users], rtol=0.03)


@pytest.mark.usefixtures("as_if_huge")
def test_a_large_network_is_checked_on_a_few_subnetworks(town):
    net, long = town
    found = [sere.rates(net, 0.05, seed) for seed in range(12)]
    assert {len(got.checked_subnetworks) for got in found} == {8}
    assert len({tuple(got.checked_subnetworks) for got in found}) == 12
    assert sum(holds(got, long.rate, long.mean_stderr) for got in found) >= 11
    held = [
        np.abs(got.rate - long.rate) <= np.hypot(got.user_error, 2 * long.stderr) for got in found
    ]
    assert np.mean(held) >= 0.93
    assert "8 samples of 8 subnetworks" in repr(found[0])


@pytest.mark.usefixtures("as_if_huge")
def test_the_check_shows_a_wrong_estimate(town, monkeypatch):
    net, long = town
    wrong = sere.estimate(net, "sere")
    monkeypatch.setattr(answer, "_estimate", lambda request, threads: wrong)
    got = sere.rates(net, 0.05)
    assert wrong.rate.mean() < long.rate.mean() - got.error
    assert holds(got, long.rate, long.mean_stderr)


@pytest.mark.usefixtures("as_if_huge")
def test_a_check_that_falls_short_says_how_to_simulate_all(town):
    with pytest.warns(
        sere.AccuracyWarning, match=r"of \d+ subnetworks.*samples=16 to simulate all"
    ):
        sere.rates(town[0], 0.004)
    assert sere.rates(town[0], 0.004, samples=200).checked_subnetworks is None
