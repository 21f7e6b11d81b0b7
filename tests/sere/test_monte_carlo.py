import hashlib
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sere
from sere._numerics import random


def draw(users, antennas, sample=0, seed=0):
    return random.fading(random.stream_key(seed), sample, np.arange(users), np.arange(antennas))


def plain_rate(net, alpha, noise_w, samples):
    """The paper's equations with an SVD precoder, on the same fading."""
    antenna_subnetwork = np.repeat(net.station_subnetwork, net.antennas)
    amplitude, rates = np.sqrt(np.repeat(net.gains(), net.antennas, axis=1)), []
    for sample in range(samples):
        G, W = amplitude * draw(net.K, net.N, sample), np.zeros((net.N, net.K), complex)
        for m in range(net.M):
            users, antennas = net.user_subnetwork == m, antenna_subnetwork == m
            U, s, Vh = np.linalg.svd(G[np.ix_(users, antennas)], full_matrices=False)
            F = Vh.conj().T * (s / (s**2 + antennas.sum() * alpha[m])) @ U.conj().T
            W[np.ix_(antennas, users)] = F / np.linalg.norm(F)
        power = np.abs(G @ W) ** 2
        others = (power * ~np.eye(net.K, dtype=bool)).sum(axis=1)
        rates.append(np.log1p(power.diagonal() / (noise_w + others)) / np.log(2))
    return np.array(rates)


@pytest.mark.parametrize(("precision", "rtol"), [("double", 1e-7), ("auto", 1e-3)])
@pytest.mark.parametrize("snr_db", [-40, 60, 120, 300])
@pytest.mark.parametrize(("beta", "K"), [(0.6, 45), (1, 45), (1.2, 45), (4, 45)])
def test_it_equals_the_plain_formula_sample_by_sample(beta, K, snr_db, precision, rtol):
    net, noise_w = sere.Network.random(3, beta, K, antennas=2), 10 ** (-snr_db / 10)
    got = sere.simulate(net, 4, noise_w=noise_w, precision=precision)
    expected = plain_rate(net, got.alpha, noise_w, 4)
    assert_allclose(got.rate, expected.mean(axis=0), rtol=rtol)
    assert_allclose(got.sample_rate, expected.mean(axis=1), rtol=rtol)
    assert_allclose(got.stderr, stats.sem(expected), rtol=100 * rtol)


@pytest.mark.parametrize(("M", "K"), [(12, 640), (3, 500), (2, 1100)])
def test_tiles_of_every_shape_add_up(M, K):
    net = sere.Network.random(M, 2, K)
    got = sere.simulate(net, 1, precision="double")
    expected = plain_rate(net, got.alpha, 1e-12, 1)[0]
    assert_allclose(got.rate, expected, rtol=1e-7)
    assert_allclose(sere.simulate(net, 1).rate, expected, rtol=0, atol=1e-4 * expected.mean())


@pytest.mark.parametrize("spike", [1e7, 1e13])
def test_poor_conditioning_falls_back(spike):
    gains = np.full((4, 8), 1e-12)
    gains[:, 0] *= spike
    net = sere.Network.from_gains(gains, user_subnetwork=[0] * 4, station_subnetwork=[0] * 8)
    got = sere.simulate(net, 5, precoder="zf", noise_w=1e-14)
    assert_allclose(got.rate, plain_rate(net, [0], 1e-14, 5).mean(axis=0), rtol=1e-5)


def test_the_bits_are_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [random.subkey(np.uint64(1234567), i) for i in range(3)] == published


def test_the_series_equal_box_muller():
    key, antennas = random.stream_key(0), 2000
    user_key = np.uint64(random.subkey(np.uint64(random.subkey(key, 0)), 0))
    for antenna, got in enumerate(draw(1, antennas)[0]):
        bits = int(random.subkey(user_key, antenna))
        radius = np.sqrt(-np.log(((bits >> 33) + 0.5) / 2**31)) * (-1) ** (bits >> 32 & 1)
        angle = (((bits + 2**31) % 2**32) - 2**31) * np.pi / 2**32
        assert abs(got - radius * np.exp(1j * angle)) < 5e-6


def test_stream_1_keeps_every_bit():
    """The digests are those of 49fc234's draws, compiled with their arithmetic as written."""
    shadows = random.normals(np.uint64(7), np.arange(50), np.arange(1001))
    digests = [
        hashlib.sha256(one.tobytes()).hexdigest()[:16] for one in (draw(50, 1001, 3, 5), shadows)
    ]
    assert digests == ["7cfa09d1e37dc73e", "fd6e7c36de919579"]


def test_fading_is_complex_normal_tails_included():
    h = draw(2000, 2000)
    power, some = np.abs(h.ravel()) ** 2, h.ravel()[:300_000]
    assert stats.kstest(np.abs(some) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(some), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    for count, chance in [((power > x).sum(), np.exp(-x)) for x in (5, 9, 12)] + [
        ((power < 1e-5).sum(), 1e-5)
    ]:
        assert stats.binomtest(int(count), power.size, chance).pvalue > 1e-3


def test_neighbouring_draws_are_uncorrelated():
    h = draw(1000, 1000)
    for other in (
        np.roll(h, 1, 0),
        np.roll(h, 1, 1),
        draw(1000, 1000, sample=1),
        draw(1000, 1000, seed=1),
    ):
        assert abs((h * other.conj()).mean()) < 4e-3
        assert abs(((abs(h) ** 2 - 1) * (abs(other) ** 2 - 1)).mean()) < 4e-3


def test_more_samples_extend_fewer():
    net = sere.Network.random(2, 3, 20)
    assert_array_equal(sere.simulate(net, 200).sample_rate[:7], sere.simulate(net, 7).sample_rate)


def test_memory_does_not_grow_with_the_sample_count():
    net, peaks = sere.Network.random(4, 2, 100), []
    sere.simulate(net, 1)
    for samples in (256, 1536):
        tracemalloc.start()
        sere.simulate(net, samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
