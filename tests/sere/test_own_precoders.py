"""An own precoder under local processing, against a direct computation on the same draws."""

import time
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
L, N, K, SAMPLES = 6, 2, 4, 60
NET = sere.Network.random(1, L * N / K, K, antennas=N, side_m=300)


def neighbours(net, estimates, rng):
    return estimates + 0.5 * np.roll(estimates, 1, axis=1)


def network_wide_zf(net, estimates, rng):
    return np.linalg.pinv(estimates.conj()).swapaxes(1, 2)


def normalized(net, estimates, rng):
    return estimates / np.linalg.norm(estimates, axis=2, keepdims=True)


def local_rzf(net, estimates, rng):
    e = estimates.reshape(K, L, N).transpose(1, 2, 0)
    v = np.linalg.solve(e @ e.conj().mT + 100 * np.eye(N), e)
    return v.transpose(2, 0, 1).reshape(estimates.shape)


def by_station(precoder, link, pilots=None):
    """x by (sample, user, stream, station), and ‖v‖² by (sample, stream, station)."""
    estimates, h = sere.channels(NET, SAMPLES, link=link, pilots=pilots)
    v = np.concatenate([precoder(NET, one[None], None) for one in estimates])
    v, h = v.reshape(SAMPLES, K, L, N), h.reshape(SAMPLES, K, L, N)
    return np.einsum("siln,skln->skil", v.conj(), h), (np.abs(v) ** 2).sum(axis=3)


def direct(x, energy, weights, link, bound, watts=0.1):
    """The rates of streams that are these sums of their stations' parts."""
    x, norm = (x * weights).sum(axis=3), (energy * np.abs(weights) ** 2).sum(axis=2)
    if link == "uplink":
        x = x.swapaxes(1, 2) * np.sqrt(watts)
    own, total = np.einsum("skk->sk", x), (np.abs(x) ** 2).sum(axis=2)
    total += norm if link == "uplink" else 1
    if bound == "hardening":
        own, total = own.mean(axis=0)[None], total.mean(axis=0)
    return np.log2(total / (total - np.abs(own) ** 2)).mean(axis=0)


def lsfd(x, energy):
    B = 0.1 * np.einsum("skil,skim->ilm", x, x.conj()) + energy.sum(axis=0)[..., None] * np.eye(L)
    return np.linalg.solve(B, np.einsum("skkl->kl", x)[..., None])[..., 0].conj()


@pytest.mark.parametrize("precoder", [neighbours, network_wide_zf, normalized])
@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
@pytest.mark.parametrize(
    "model",
    [
        {"link": "downlink"},
        {"link": "uplink", "lsfd": "none"},
        {"link": "uplink"},
        {"link": "uplink", "pilots": sere.Pilots(2)},
        {"link": "uplink", "allocation": "max_min", "lsfd": "none"},
    ],
)
def test_stations_that_do_not_act_alone(precoder, bound, model):
    got = sere.simulate(NET, SAMPLES, precoder=precoder, processing="local", bound=bound, **model)
    link, pilots = model["link"], model.get("pilots")
    x, energy = by_station(precoder, link, pilots)
    weights = np.ones((K, L)) if "lsfd" in model else lsfd(x, energy)
    if link == "downlink":  # each station sends 1/(L K) W to each user
        weights = (energy.mean(axis=0) * L * K) ** -0.5
    rate = direct(x, energy, weights, link, bound, got.user_power_w) * (0.99 if pilots else 1)
    assert_allclose(got.rate, rate, rtol=1e-7)
    assert 0 < got.mean_stderr < 0.2 * rate.mean()
    if "allocation" in model and bound == "hardening":
        assert_allclose(got.rate, got.rate.mean())


def test_a_small_cell_under_the_estimated_bound():
    model = {"link": "uplink", "bound": "estimated", "serving": 1, "pilots": sere.Pilots(K)}
    got = sere.simulate(NET, SAMPLES, precoder=neighbours, **model)
    estimates, gains = (
        sere.channels(NET, SAMPLES, **model)[0],
        NET.gains().repeat(N, axis=1) / 1e-12,
    )
    v = neighbours(NET, estimates, None) * got.serving.repeat(N, axis=1)
    power = 0.1 * np.abs(v.conj() @ estimates.mT) ** 2
    error = 0.1 * (gains / (1 + 0.1 * K * gains)).sum(axis=0)
    total = power.sum(axis=2) + np.abs(v) ** 2 @ (1 + error)
    rate = np.log2(total / (total - np.einsum("skk->sk", power))).mean(axis=0)
    assert_allclose(got.rate, 0.98 * rate, rtol=1e-7)


