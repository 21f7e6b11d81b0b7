import inspect
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sere
from benchmarks import textbook
from sere._model import model
from tests.support import plain_limit, with_the_papers_law

REFERENCES = sorted((Path(__file__).parents[1] / "data" / "reference").glob("*.json"))
# Arguments, not networks: importing K-means touches `random`, which a strategy must not do.
shapes = st.builds(
    dict,
    M=st.integers(1, 5),
    beta=st.sampled_from([0.5, 1, 2, 6]),
    K=st.integers(10, 80),
    seed=st.integers(0, 1000),
    antennas=st.sampled_from([1, 3]),
)


def labels(net):
    return {"user_subnetwork": net.user_subnetwork, "station_subnetwork": net.station_subnetwork}


@pytest.fixture(params=REFERENCES, ids=lambda path: path.stem)
def reference(request):
    data = json.loads(request.param.read_text())
    keys = ("users_m", "stations_m", "user_subnetwork", "station_subnetwork", "antennas")
    net = with_the_papers_law(**{key: data[key] for key in keys})
    return net, {key: data[key] for key in ("precoder", "noise_w", "power_w")}, data


@pytest.mark.parametrize(("precision", "share"), [("auto", 1e-4), ("double", 1e-8)])
def test_sere_matches_the_reference(reference, precision, share):
    net, keywords, data = reference
    rate = sere.estimate(net, "sere", precision=precision, **keywords).rate
    assert_allclose(rate, data["sere_rate"], rtol=0, atol=share * np.mean(data["sere_rate"]))


def test_monte_carlo_matches_the_reference(reference):
    net, keywords, data = reference
    got = sere.simulate(net, 3000, **keywords)
    spread = np.hypot(got.stderr, data["monte_carlo_stderr"])
    assert (np.abs(got.rate - data["monte_carlo_rate"]) <= 4 * spread).all()
    assert_allclose(got.stderr, np.multiply(data["monte_carlo_stderr"], (20 / 3) ** 0.5), rtol=0.15)


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_the_correction_comes_closer_to_the_reference(reference):
    net, keywords, data = reference
    corrected = sere.estimate(net, "sere_corrected", **keywords).rate
    truth = np.array(data["monte_carlo_rate"])
    assert np.abs(corrected - truth).mean() < np.abs(data["sere_rate"] - truth).mean() / 1.5


