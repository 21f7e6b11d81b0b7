"""Channels from the user's own array or function."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere

pytestmark = pytest.mark.filterwarnings("error::sere.AccuracyWarning")
QUIET = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
ROOT_NOISE = 1e-6


def normals(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def drawing(samples, rng):
    gains = np.random.default_rng(0).uniform(1, 30, (4, 6)).repeat(2, axis=1) * 1e-11
    return np.sqrt(gains / 2) * rng.standard_normal((samples, 4, 24)).view(complex)


def fed_back(net, samples, **model):
    labels = {name: getattr(net, name) for name in ("user_subnetwork", "station_subnetwork")}
    channels = sere.channels(net, samples, **model)[1] * ROOT_NOISE
    return sere.Network.from_channels(channels, net.antennas, **labels)


@QUIET
@pytest.mark.parametrize(
    "channel",
    [{}, {"correlation": sere.LocalScattering()}, {"rician": sere.Rician(6, phase="fixed")}],
)
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"precoder": "zf", "allocation": "max_min", "bound": "hardening"},
        {"link": "uplink", "precoder": "mmse", "bound": "estimated"},
        {"link": "uplink", "processing": "local", "lsfd": "none", "precoder": "p_mmse"},
        {"processing": "local", "precoder": "mr"},
    ],
)
def test_our_own_draws_give_the_same_rates(channel, model):
    net = sere.Network.random(2, 5.1, 8, 1, antennas=3, side_m=500, **channel)
    ours, theirs = sere.simulate(net, 30, **model), sere.simulate(fed_back(net, 30), **model)
    assert theirs.samples == 30
    assert_allclose(theirs.rate, ours.rate, atol=1e-4 * ours.rate.mean())


@pytest.mark.parametrize("estimator", ["mmse", "lmmse", "ls"])
@pytest.mark.parametrize("processing", ["central", "local"])
def test_with_pilots_many_samples_give_the_rates_of_their_law(estimator, processing):
    channel = {"correlation": sere.LocalScattering(), "rician": sere.Rician(3, phase="fixed")}
    net = sere.Network.random(1, 3.8, 5, antennas=3, side_m=300, **channel)
    pilots = sere.Pilots(2, assignment=[0, 1, 0, 1, 0], estimator=estimator)
    model = {"link": "uplink", "processing": processing, "precoder": "mmse", "pilots": pilots}
    ours, theirs = (sere.simulate(one, 3000, **model) for one in (net, fed_back(net, 3000)))
    assert_allclose(theirs.rate, ours.rate, atol=0.02 * ours.rate.mean())


def test_the_gains_are_the_samples_mean_powers():
    h = normals(5, 3, 7) * 1e-5
    net = sere.Network.from_channels(h, [4, 3])
    power = (np.abs(h) ** 2).mean(axis=0)
    assert_allclose(net.gains().T, [power[:, :4].mean(axis=1), power[:, 4:].mean(axis=1)])
    h[:] = 0  # the network has its own copy
    assert_allclose(sere.channels(net, 5)[1] * ROOT_NOISE, normals(5, 3, 7) * 1e-5)
    assert sere.Network.from_channels(normals(5, 3, 7)).antennas.tolist() == [1] * 7


def test_a_single_sample_is_a_fixed_channel_with_exact_rates():
    h = normals(1, 3, 6)
    net, H = sere.Network.from_channels(h, 2), h[0].T
    leakage = np.linalg.inv(np.eye(3) + 0.1 * H.conj().T @ H / 0.05).diagonal().real
    model = {"link": "uplink", "precoder": "mmse", "noise_w": 0.05}
    for bound in ("ergodic", "hardening"):
        got = sere.rates(net, bound=bound, **model)
        assert (got.source, got.error) == ("exact", 0)
        assert_allclose(got.rate, -np.log2(leakage))
        assert_allclose(sere.simulate(net, bound=bound, **model).rate, got.rate)
    assert sere.simulate(net, noise_w=0.05).mean_stderr == 0
    noisy = sere.rates(net, pilots=sere.Pilots(2, estimator="ls"), **model)  # the pilots' noise
    assert 0 < noisy.error <= 0.01 * noisy.rate.mean()


def test_rates_takes_all_samples_of_an_array():
    h = normals(400, 3, 12) * 1e-5
    h[200:] *= 3  # as a user who walks toward the stations
    net = sere.Network.from_channels(h)
    got = sere.rates(net, 0.5)  # the two halves are as good as two samples
    assert got.samples == 400
    assert got.rate.mean() == pytest.approx(sere.simulate(net).rate.mean())
    with pytest.warns(sere.AccuracyWarning, match="after 400 samples.*give more samples of your"):
        sere.rates(net, 0.001, samples=1000)


def test_stations_that_depend_on_each_other_count_so():
    """Two stations that hear the same are one station of twice the gain."""
    h = normals(300, 2, 1) * 1e-5
    model = {"link": "uplink", "precoder": "mr", "bound": "hardening"}
    twins = sere.Network.from_channels(h.repeat(2, axis=2))
    local = sere.simulate(twins, processing="local", **model)
    assert_allclose(local.rate, sere.simulate(sere.Network.from_channels(h * 2**0.5), **model).rate)


@QUIET
def test_a_functions_samples_go_by_the_seed_and_their_number():
    asked = set()
    net = sere.Network.from_channels(lambda n, rng: asked.add(n) or drawing(n, rng), 2)
    many = sere.channels(net, 70, seed=3)[1]
    assert (sere.channels(net, 40, seed=3)[1] == many[:40]).all()
    assert (sere.channels(net, 40, seed=4)[1] != many[:40]).all()
    assert len(np.unique(many[:, 0, 0])) == 70
    assert (sere.simulate(net, 200, threads=2).rate == sere.simulate(net, 200).rate).all()
    assert asked == {32}
    assert pickle.loads(pickle.dumps(sere.simulate(net, 3))).samples == 3


def test_a_function_that_draws_rayleigh_fading_has_its_closed_form():
    net = sere.Network.from_channels(drawing, 2)
    gains = np.random.default_rng(0).uniform(1, 30, (4, 6)) * 1e-11
    assert_allclose(net.gains(), gains, rtol=0.1)
    model = {"link": "uplink", "precoder": "mr", "bound": "hardening"}
    model["pilots"] = sere.Pilots(2, assignment=[0, 1, 0, 1], estimator="ls")
    exact, got = (
        sere.rates(sere.Network.from_gains(gains, antennas=2), **model),
        sere.rates(net, **model),
    )
    assert got.source == "simulation"
    assert abs(got.rate.mean() - exact.rate.mean()) < 2 * got.error


@QUIET
def test_they_go_with_serving_power_control_and_own_functions():
    def matched(net, estimates, rng):
        return estimates

    matched.takes_batches = True
    net = sere.Network.from_channels(drawing(70, np.random.default_rng(1)), 2, M=2)
    model = {"pilots": sere.Pilots(2), "serving": "dcc", "processing": "local"}
    model |= {"bound": "hardening", "allocation": "max_min"}
    ours, own = (sere.simulate(net, precoder=one, **model) for one in ("mr", matched))
    assert_allclose(own.rate, ours.rate, rtol=1e-6)
    assert np.ptp(ours.rate) < 0.01 * ours.rate.mean()
    moments = sere.moments(net, "monte_carlo", precoder="mr", **model)
    assert_allclose(moments.rate(moments.power_w), ours.rate, rtol=1e-6)


def test_a_link_without_a_path_and_a_user_without_any_are_rated():
    h = normals(200, 3, 8) * 1e-5
    h[:, 0, :4] = h[:, 2] = 0
    for model in ({}, {"link": "uplink", "precoder": "mmse", "pilots": sere.Pilots(2)}):
        rate = sere.simulate(sere.Network.from_channels(h, 4), **model).rate
        assert rate[2] == 0 < rate[:2].min()


def test_zero_forcing_names_a_sample_that_it_cannot_invert():
    twins, blocked = normals(2, 5, 3, 8) * 1e-5
    twins[:, 1], blocked[2, 1] = twins[:, 0], 0
    for h in (twins, blocked):
        with pytest.raises(sere.InfeasibleError, match="in some sample, a channel at its stations"):
            sere.simulate(sere.Network.from_channels(h), precoder="zf")


def test_unit_variance_needs_a_noise_of_its_own():
    net = sere.Network.from_channels(normals(300, 3, 12))
    for rate in (sere.simulate, sere.rates):
        with pytest.warns(sere.AccuracyWarning, match="unit variance need a noise of their own"):
            rate(net)
    assert 2 < sere.simulate(net, noise_w=0.1).rate.mean() < 6


def spoilt(value):
    h = normals(3, 2, 4)
    h[1, 0, 2] = value
    return h


def some():
    return sere.Network.from_channels(normals(3, 2, 4) * 1e-5)


FROM = sere.Network.from_channels


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FROM(np.ones((3, 2, 4))), "complex amplitudes, not float64; real numbers are"),
        (lambda: FROM(normals(2, 4)), r"\(sample, user, antenna\), not \(2, 4\).*channels\[None\]"),
        (lambda: FROM(normals(0, 2, 4)), "must have the shape"),
        (lambda: FROM("ray.mat"), "must have the shape"),
        (lambda: FROM(spoilt(np.nan)), "sample 1 of user 0 at antenna 2 is not finite"),
        (lambda: FROM(spoilt(1e200)), "overflow"),
        (lambda: FROM(normals(3, 2, 4), 3), "4 antennas, which do not make stations of antennas=3"),
        (lambda: FROM(normals(3, 2, 4), [2, 1]), r"antennas=\[2, 1\]"),
        (lambda: FROM(np.broadcast_to(1j, (2**10,) * 3)), "at most 268,435,456"),
        (lambda: FROM(lambda n, rng: np.ones((n, 2, 4))), "float64, and not complex amplitudes"),
        (lambda: FROM(lambda n, rng: normals(2, 4)), r"= \(32, any, any\)"),
        (lambda: FROM(lambda n, rng: normals(n, 2, 4) * np.nan), "not finite"),
        (lambda: sere.simulate(some(), 4), "samples=4 is more than the 3 that your channels have"),
        (lambda: sere.channels(some(), 4), "more than the 3"),
        (lambda: sere.moments(some(), "monte_carlo", samples=4), "more than the 3"),
        (
            lambda: sere.estimate(some(), "sere"),
            "does not apply to fading=your own channels.*sere.rates",
        ),
        (
            lambda: sere.rates(some(), link="uplink", bound="estimated", pilots=sere.Pilots(1)),
            "bound='estimated' needs MMSE estimates of Gaussian channels",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@QUIET
def test_a_blocked_sample_gives_its_watts_to_no_other():
    h = normals(20, 1, 4) * 1e-5
    h[::2] = 0
    got = sere.simulate(sere.Network.from_channels(h, 2), precoder="mr", normalization="sample")
    assert_allclose(got.rate, np.log2(1 + (np.abs(h) ** 2).sum(axis=2) / 1e-12).mean(), 1e-5)