@pytest.mark.parametrize("precoder", [neighbours, network_wide_zf])
@pytest.mark.parametrize(("allocation", "merit"), [("max_min", np.min), ("sum_rate", np.sum)])
def test_the_local_downlinks_optimisers_allow_for_dependent_stations(precoder, allocation, merit):
    model = {"precoder": precoder, "processing": "local", "bound": "hardening"}
    moments = sere.moments(NET, "monte_carlo", samples=SAMPLES, allocation=allocation, **model)
    x, energy = by_station(precoder, "downlink")

    def rate(watts):
        return direct(x, energy, np.sqrt(watts / energy.mean(axis=0)), "downlink", "hardening")

    best = sere.simulate(NET, SAMPLES, allocation=allocation, **model).rate
    assert_allclose(best, rate(moments.power_w), rtol=1e-7)
    assert moments.load(moments.power_w).max() < 1 + 1e-9
    for factors in np.random.default_rng(0).uniform(0.9, 1.1, (30, K, L)):
        watts = moments.power_w * factors
        watts /= moments.load(watts).clip(1)
        assert_allclose(moments.rate(watts), rate(watts), rtol=1e-7)
        assert merit(rate(watts)) < merit(best) * (1 + 1e-4)


@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_an_own_power_rule_gets_the_moments_of_dependent_stations(link):
    seen = []

    def halved(net, moments, rng):
        seen.append(moments.rate(moments.power_w / 2))
        return moments.power_w / 2

    model = {"precoder": neighbours, "processing": "local", "bound": "hardening", "link": link}
    got = sere.simulate(NET, SAMPLES, allocation=halved, **model)
    assert_allclose(got.rate, seen[0], rtol=1e-7)


@pytest.mark.parametrize("model", [{}, {"link": "uplink", "bound": "hardening"}])
def test_a_precoder_gets_batches_only_if_it_asks(model):
    sizes = []

    def counting(net, estimates, rng, share):
        sizes.append(len(estimates))
        return estimates + share * np.roll(estimates, 1, axis=1)

    single = sere.simulate(NET, 100, precoder=partial(counting, share=0.5), **model)
    assert sizes == [1] * (100 + 2)  # two more calls show whether it is random
    counting.takes_batches, sizes[:] = True, []
    assert_array_equal(
        sere.simulate(NET, 100, precoder=partial(counting, share=0.5), **model).rate, single.rate
    )
    assert sorted(sizes) == [1, 1, 64, 64]


def test_a_batchs_random_numbers_do_not_depend_on_how_a_run_is_cut():
    def noisy(net, estimates, rng):
        return estimates * rng.uniform(size=estimates.shape)

    noisy.takes_batches = True
    shorter = sere.simulate(NET, 100, precoder=noisy, threads=2)
    assert_array_equal(
        shorter.sample_rate, sere.simulate(NET, 150, precoder=noisy).sample_rate[:100]
    )


def test_a_local_precoder_keeps_the_rates_of_its_built_in_twin():
    model = {"processing": "local", "bound": "hardening", "precision": "double"}
    own = sere.simulate(NET, SAMPLES, precoder=local_rzf, **model)
    assert_allclose(own.rate, sere.simulate(NET, SAMPLES, regularizer=1e-10, **model).rate, 1e-7)


def test_a_random_factor_that_stations_share_counts_as_shared():
    def flickering(net, estimates, rng):
        return estimates * (rng.random() < 0.5)

    model = {"precoder": flickering, "link": "uplink", "bound": "hardening"}
    local = sere.simulate(NET, SAMPLES, processing="local", lsfd="none", **model)
    assert_allclose(local.rate, sere.simulate(NET, SAMPLES, **model).rate, rtol=1e-9)


def test_stations_that_act_alone_add_their_moments_as_the_book_does():
    x, energy = by_station(local_rzf, "downlink")
    x = x * (energy.mean(axis=0) * L * K) ** -0.5
    signal = np.abs(np.einsum("kkl->k", x.mean(axis=0))) ** 2
    others = (np.abs(x) ** 2).mean(axis=0).sum(axis=(1, 2))
    others -= (np.abs(np.einsum("kkl->kl", x.mean(axis=0))) ** 2).sum(axis=1)
    got = sere.simulate(NET, SAMPLES, precoder=local_rzf, processing="local", bound="hardening")
    assert_allclose(got.rate, np.log2(1 + signal / (others + 1)), rtol=1e-7)


def test_threads_call_a_function_one_at_a_time():
    inside, most = [], []

    def called(result):
        inside.append(1)
        time.sleep(0.002)
        most.append(len(inside))
        inside.pop()
        return result

    def drawing(samples, rng):
        return called(1e-5 * rng.standard_normal((samples, 2, 8)).view(complex))

    sere.simulate(sere.Network.from_channels(drawing), 256, threads=2)
    sere.simulate(NET, 128, precoder=lambda estimates: called(estimates), threads=2)
    assert max(most) == 1


@pytest.mark.parametrize("scale", [1e170, 1e-170])
def test_directions_whose_powers_cannot_be_held_are_refused(scale):
    with pytest.raises(ValueError, match="directions of the size .* cannot be held"):
        sere.simulate(NET, 2, precoder=lambda estimates: scale * estimates)
