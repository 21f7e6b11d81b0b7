"""Pilots, precoders, serving, power and bounds, against independent programs and closed forms."""

import json
import pickle
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sere
from sere._monte_carlo.tuned import sampler
from tests.support import plain_limit

FILES = {
    path.stem: json.loads(path.read_text())
    for path in (Path(__file__).parents[1] / "data/general").glob("*.json")
}
CASES = [(name, index) for name in sorted(FILES) for index in range(len(FILES[name]["settings"]))]
PILOTS = sere.Pilots(5)
PRECODERS = ["rzf", "zf", "mr", "p_mmse", "mmse"]


def reference(name, index):
    file = FILES[name]
    net = sere.Network.from_gains(**{key: file[key] for key in file if key != "settings"})
    setting = file["settings"][index]
    pilots = setting["keywords"].get("pilots")
    return net, setting["keywords"] | {"pilots": pilots and sere.Pilots(**pilots)}, setting


@cache
def small(seed=0):
    return sere.Network.random(2, 4, 14, seed, antennas=2, side_m=600)


@pytest.mark.parametrize(("name", "index"), CASES)
@pytest.mark.usefixtures("unrefused")
def test_the_limit_matches_an_independent_program(name, index):
    net, keywords, setting = reference(name, index)
    expected = np.array(setting["sere"])
    for precision, share in (("auto", 1e-4), ("double", 1e-7)):
        got = sere.estimate(net, "sere", precision=precision, **keywords)
        assert_allclose(got.rate, expected, atol=share * expected.mean(), rtol=0)
    assert_array_equal(got.pilot, setting["pilot"] or range(net.K))
    assert_array_equal(got.serving.sum(axis=1), setting["stations_per_user"])


@pytest.mark.parametrize(("name", "index"), CASES)
def test_monte_carlo_matches_that_program_and_the_books(name, index):
    net, keywords, setting = reference(name, index)
    for bound in ("ergodic", "hardening")[: 1 if keywords["allocation"] == "joint" else 2]:
        got = sere.simulate(net, 2000, bound=bound, **keywords)
        for source in (one for one in ("monte_carlo", "book") if bound in setting.get(one, ())):
            theirs = setting[source][bound]
            scores = (got.rate - theirs["rate"]) / np.hypot(got.stderr, theirs["stderr"])
            assert np.abs(scores).max() < 4.5
            assert np.sqrt(np.mean(scores**2)) < 2
    expected = np.array(setting["monte_carlo"]["station_w"])
    assert_allclose(got.station_power_w, expected, rtol=0.15, atol=0.01 * expected.mean())


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_the_hardening_rate_of_mr_has_a_closed_form():
    """Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017), with a power for each user."""
    net, watts = small(), np.linspace(0.01, 0.1, 14)
    keywords = {
        "precoder": "mr",
        "pilots": PILOTS,
        "serving": 99,
        "allocation": watts,
        "bound": "hardening",
    }
    got, theta, n = sere.estimate(net, "sere", **keywords), net.gains() / 1e-12, net.antennas
    shared = got.pilot[:, None] == got.pilot
    gamma = 0.5 * theta**2 / (0.5 * shared @ theta + 1)
    eta = watts / (gamma @ n)
    coherent = shared * ((theta * n) @ (gamma / theta).T) ** 2 * eta
    signal = coherent.diagonal()
    sinr = signal / (coherent.sum(axis=1) - signal + (theta * n) @ gamma.T @ eta + 1)
    assert_allclose(got.rate, 0.975 * np.log2(1 + sinr), rtol=1e-9)
    assert_allclose(sere.estimate(net, "sere_corrected", **keywords).rate, got.rate, rtol=1e-9)
    simulated = sere.simulate(net, 3000, **keywords)
    assert (np.abs(simulated.rate - got.rate) < 4.5 * simulated.stderr).all()


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.usefixtures("unrefused")
def test_strong_orthogonal_pilots_give_perfect_knowledge_times_the_prelog(precoder):
    strong = sere.Pilots(14, power_w=1e9, block=56)
    for rate in (plain_limit, lambda net, **keywords: sere.simulate(net, 1500, **keywords)):
        got, perfect = (
            rate(small(), precoder=precoder, pilots=pilots) for pilots in (strong, None)
        )
        margin = 1e-4 * perfect.rate.mean() if rate is plain_limit else 5 * perfect.stderr
        assert (np.abs(got.rate - 0.75 * perfect.rate) < margin).all()


@pytest.mark.parametrize("beta", [0.5, 1, 4])
def test_the_general_path_contains_the_papers(beta):
    """With perfect knowledge P-MMSE is RZF, but is computed by other code."""
    net, keywords = (
        sere.Network.random(3, beta, 40, antennas=2),
        {"precision": "double", "subnetwork": 1},
    )
    for rate in (plain_limit, lambda net, **keywords: sere.simulate(net, 5, **keywords)):
        general, papers = rate(net, precoder="p_mmse", **keywords), rate(net, **keywords)
        for name in (
            "rate",
            "signal_w",
            "inter_w",
            "user_power_w",
            "station_power_w",
            "pilot",
            "serving",
        ):
            assert_allclose(getattr(general, name), getattr(papers, name), rtol=1e-5)
    assert_allclose(
        np.bincount(net.station_subnetwork, pickle.loads(pickle.dumps(papers)).station_power_w), 1
    )


