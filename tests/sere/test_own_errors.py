"""`error` holds for the user's own channels and precoders."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from tests.sere.test_defaults import complex_normals, lone_rate

pytestmark = pytest.mark.filterwarnings("ignore:after .* samples:sere.AccuracyWarning")
from_channels = sere.Network.from_channels
UPLINK_MR = {"link": "uplink", "precoder": "mr", "bound": "hardening"}


def holds(got, true):
    return abs(got.rate.mean() - true) <= got.error


def test_a_rare_blockage_is_drawn_before_the_run_stops():
    def blocked(samples, rng):
        amplitude = np.where(rng.random((samples, 1, 1)) < 0.03, 10**-1.5, 1)
        return 1e-5 * amplitude * complex_normals(rng, samples, 1, 64)

    first, second = 0.97 + 0.03e-3, 0.97 + 0.03e-6  # the power's moments
    signal = 64 * 10 * first**2
    true = np.log2(1 + signal / (65 * 10 * second - signal + first))
    runs = [sere.rates(from_channels(blocked, 64), 0.03, seed, **UPLINK_MR) for seed in range(12)]
    assert sum(holds(got, true) for got in runs) >= 10


def rayleigh(samples, rng):
    return 1e-6 * complex_normals(rng, samples, 8, 64)


def contaminated_mr_rate():
    """Eight users at the noise's level on two pilots, and 64 antennas."""
    signal = 64 * 0.1 / (4 + 1 / (2 * 0.1))
    return (1 - 2 / 200) * np.log2(1 + signal / (3 * signal + 8 * 0.1 + 1))


@pytest.mark.parametrize("source", ["array", "function"])
def test_learned_statistics_give_the_rate_of_the_true_ones(source):
    channels = rayleigh(1300, np.random.default_rng(0)) if source == "array" else rayleigh
    net, true = from_channels(channels, 64), contaminated_mr_rate()
    model = UPLINK_MR | {"pilots": sere.Pilots(2, assignment=[0, 1] * 4)}
    got = sere.rates(net, **model)
    assert holds(got, true)
    assert_allclose(got.rate.mean(), true, rtol=0.01)


def test_monte_carlo_counts_the_learning_in_its_bias():
    net = from_channels(rayleigh(1300, np.random.default_rng(0)), 64)
    with pytest.warns(sere.AccuracyWarning, match="bias"):
        got = sere.simulate(net, pilots=sere.Pilots(2, assignment=[0, 1] * 4), **UPLINK_MR)
    assert_allclose((got.rate - got.bias).mean(), contaminated_mr_rate(), rtol=0.01)


def test_too_few_samples_to_learn_from_are_refused():
    net = from_channels(rayleigh(100, np.random.default_rng(0)), 64)
    with pytest.raises(ValueError, match="needs 130 samples.*have 100.*estimator=ls"):
        sere.rates(net, pilots=2)
    assert sere.rates(net, pilots=sere.Pilots(2, estimator="ls")).rate.all()


NEIGHBOURS = {
    "independent": lambda rng: complex_normals(rng, 240, 1, 8),
    "repeated": lambda rng: complex_normals(rng, 20, 1, 8).repeat(12, axis=0),
    "subcarriers": lambda rng: np.fft.fft(complex_normals(rng, 12, 1, 8) / 12**0.5, 256, axis=0),
}


@pytest.mark.parametrize("model", [{"link": "uplink"}, {"power_w": 0.1}], ids=["uplink", "joint"])
@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_neighbours_that_are_alike_count_as_fewer(kind, model):
    arrays = (NEIGHBOURS[kind](np.random.default_rng(seed)) for seed in range(100))
    runs = [sere.rates(from_channels(1e-5 * one, 8), **model) for one in arrays]
    true = lone_rate(10, 8)
    assert sum(holds(got, true) for got in runs) >= 90
    spread = np.std([got.rate.mean() for got in runs])
    assert np.median([got.error for got in runs]) < 1.5 * 1.96 * spread


@pytest.mark.parametrize("takes_batches", [False, True])
def test_a_random_precoder_is_not_exact_on_a_channel_that_never_changes(takes_batches):
    def one_antenna(net, estimates, rng):
        return np.ones(estimates.shape) * (np.arange(2) == rng.integers(2))

    one_antenna.takes_batches = takes_batches
    net = from_channels(np.array([[[1e-6, 3e-6]]], complex), 2)
    got = sere.rates(net, 0.03, precoder=one_antenna)
    assert got.source == "simulation"
    assert abs(got.rate.mean() - np.log2([1 + 1, 1 + 9]).mean()) < 1.5 * got.error < 0.1


def test_a_fixed_precoder_is_still_exact_there():
    net = from_channels(np.array([[[1e-6, 3e-6]]], complex), 2)
    got = sere.rates(net, precoder=lambda estimates: estimates)
    assert (got.source, got.samples) == ("exact", 1)
    assert_allclose(got.rate, np.log2(1 + 10))
