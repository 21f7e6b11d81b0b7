"""Streams apart from users, and a noise for each station and phase, against equivalent networks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from sere._model import radios
from sere._monte_carlo.tuned import sampler

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
GAINS = np.random.default_rng(0).uniform(1, 30, (4, 5)) * 1e-11
PILOT, SERVING = np.array([0, 1, 0, 1]), ~np.eye(4, 5, dtype=bool)
METHODS = {
    "monte_carlo": lambda net, **model: sere.simulate(net, 40, precision="double", **model),
    "sere_corrected": lambda net, **model: sere.estimate(net, "sere_corrected", **model),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [
        {"link": "uplink", "precoder": "mmse", "bound": "estimated"},
        {"link": "uplink", "precoder": "mr", "bound": "hardening", "processing": "local"},
        {"precoder": "p_mmse", "allocation": "fractional", "regularizer": 1e-12},
        {"precoder": "rzf", "serving": "subnetwork", "regularizer": 1e-12},
    ],
)
def test_two_streams_a_user_are_two_users_with_half_the_watts(model, method, monkeypatch):
    twice = {
        "pilots": sere.Pilots(4, 0.05, assignment=(2 * PILOT[:, None] + [0, 1]).ravel()),
        "serving": SERVING.repeat(2, axis=0),
        "uplink_power_w": 0.05,
    }
    doubled = sere.Network.from_gains(GAINS.repeat(2, axis=0), antennas=3)
    expected = METHODS[method](doubled, prelog=1, **twice | model)
    monkeypatch.setattr(radios, "streams_of", lambda net: radios.Streams(net.K, per_user=2))
    once = {"pilots": sere.Pilots(2, assignment=PILOT), "serving": SERVING}
    got = METHODS[method](sere.Network.from_gains(GAINS, antennas=3), prelog=1, **once | model)
    for name in ("rate", "signal_w", "user_power_w"):
        assert_allclose(getattr(got, name), getattr(expected, name).reshape(4, 2).sum(axis=1), 1e-4)
    assert (got.pilot == PILOT).all()


NOISE = np.array([1, 4, 0.5, 9, 2.0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        {"precoder": "mmse"},
        {"precoder": "mmse", "pilots": None, "serving": "subnetwork"},
        {"precoder": "p_mmse", "processing": "local"},
        {"precoder": "mr", "processing": "local"},
    ],
)
def test_a_noisier_station_is_one_with_weaker_gains(model, correlated, method, monkeypatch):
    matrices = np.tile([[1, 0.6j], [-0.6j, 1]], (4, 5, 1, 1)) if correlated else None
    usual = {"pilots": sere.Pilots(2, assignment=PILOT), "serving": SERVING, "bound": "hardening"}
    model = usual | {"link": "uplink"} | model
    weaker, net = (
        sere.Network.from_gains(gains, antennas=2, correlation=matrices)
        for gains in (GAINS / NOISE, GAINS)
    )
    expected = METHODS[method](weaker, **model).rate
    monkeypatch.setattr(radios, "station_noise", lambda *_: radios.StationNoise(NOISE, NOISE))
    assert_allclose(METHODS[method](net, **model).rate, expected, 1e-4)


@pytest.mark.parametrize("is_tuned", [True, False])
def test_pilots_and_data_each_have_their_own_noise(is_tuned, monkeypatch):
    """MR's closed form, for orthogonal pilots of 1 W in all."""
    monkeypatch.setattr(radios, "station_noise", lambda *_: radios.StationNoise(NOISE[::-1], NOISE))
    monkeypatch.setattr(sampler, "applies", lambda system: is_tuned)
    snr = GAINS / 1e-11
    known = snr**2 / (snr + NOISE[::-1])
    sinr = 0.1 * (2 * known.sum(axis=1)) ** 2 / (2 * known @ (0.1 * snr.sum(axis=0) + NOISE))
    model = {"link": "uplink", "precoder": "mr", "bound": "hardening", "noise_w": 1e-11}
    model |= {"pilots": sere.Pilots(4, power_w=0.25), "prelog": 1}
    net = sere.Network.from_gains(GAINS, antennas=2)
    assert_allclose(sere.rates(net, **model).rate, np.log2(1 + sinr))
    simulated = sere.simulate(net, 4000, **model)
    assert_allclose(simulated.rate, np.log2(1 + sinr), atol=4 * simulated.stderr.max())
