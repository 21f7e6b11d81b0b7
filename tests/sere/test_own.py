"""The user's own rules, and the moments and channels that they work on."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere
from tests.sere.test_book import DCC, SIDES, every_bound, network
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
NAMES = "16x4-uncorrelated", "16x4-local-scattering"
METHODS = {
    "sere": plain_limit,
    "sere_corrected": partial(sere.estimate, method="sere_corrected"),
    "monte_carlo": partial(sere.simulate, samples=20),
}


def books_pilots(net, count, rng):
    gains, pilot = net.gains(), np.arange(net.K)
    for k in range(count, net.K):
        pilot[k] = np.bincount(pilot[:k], gains[:k, gains[k].argmax()]).argmin()
    return pilot


def strongest(net, pilot, rng, count=3):
    return (-net.gains()).argsort(axis=1).argsort(axis=1) < count


def equal(net, moments, rng):
    return moments.power_w


def balanced(net, moments, rng):
    watts = moments.power_w
    for _ in range(3000):
        watts = (moments.interference @ watts + moments.noise) / moments.signal
        watts /= moments.load(watts).max()
    return watts


def matched(net, estimates, rng):
    return estimates


def regularized(net, estimates, rng):
    gram = estimates.conj() @ estimates.swapaxes(1, 2) + 10 * np.eye(net.K)
    return np.linalg.inv(gram).swapaxes(1, 2) @ estimates


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("rate", METHODS.values())
def test_functions_that_restate_the_built_in_rules_give_their_rates(side, rate):
    net, model = network(NAMES[1]), DCC | side | {"precoder": "p_mmse", "serving": 5}
    own = {
        "pilots": sere.Pilots(4, assignment=books_pilots),
        "serving": partial(strongest, count=5),
        "allocation": f"{__name__}.equal",
    }
    assert_allclose(
        rate(net, **model | own).rate, rate(net, allocation="equal", **model).rate, rtol=1e-6
    )
    if side["link"] == "uplink":  # the built-in rule takes turns, and a function takes one
        watts = rate(net, allocation=balanced, **model).user_power_w
        given = rate(net, allocation=watts, **model).rate
        assert_allclose(rate(net, allocation=balanced, **model).rate, given, rtol=1e-4)
    elif side != SIDES[3]:
        fair = rate(net, allocation="max_min", **model).rate
        assert_allclose(rate(net, allocation=balanced, **model).rate, fair, rtol=1e-4)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", NAMES)
def test_returning_the_estimates_is_mr(side, name):
    for bound in every_bound(side):
        model = DCC | side | {"bound": bound, "allocation": "fractional", "precision": "double"}
        ours, theirs = (
            sere.simulate(network(name), 9, precoder=one, **model) for one in (matched, "mr")
        )
        assert_allclose(ours.rate, theirs.rate, rtol=1e-4)


@pytest.mark.parametrize(
    "more", [{}, {"link": "uplink"}, {"pilots": sere.Pilots(4), "allocation": "equal"}]
)
@pytest.mark.parametrize("correlation", [None, sere.LocalScattering()])
def test_an_own_rzf_is_the_built_in_one(more, correlation):
    net = sere.Network.random(1, 2.3, 10, antennas=4, side_m=300, correlation=correlation)
    model = more | {"noise_w": 1e-9, "regularizer": 1e-8}
    expected = sere.simulate(net, 6, **model).rate
    assert_allclose(sere.simulate(net, 6, precoder=regularized, **model).rate, expected, rtol=1e-3)
    with pytest.raises(ValueError, match="regularized is a function, which only Monte Carlo"):
        sere.estimate(net, "sere", precoder=regularized)


def test_random_numbers_come_from_the_seeds_alone():
    def noisy(net, estimates, rng):
        return estimates * rng.uniform(size=estimates.shape)

    one, other = (sere.Network.random(1, 3, 30, seed) for seed in (1, 2))
    model = {
        "pilots": sere.Pilots(5, assignment="random"),
        "serving": lambda net, _, rng: rng.random((30, 90)) < 0.5,
    }
    first, *rest = (rate(one, **model) for rate in METHODS.values())
    for got in rest:
        assert_array_equal(got.pilot, first.pilot)
        assert_array_equal(got.serving, first.serving)
    assert set(first.pilot) == set(range(5))
    assert (sere.estimate(other, "sere", **model).pilot != first.pilot).any()
    few, many = (
        sere.simulate(one, n, precoder=noisy, threads=t).sample_rate for n, t in ((3, 1), (200, 2))
    )
    assert_array_equal(few, many[:3])


@pytest.mark.parametrize(
    ("key", "returned", "message"),
    [
        ("assignment", None, r"None, and not \(user,\) = \(10,\)"),
        ("assignment", np.arange(10), "pilots from 0 to 9, and not from 0 to 3"),
        ("assignment", np.full(10, 0.5), "float64, and not whole numbers"),
        ("serving", np.ones((16, 10), bool), r"the shape \(16, 10\), and not \(user, station\)"),
        ("serving", np.full((10, 16), 2), "int64, and not booleans"),
        ("serving", [[1], [1, 0]], "something that is no array"),
        ("allocation", np.full(10, np.nan), "values that are not finite"),
        ("allocation", np.full(10, -1), "negative watts"),
        ("allocation", np.full(10, 9.0), r"times limit \d+; divide them"),
        ("allocation", np.full(10, 1j), "and not real numbers"),
        ("precoder", np.ones((10, 64)), r"not \(sample, user, antenna\) = \(1, 10, 64\)"),
    ],
)
def test_what_a_function_returns_is_checked(key, returned, message):
    def mine(*arguments):
        return returned

    own = {"pilots": sere.Pilots(4, assignment=mine)} if key == "assignment" else {key: mine}
    with pytest.raises(ValueError, match=f"the function mine for .*{key} returned .*{message}"):
        sere.simulate(network(NAMES[0]), 2, **DCC | own)


def test_a_function_raises_its_own_error_and_cannot_change_the_network():
    def meddling(net, pilot, rng):
        net.K, pilot[:] = 1, 0
        net.gains()[:] = 0
        net.antennas.flags.writeable = True
        net.antennas[:] = 1
        return np.ones((10, 16), bool)

    def failing(net, pilot, rng):
        return 1 / 0

    net = network(NAMES[0])
    before = sere.estimate(net, "sere", **DCC | {"serving": 16}).rate
    assert_array_equal(sere.estimate(net, "sere", **DCC | {"serving": meddling}).rate, before)
    assert_array_equal(sere.estimate(net, "sere", **DCC | {"serving": 16}).rate, before)
    with pytest.raises(
        ZeroDivisionError, match=r"failing for serving, test_own.py line \d+: return 1 / 0"
    ):
        sere.estimate(net, "sere", serving=failing)
    with pytest.raises(ValueError, match="the serving no_such.rule cannot be imported"):
        sere.estimate(net, "sere", serving="no_such.rule")


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", ["fractional", "max_min"])
def test_moments_give_the_hardening_rate_and_the_load(side, method, rule):
    net, model = network(NAMES[1]), DCC | side | {"precoder": "p_mmse", "bound": "hardening"}
    samples = {"samples": 20} if method == "monte_carlo" else {}
    moments, got = (
        sere.moments(net, method, allocation=rule, **samples, **model),
        METHODS[method](net, allocation=rule, **model),
    )
    watts = moments.power_w
    assert_allclose(moments.rate(watts), got.rate)
    used = got.user_power_w / 0.1 if side["link"] == "uplink" else got.station_power_w / 0.2
    assert_allclose(moments.load(watts), used)
    batch = watts * np.random.default_rng(0).uniform(size=(2, 3, *watts.shape))
    assert moments.rate(batch).shape == (2, 3, net.K)
    assert_allclose(moments.load(batch)[1, 2], moments.load(batch[1, 2].tolist()))
    if side["link"] == "downlink":
        if (method, rule) == ("monte_carlo", "max_min"):  # whose moments were sampled so
            model |= {"precision": "double"}
        assert_allclose(
            moments.rate(batch)[1, 2], METHODS[method](net, allocation=batch[1, 2], **model).rate
        )
    if watts.ndim == 1:
        sinr = moments.signal * watts / (moments.interference @ watts + moments.noise)
        assert_allclose(0.98 * np.log2(1 + sinr), got.rate)
    with pytest.raises(ValueError, match="watts must end in the shape"):
        moments.rate(np.ones(3))


def test_the_papers_model_has_moments_too_and_they_warn():
    net = sere.Network.random(3, 4, 60)
    moments = sere.moments(net, "sere", precision="double")
    assert_allclose(
        moments.rate(moments.power_w),
        sere.estimate(net, "sere", precision="double").rate,
        rtol=1e-6,
    )
    assert_allclose(moments.load(moments.power_w), 1)
    with pytest.warns(sere.AccuracyWarning, match="users a subnetwork"):
        sere.moments(sere.Network.random(2, 1.1, 8), "sere_corrected")


@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("name", NAMES)
def test_channels_are_the_draws_that_simulate_rates(link, name):
    net, model = network(name), {"link": link, "precoder": "mr"}
    model["pilots"] = sere.Pilots(4, assignment=[0, *(1 + np.arange(net.K - 1) % 3)])
    estimates, channels = sere.channels(net, 5, 7, **model)
    heard, energy = (
        np.abs(channels.conj() @ estimates.swapaxes(1, 2)) ** 2,
        np.linalg.norm(estimates, axis=2) ** 2,
    )
    own = np.einsum("skk->sk", heard)
    if link == "uplink":
        sinr = own / (heard.sum(axis=1) - own + energy / 0.1)
    else:
        sinr = own / (heard.sum(axis=2) - own + energy.sum(axis=1, keepdims=True))
    got = sere.simulate(net, 5, 7, **model)
    same = slice(None)
    if link == "downlink" and name == NAMES[0]:  # see `channels` on users who share a pilot
        same = np.bincount(got.pilot)[got.pilot] == 1
        assert same.any()
    assert_allclose(0.98 * np.log2(1 + sinr).mean(axis=0)[same], got.rate[same], rtol=1e-4)
    with pytest.raises(ValueError, match="at most 268,435,456"):
        sere.channels(net, 10**6)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_users_of_one_pilot_have_independent_channels_and_mmse_estimates(link):
    gains = np.array([1, 2, 0.5]) * 1e-11
    net = sere.Network.from_gains(gains[:, None], antennas=400)
    estimates, h = (
        one.swapaxes(0, 1).reshape(3, -1)
        for one in sere.channels(net, 100, pilots=sere.Pilots(1), link=link)
    )
    theta, count = gains / 1e-12, h.shape[1]
    assert_allclose(h @ h.conj().T / count, np.diag(theta), atol=0.25)
    known = np.outer(theta, theta) / (theta.sum() + 1 / 0.1)
    assert_allclose(estimates @ estimates.conj().T / count, known, rtol=0.03)
    assert_allclose((h - estimates) @ estimates.conj().T / count, 0, atol=0.15)


def test_channels_have_the_networks_covariance():
    net = network(NAMES[1])
    _, channels = sere.channels(net, 4000)
    h = channels[:, 3, 8:12] / np.sqrt(net.gains()[3, 2] / 1e-12)
    assert_allclose(h.T @ h.conj() / len(h), net.correlation()[3, 2], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_gradients_agree_with_finite_differences(side, library):
    module, moments = (
        pytest.importorskip(library),
        sere.moments(network(NAMES[0]), "sere", **DCC, **side),
    )
    watts = moments.power_w

    def objective(p):
        return moments.rate(p).sum() - (moments.load(p) ** 2).sum()

    if library == "torch":
        objective(p := module.tensor(watts, requires_grad=True)).backward()
        gradient = p.grad.numpy()
    else:
        gradient = np.asarray(module.jit(module.grad(objective))(watts))
    step = 1e-6 * watts * np.random.default_rng(0).normal(size=watts.shape)
    expected = (objective(watts + step) - objective(watts - step)) / 2
    assert np.isfinite(gradient).all()
    assert_allclose((gradient * step).sum(), expected, rtol=1e-6 if library == "torch" else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
def test_half_precision_around_it_changes_no_rate(side):
    torch = pytest.importorskip("torch")
    moments = sere.moments(network(NAMES[0]), "sere", **DCC, **side, noise_dbm=-130)
    for half in (torch.float16, torch.bfloat16):
        watts = torch.tensor(moments.power_w, dtype=half, requires_grad=True)
        with torch.autocast("cpu", half):
            rate = moments.rate(watts)
        assert_allclose(rate.detach(), moments.rate(watts.detach().double().numpy()), rtol=1e-4)
        rate.sum().backward()
        assert watts.grad.any()


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
def test_moments_pass_through_jax(side):
    jax = pytest.importorskip("jax")
    moments = sere.moments(network(NAMES[0]), "sere", **DCC, **side)
    watts = moments.power_w / 2
    rate, load = jax.jit(lambda given: (given.rate(watts), given.load(watts)))(moments)
    assert_allclose(rate, moments.rate(watts), rtol=1e-4)
    assert_allclose(load, moments.load(watts), rtol=1e-4)
    both = jax.tree.map(lambda one: np.stack([one, one]), moments)
    assert_allclose(jax.vmap(lambda one: one.rate(one.power_w / 2))(both)[1], rate, rtol=1e-4)