@pytest.mark.filterwarnings("ignore:Monte Carlo's bias", "ignore:sere_corrected may be")
@given(
    st.sampled_from(PRECODERS[2:]),
    st.sampled_from(["equal", "fractional", "max_min"]),
    st.sampled_from(["subnetwork", "dcc", 3]),
    st.sampled_from([None, 0.02]),
    st.integers(0, 2),
)
def test_mean_powers_keep_their_limits(precoder, allocation, serving, limit, seed):
    net = small(seed)
    keywords = {
        "precoder": precoder,
        "allocation": allocation,
        "serving": serving,
        "station_power_w": limit,
    }
    for got in (
        sere.estimate(net, "sere_corrected", pilots=PILOTS, **keywords),
        sere.simulate(net, 10, pilots=PILOTS, **keywords),
    ):
        loads = (
            got.station_power_w / limit
            if limit
            else np.bincount(net.station_subnetwork, got.station_power_w)
        )
        assert loads.max() <= 1 + 1e-9
        assert allocation == "fractional" or loads.max() > 0.3
        assert_allclose(got.user_power_w.sum(), got.station_power_w.sum())


@pytest.mark.parametrize(("precoder", "gain"), [("p_mmse", 1.5), ("mr", 1.1)])
def test_max_min_lifts_the_worst_user_and_keeps_its_promise(precoder, gain):
    net = sere.Network.random(3, 4, 45, 1, antennas=2, side_m=1000)
    keywords = {
        "precoder": precoder,
        "pilots": sere.Pilots(10),
        "station_power_w": 0.05,
        "bound": "hardening",
    }
    fair, equal = (
        sere.estimate(net, "sere_corrected", allocation=rule, **keywords)
        for rule in ("max_min", "equal")
    )
    assert np.ptp(fair.rate) < 1e-6
    assert fair.rate.min() > gain * equal.rate.min()
    assert_allclose(fair.station_power_w.max(), 0.05)
    assert (
        sere.simulate(net, 2000, allocation=fair.user_power_w, **keywords).rate.min()
        > 0.9 * fair.rate.min()
    )


@pytest.mark.parametrize("bound", ["ergodic", "hardening"])
@pytest.mark.filterwarnings("ignore:.*rare deep fades")
def test_the_standard_error_is_the_spread_over_seeds(bound):
    keywords = {"precoder": "p_mmse", "pilots": PILOTS, "allocation": "fractional", "bound": bound}
    runs = [sere.simulate(small(), 80, seed, **keywords) for seed in range(60)]
    spread = np.std([run.rate for run in runs], axis=0, ddof=1)
    assert (
        0.85 < np.median(np.sqrt(np.mean([run.stderr**2 for run in runs], axis=0)) / spread) < 1.15
    )
    ratio = np.mean([run.mean_stderr for run in runs]) / np.std(
        [run.rate.mean() for run in runs], ddof=1
    )
    assert 0.75 < ratio < 1.3
    assert np.mean([run.heavy_tails for run in runs]) < 0.25  # needless, since the error is right


@pytest.mark.filterwarnings("ignore:Monte Carlo's bias")
def test_memory_does_not_grow_with_the_samples():
    net, peaks = sere.Network.random(1, 1, 150, antennas=10), []
    for samples in (1, 200, 800):
        tracemalloc.start()
        sere.simulate(net, samples, precoder="mr", allocation="equal")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1]


@pytest.mark.parametrize("keywords", [{}, {"serving": 4}, {"serving": "dcc", "bound": "hardening"}])
@pytest.mark.parametrize("precoder", ["mmse", "mr", "rzf"])
@pytest.mark.filterwarnings("ignore:Monte Carlo's bias", "ignore:.*rare deep fades")
def test_threads_precision_and_the_way_of_solving_change_nothing(precoder, keywords, monkeypatch):
    def rate(**more):
        return sere.simulate(small(), 12, precoder=precoder, pilots=PILOTS, **keywords, **more).rate

    plain = rate()
    assert_array_equal(rate(threads=2), plain)
    assert_allclose(double := rate(precision="double"), plain, atol=1e-4 * plain.mean())
    monkeypatch.setattr(sampler, "MOST_CHANNELS_IN_LANES", 0)
    assert_allclose(rate(), double, atol=1e-4 * plain.mean())
    monkeypatch.setattr(sampler, "blas_works", lambda: False)
    assert_allclose(rate(), double, atol=1e-4 * plain.mean())


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
@pytest.mark.parametrize("allocation", ["equal", "fractional", "max_min", 0.1])
@pytest.mark.parametrize("precoder", ["rzf", "mr", "mmse"])
@pytest.mark.parametrize("pilots", [None, PILOTS])
@pytest.mark.usefixtures("unrefused")
def test_idle_stations_lone_users_and_zero_gains_give_finite_results(pilots, precoder, allocation):
    gains, serving = small().gains(), np.ones((14, 28), bool)
    gains[0], gains[:, 1], gains[5, ::2], serving[2], serving[:, 3] = 0, 0, 0, False, False
    labels = {"user_subnetwork": [0] * 13 + [1], "station_subnetwork": [0] * 27 + [2]}
    net = sere.Network.from_gains(gains, **labels)
    for rule in (serving, "subnetwork", "dcc"):
        keywords = {
            "precoder": precoder,
            "allocation": allocation,
            "pilots": pilots,
            "serving": rule,
        }
        for got in (
            sere.estimate(net, "sere", **keywords),
            sere.estimate(net, "sere_corrected", **keywords),
            sere.simulate(net, 3, **keywords),
        ):
            assert np.isfinite([*got.rate, *got.signal_w, *got.intra_w, *got.station_power_w]).all()
            assert (got.rate[0], got.rate[1] > 0) == (0, True)
            assert rule is not serving or got.rate[2] == got.station_power_w[3] == 0


