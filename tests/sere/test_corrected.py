import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks.survey import setting
from sere._estimators.clustered import corrected, fixed_point
from sere._estimators.clustered.fluctuations import ExactFluctuations
from sere._model.model import Model
from sere._model.request import resolve

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


@pytest.mark.parametrize(
    ("M", "beta", "K", "antennas", "keywords"),
    [
        (9, 2, 108, 1, {}),
        (5, 2.5, 100, 1, {"precoder": "zf"}),
        (4, 4, 60, 4, {}),
        (4, 3, 60, 1, {"noise_w": 1e-8}),
        (2, 4, 160, 1, {}),
    ],
)
def test_it_is_within_one_percent_of_monte_carlo(M, beta, K, antennas, keywords):
    rates = []
    for seed in range(3):
        net = sere.Network.random(M, beta, K, seed, antennas=antennas)
        estimates = (
            sere.estimate(net, method, **keywords) for method in ("sere", "sere_corrected")
        )
        rates.append([got.rate for got in (*estimates, sere.simulate(net, 800, **keywords))])
    plain, corrected, truth = np.hstack(rates)
    assert abs(corrected.mean() / truth.mean() - 1) < 0.01
    assert np.abs(corrected - truth).mean() < np.abs(plain - truth).mean() / 3


@pytest.mark.parametrize("snr_db", [60, 120, 300])
@pytest.mark.parametrize("beta", [0.3, 1, 1.5])
@pytest.mark.parametrize(("M", "K"), [(1, 12), (7, 13), (12, 60)])
def test_it_is_finite_and_sensible_on_crowded_networks(M, beta, K, snr_db):
    net, noise_w = sere.Network.random(M, beta, K, seed=K), 10 ** (-snr_db / 10)
    got = sere.estimate(net, "sere_corrected", noise_w=noise_w).rate
    assert (got >= 0).all()
    assert 0.5 < got.mean() / sere.simulate(net, 30, noise_w=noise_w).rate.mean() < 2


def test_the_variance_of_the_trace_matches_the_inverse_wishart_law():
    K, N = 20, 50
    net = sere.Network.from_gains(
        np.ones((K, 10)), user_subnetwork=[0] * K, station_subnetwork=[0] * 10, antennas=5
    )
    point = fixed_point.solve(resolve(net, Model("zf", precision="double")), 0)
    # Var tr W⁻¹ → K N / (N - K)⁴, and E tr W⁻¹ = K / (N - K).
    assert_allclose(ExactFluctuations(point)._trace_variance(), N / (K * (N - K) ** 2), rtol=1e-9)


def test_the_indicator_predicts_how_low_sere_is():
    net = sere.Network.random(6, 2, 120, seed=1)
    plain, truth = sere.estimate(net, "sere"), sere.simulate(net, 1000).rate
    shortfall = 1 - np.bincount(net.user_subnetwork, plain.rate) / np.bincount(
        net.user_subnetwork, truth
    )
    assert shortfall.min() > 0.02
    assert np.abs(plain.correction - shortfall).mean() < 0.01
    assert np.isnan(sere.estimate(net, "sere", subnetwork=0).correction[1:]).all()


def test_users_may_be_taken_a_few_at_a_time(monkeypatch):
    net = sere.Network.random(4, 4, 320)
    whole = sere.estimate(net, "sere_corrected", precision="double")
    monkeypatch.setattr(corrected, "MOST_PAIRS_HELD", 4 * 37)
    assert_allclose(
        sere.estimate(net, "sere_corrected", precision="double").rate, whole.rate, rtol=1e-12
    )
    assert_allclose(
        whole.inter_w, sere.estimate(net, "sere", precision="double").inter_w, rtol=1e-12
    )


def test_a_square_subnetwork_interferes_as_in_the_limit():
    """Its statistics are taken at a larger α, but its mean interference must not be."""
    gains = np.random.default_rng(0).lognormal(-18, 1, (20, 20))
    labels = np.arange(20) % 2
    net = sere.Network.from_gains(gains, user_subnetwork=labels, station_subnetwork=labels)
    got, limit = (
        sere.estimate(net, method, noise_w=1e-16) for method in ("sere_corrected", "sere")
    )
    assert_allclose(got.inter_w, limit.inter_w, rtol=1e-9)


@pytest.mark.parametrize("noise_w", [1e-9, 1e-8, 1e-7, 1e-6])
def test_auto_precision_holds_under_strong_noise(noise_w):
    net = sere.Network.random(9, 4, 500, pathloss=sere.pathloss.LogDistance(), shadowing_db=4)
    auto, double = (
        sere.estimate(net, "sere_corrected", noise_w=noise_w, precision=p).rate
        for p in ("auto", "double")
    )
    assert_allclose(auto, double, rtol=0, atol=1e-4 * double.mean())


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_auto_precision_holds_where_rzf_is_nearly_mr():
    net, model = setting(62379)
    auto, double = (
        sere.estimate(net, "sere_corrected", precision=one, **model).rate
        for one in ("auto", "double")
    )
    assert np.abs(auto - double).max() < 1e-4 * double.mean()
