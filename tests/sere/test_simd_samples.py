"""Samples that go side by side through the vector registers are those that go one at a time."""

import warnings

import numpy as np
import pytest

import sere
from sere._model.model import Model
from sere._model.request import resolve
from sere._monte_carlo.general.sampler import TunedSampler


@pytest.mark.parametrize(
    ("correlation", "model"),
    [
        (None, {"precoder": "p_mmse", "serving": "dcc", "pilots": sere.Pilots(3)}),
        (None, {"precoder": "mr", "processing": "local"}),
        (sere.LocalScattering(), {"precoder": "mmse", "link": "uplink", "processing": "local"}),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-5)])
def test_a_block_holds_the_same_samples(correlation, model, dtype, tolerance):
    """Single precision allows a conditioning of 1,000, and its draws differ by 3e-7."""
    net = sere.Network.random(1, 6, 7, antennas=3, side_m=600, correlation=correlation)
    sampler = TunedSampler(resolve(net, Model(**model), None).system, 5, dtype)
    assert sampler._uses_simd
    for samples in (range(sampler.block_size), range(35, 38)):
        block, single = sampler.block(samples), sampler(samples)
        largest = np.abs(single.x).max(axis=2, keepdims=True)
        np.testing.assert_allclose(block.x / largest, single.x / largest, atol=tolerance)
        np.testing.assert_allclose(
            block.energy, single.energy, atol=tolerance * single.energy.max()
        )


@pytest.mark.parametrize("most_channels", [2**17, 0])
@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
def test_a_weak_user_on_a_strong_ones_pilot_keeps_the_precision(most_channels, bound, monkeypatch):
    """Its direction is what is left of two parallel estimates, and no pivot shows that."""
    monkeypatch.setattr("sere._monte_carlo.general.sampler.MOST_SIMD_CHANNELS", most_channels)
    gains = np.array([[1e6, 1e-3], [1e-3, 1e-3], [3e1, 1e-3]])
    net = sere.Network.from_gains(gains, antennas=8)
    pilots = sere.Pilots(2, power_w=1e3, assignment=[0, 1, 0])
    model = {"processing": "local", "pilots": pilots, "noise_w": 1.0, "bound": bound}
    with warnings.catch_warnings(action="ignore", category=sere.AccuracyWarning):
        auto, double = (
            sere.simulate(net, 64, precision=one, **model).rate for one in ("auto", "double")
        )
    np.testing.assert_allclose(auto, double, atol=1e-4 * double.mean())