def test_zero_forcing_on_equal_gains_has_a_closed_form():
    K, N, theta, power, noise = 10, 24, 3e-9, 2.0, 1e-11
    net = sere.Network.from_gains(
        np.full((K, N // 2), theta),
        user_subnetwork=[0] * K,
        station_subnetwork=[0] * (N // 2),
        antennas=2,
    )
    got = sere.estimate(
        net, "sere", precoder="zf", power_w=power, noise_w=noise, precision="double"
    )
    assert_allclose(got.signal_w / noise, power * theta * (N - K) / (K * noise), rtol=1e-10)
    assert not got.intra_w.any()
    assert not got.inter_w.any()


@given(shapes, st.integers(0, 1000))
def test_permuting_users_permutes_rates(shape, seed):
    net = sere.Network.random(**shape)
    order = np.random.default_rng(seed).permutation(net.K)
    shuffled = with_the_papers_law(
        net.users_m[order],
        net.stations_m,
        user_subnetwork=net.user_subnetwork[order],
        station_subnetwork=net.station_subnetwork,
        antennas=net.antennas,
    )
    before, after = (sere.estimate(one, "sere", precision="double").rate for one in (net, shuffled))
    assert_allclose(after, before[order], atol=1e-8)


@given(shapes, st.sampled_from([1e-25, 1e-3, 1e20]))
def test_scaling_gains_and_noise_together_changes_nothing(shape, scale):
    net = sere.Network.random(**shape)
    scaled = sere.Network.from_gains(net.gains() * scale, antennas=net.antennas, **labels(net))
    for rates, atol in (
        (plain_limit, 3e-4),
        (lambda net, **kw: sere.simulate(net, 2, **kw), 2e-3),
    ):
        assert_allclose(rates(scaled, noise_w=1e-12 * scale).rate, rates(net).rate, atol=atol)


@given(shapes, st.sampled_from([0, 40, 60, 70, 80, 120, 300]))
def test_auto_precision_stays_close_to_double(shape, snr_db):
    net = sere.Network.random(**shape)
    auto, double = (
        sere.estimate(net, "sere", noise_w=10 ** (-snr_db / 10), precision=precision).rate
        for precision in ("auto", "double")
    )
    assert np.abs(auto - double).max() <= 1e-4 * double.mean()


@pytest.mark.parametrize("noise_w", [1e-12, 3e-10, 1e-9, 1e-8, 1e-6, 1e-3])
@pytest.mark.parametrize("network", [{}, {"shadowing_db": 8, "wrap_around": True}])
def test_auto_precision_tightens_as_rates_fall(network, noise_w):
    net = sere.Network.random(9, 3, 600, **network)
    auto, double = (
        sere.estimate(net, "sere", noise_w=noise_w, precision=p) for p in ("auto", "double")
    )
    assert np.abs(auto.rate - double.rate).max() <= 1e-4 * double.rate.mean()
    assert auto.residual * 10 * (1 - 2 ** -auto.rate.max()) <= 1e-4 * auto.rate.mean()


def test_a_far_weaker_subnetwork_still_interferes():
    net, keywords = sere.Network.random(2, 4, 60), {"power_w": [1e60, 1], "subnetwork": 0}
    auto, double = (sere.estimate(net, "sere", precision=p, **keywords) for p in ("auto", "double"))
    assert_allclose(auto.inter_w, double.inter_w, rtol=1e-3)


@pytest.mark.parametrize("rates", [plain_limit, sere.simulate])
def test_rzf_tends_to_zf(rates):
    net = sere.Network.random(3, 4, 40)
    limit = rates(net, precoder="zf", precision="double").rate
    gaps = [
        np.abs(rates(net, alpha=a, precision="double").rate - limit).max()
        for a in (1e-11, 1e-14, 1e-20)
    ]
    assert gaps[0] > 100 * gaps[1]
    assert gaps[2] < 1e-8


def test_a_station_equals_its_antennas_side_by_side():
    net = sere.Network.random(3, 3, 50, antennas=4)
    apart = with_the_papers_law(
        net.users_m,
        np.repeat(net.stations_m, net.antennas, axis=0),
        user_subnetwork=net.user_subnetwork,
        station_subnetwork=np.repeat(net.station_subnetwork, net.antennas),
    )
    for method in ("sere", "sere_corrected", "sere_original"):
        one, other = (
            sere.estimate(n, method, precision="double", iterations=400).rate for n in (net, apart)
        )
        assert_allclose(one, other, atol=1e-7)
    assert_array_equal(sere.simulate(net, 3).rate, sere.simulate(apart, 3).rate)


def test_a_fixed_count_is_the_textbook_iteration():
    net = sere.Network.random(4, 4, 120, seed=3)
    expected = textbook.sere(net.users_m, net.stations_m, *labels(net).values(), np.arange(net.K))
    assert_allclose(
        sere.estimate(net, "sere", iterations=50, precision="double").rate, expected, atol=1e-9
    )


def test_as_many_users_as_antennas_converges_but_not_in_fifty_iterations():
    net = sere.Network.random(1, 1, 60)
    solved = sere.estimate(net, "sere")
    assert solved.residual < 1e-9
    assert_allclose(solved.rate, sere.estimate(net, "sere", iterations=30_000).rate, atol=1e-6)
    with pytest.warns(sere.ConvergenceWarning, match="residual"):
        assert np.abs(sere.estimate(net, "sere", iterations=50).rate - solved.rate).max() > 0.01


def test_the_original_iteration_fails_only_at_high_snr():
    net = sere.Network.random(4, 4, 200)
    assert_allclose(
        sere.estimate(net, "sere_original").rate, sere.estimate(net, "sere").rate, atol=1e-3
    )
    with pytest.warns(sere.ConvergenceWarning):
        assert np.isnan(sere.estimate(net, "sere_original", precoder="zf").rate).all()
    with warnings.catch_warnings(action="ignore"):
        broken = sere.estimate(net, "sere_original", noise_w=1e-28).rate
    stable = sere.estimate(net, "sere", noise_w=1e-28).rate
    assert not np.allclose(broken, stable, rtol=0.2)
    assert_allclose(
        stable, sere.estimate(net, "sere", precoder="zf", noise_w=1e-28).rate, atol=1e-3
    )


def every_method(net, **keywords):
    yield sere.simulate(net, 3, **keywords)
    for method in ("sere", "sere_corrected"):
        yield sere.estimate(net, method, **keywords)


def test_a_silent_subnetwork_neither_serves_nor_interferes():
    net = sere.Network.random(2, 4, 60)
    for got in every_method(net, power_w=[0, 1]):
        first = net.user_subnetwork == 0
        assert not got.rate[first].any()
        assert not got.inter_w[~first].any()
        assert (got.rate[~first] > 1).all()


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_zero_gains_are_valid_under_rzf_and_named_under_zf():
    gains = np.random.default_rng(0).uniform(1e-9, 1e-8, (4, 12))
    gains[0], gains[:, 3], gains[3, 8:] = 0, 0, 0
    net = sere.Network.from_gains(
        gains, user_subnetwork=[0, 0, 0, 1], station_subnetwork=[0] * 8 + [1] * 4
    )
    for got in every_method(net):
        assert_array_equal(got.rate > 0, [False, True, True, False])
        assert np.isfinite(got.rate).all()
    for rates in (plain_limit, sere.simulate):
        with pytest.raises(sere.InfeasibleError, match="subnetwork 0"):
            rates(net, precoder="zf")


@pytest.mark.parametrize("rates", [plain_limit, sere.simulate])
def test_zero_forcing_names_an_overloaded_subnetwork(rates):
    net = sere.Network.from_gains(
        np.ones((3, 5)), user_subnetwork=[0, 1, 1], station_subnetwork=[0, 0, 0, 1, 1]
    )
    with pytest.raises(sere.InfeasibleError, match="subnetwork 1 has 2 users and 2 antennas"):
        rates(net, precoder="zf")


def test_one_subnetwork_is_a_slice_of_all():
    net = sere.Network.random(4, 4, 100)
    for part, whole in zip(every_method(net, subnetwork=2), every_method(net), strict=True):
        assert_array_equal(part.users, np.flatnonzero(net.user_subnetwork == 2))
        assert_allclose(part.rate, whole.rate[part.users], atol=1e-4)


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_a_subnetwork_without_users_gives_empty_results():
    net = sere.Network.from_gains(
        np.ones((1, 9)), user_subnetwork=[0], station_subnetwork=[0] * 8 + [1]
    )
    assert [got.rate.size for got in every_method(net, subnetwork=1)] == [0, 0, 0]


def test_threads_do_not_change_a_bit():
    net = sere.Network.random(5, 3, 150)
    for one, many in zip(every_method(net), every_method(net, threads=3), strict=True):
        assert_array_equal(one.rate, many.rate)


def test_results_can_be_pickled():
    got = sere.estimate(sere.Network.random(2, 4, 40), "sere")
    assert_array_equal(pickle.loads(pickle.dumps(got)).correction, got.correction)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "sere_corected"}, "Did you mean 'sere_corrected'"),
        ({"precoder": "dirty_paper"}, "precoder"),
        ({"noise_w": 0}, "noise_w"),
        ({"noise_w": np.nan}, "noise_w"),
        ({"power_w": [1, 1, 1]}, "one value per subnetwork"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": 1, "precoder": "zf"}, "alpha"),
        ({"subnetwork": 2}, "subnetwork"),
        ({"precision": "half"}, "precision"),
        ({"iterations": 0}, "iterations"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        sere.estimate(sere.Network.random(2, 4, 10), **{"method": "sere"} | keywords)


@pytest.mark.parametrize("module", ["sere", "pipeline._cli"])
def test_imports_stay_light(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert module in loaded
    assert not loaded & {"dask", "zarr", "hydra", "matplotlib", "sklearn", "pandas"}


@pytest.mark.parametrize("function", [sere.estimate, sere.simulate, sere.optimize, sere.gradient])
def test_signatures_and_docstrings_show_the_models_keywords(function):
    shown = inspect.signature(function).parameters
    types = {k.name: k.type for k in model.KEYWORDS} | {"pilots": sere.Pilots | int | None}
    assert types == model.Keywords.__annotations__
    for keyword in model.KEYWORDS:
        assert shown[keyword.name].default == keyword.default
        assert f"{keyword.name}: " in function.__doc__
    with pytest.raises(TypeError, match="noise"):
        function(sere.Network.random(1, 2, 3), noise=1)