def test_noise_has_three_spellings():
    expected = sere.estimate(small(), "sere", noise_w=10**-12.4).rate
    assert_allclose(sere.estimate(small(), "sere", noise_dbm=-94).rate, expected)
    assert_allclose(
        sere.estimate(small(), "sere", bandwidth_hz=1e7, noise_figure_db=10).rate, expected
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"bound": "hardening"},
            "'auto' is here, does not go with bound='hardening'; use allocation='equal'",
        ),
        ({"allocation": "joint", "station_power_w": 1}, "'joint' does not go with station_power_w"),
        ({"allocation": "joint", "serving": "dcc"}, "'joint' does not go with a serving"),
        ({"alpha": 1, "regularizer": 1}, "alpha or regularizer"),
        ({"noise_w": 1e-9, "noise_dbm": -90}, "only one of"),
        ({"serving": np.ones((3, 3), bool)}, r"serving must have the shape .* \(14, 28\)"),
        ({"serving": 0}, "serving must be a whole number"),
        ({"allocation": [1, 2]}, r"allocation must be .* per user \(14\)"),
        ({"station_power_w": [1, 2]}, r"station_power_w must be .* per station \(28\)"),
        ({"pilots": sere.Pilots(3, assignment=[0, 1])}, r"assignment must be .* per user \(14\)"),
        ({"pilots": "ten"}, "a count, sere.Pilots"),
        (
            {"method": "sere_original", "precoder": "mr"},
            "sere_original is for the paper's model.* use sere",
        ),
        ({"iterations": 5, "pilots": PILOTS}, "iterations is for the paper's model"),
        ({"precoder": "zf", "serving": 1}, "more antennas than users"),
    ],
)
def test_what_does_not_go_together_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        sere.estimate(small(), **{"method": "sere"} | keywords)


def test_pilots_and_the_optimiser_refuse_what_they_cannot_do():
    with pytest.raises(ValueError, match=r"count=200 leaves no symbols .*block=200"):
        sere.Pilots(200)
    with pytest.raises(ValueError, match="has the pilot 3"):
        sere.Pilots(3, assignment=[0, 3])
    with pytest.raises(ValueError, match="allocation='max_min'"):
        sere.optimize(small(), pilots=PILOTS)
    alike = sere.Network.from_gains(np.ones((2, 8)), 1)
    with pytest.raises(sere.InfeasibleError, match="users of one pilot"):
        sere.simulate(alike, precoder="zf", pilots=sere.Pilots(1))


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {
            "precoder": "p_mmse",
            "allocation": "fractional",
            "station_power_w": 0.03,
            "bound": "hardening",
        },
        {"precoder": "rzf", "allocation": "equal", "serving": "dcc"},
        {"precoder": "mmse"},
        {"precoder": "mr"},
    ],
)
@pytest.mark.usefixtures("unrefused")
def test_the_correction_closes_most_of_the_gap(keywords):
    nets = [sere.Network.random(2, 3, 36, seed) for seed in (20, 21)]
    keywords = keywords | {"pilots": sere.Pilots(12)}
    plain, corrected = (
        [sere.estimate(net, method, **keywords) for net in nets]
        for method in ("sere", "sere_corrected")
    )
    simulated = np.mean([sere.simulate(net, 1500, **keywords).rate for net in nets])
    errors = [
        abs(np.mean([one.rate for one in found]) / simulated - 1) for found in (plain, corrected)
    ]
    assert errors[1] < min(0.02 if keywords["precoder"] == "mr" else 0.01, errors[0] / 2)
    assert_allclose(plain[0].correction, corrected[0].correction)
    assert (corrected[0].correction > 0).all()


def test_zero_forcing_needs_an_antenna_for_each_difference_between_copilots():
    """Only the first station's one antenna tells the users of either pilot apart."""
    net = sere.Network.from_gains(
        np.array([[1, 2], [3, 1], [2, 5], [7, 1]]) * 1e-10, antennas=[1, 4]
    )
    with pytest.raises(sere.InfeasibleError, match="cannot tell apart"):
        sere.simulate(net, precoder="zf", pilots=sere.Pilots(2, assignment=[0, 0, 1, 1]))
