"""What a function of the user's learns through `context`."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere

NET = sere.Network.random(1, 6, 10, antennas=3, side_m=400, seed=5)
MODEL = {"precoder": "mr", "bound": "hardening", "noise_dbm": -80, "serving": "dcc"}
PILOTS = sere.Pilots(4, power_w=0.02)


def with_function(key, function, pilots=PILOTS):
    if key == "assignment":
        return MODEL | {"pilots": sere.Pilots(4, power_w=0.02, assignment=function)}
    return MODEL | {"pilots": pilots, key: function}


@pytest.mark.parametrize("key", ["assignment", "serving", "allocation", "precoder"])
def test_each_function_learns_what_is_known_by_then_and_can_rate_the_cell(key):
    usual, seen = sere.simulate(NET, 300, pilots=PILOTS, **MODEL), []

    def restating(net, given, rng, context):
        if not seen:
            seen.extend([context, sere.estimate(net, "sere", **context.model)])
        context.model["link"] = "sideways"
        if context.pilot is not None:
            context.pilot[:] = 0
        restated = {"assignment": usual.pilot, "serving": usual.serving, "precoder": given}
        return given.power_w if key == "allocation" else restated[key]

    got = sere.simulate(NET, 300, **with_function(key, restating))
    assert_allclose(got.rate, usual.rate, rtol=1e-4)
    context, inner = seen
    assert (context.realization, context.seed) == (None, 5)
    assert context.noise_w == pytest.approx(1e-11)
    assert context.model["link"] == "downlink"
    assert (context.estimate_gain is None) == (key == "assignment")
    assert_array_equal(context.pilot, None if key == "assignment" else usual.pilot)
    assert_array_equal(context.serving, None if key in ("assignment", "serving") else usual.serving)
    stand_in = {"serving": {"serving": "subnetwork"}, "precoder": {"precoder": "rzf"}}.get(key, {})
    expected = sere.estimate(NET, "sere", pilots=PILOTS, allocation="equal", **MODEL | stand_in)
    assert_allclose(inner.rate, expected.rate)


def test_functions_that_all_rate_the_cell_come_to_an_end():
    calls = []

    def assign(net, count, context):
        calls.append("assign")
        return sere.estimate(net, "sere", **context.model).pilot[::-1]

    def serve(net, context):
        return sere.estimate(net, "sere", **context.model).serving & (net.gains() > 1e-9)

    def control(moments, net, context):
        return 0.5 * sere.estimate(net, "sere", **context.model).user_power_w

    got = sere.estimate(
        NET,
        "sere",
        **with_function("assignment", assign) | {"serving": serve, "allocation": control},
    )
    assert calls == ["assign"]
    assert got.user_power_w.sum() == pytest.approx(0.5)


def test_a_function_of_an_earlier_release_keeps_its_arguments():
    seen = []

    def own_keyword(a, b, c, context=3):
        seen.append(context)
        return b.power_w

    def any_keyword(*arguments, **keywords):
        seen.append((len(arguments), keywords))
        return arguments[1].power_w

    def optional(net, moments, rng, *, context=None):
        seen.append(type(context))
        return moments.power_w

    for function in (own_keyword, partial(optional, context=4), any_keyword, optional):
        sere.estimate(NET, "sere", **with_function("allocation", function))
    assert seen == [3, int, (3, {}), sere.Context]


def estimate_gain(net, pilots):
    seen = []

    def control(moments, context):
        seen.append(context.estimate_gain)
        return moments.power_w

    sere.rates(net, 0.5, **with_function("allocation", control, pilots))
    return seen[0]


def test_the_estimates_gain_has_its_closed_form():
    gains, pilot = NET.gains(), sere.estimate(NET, "sere", pilots=PILOTS, **MODEL).pilot
    received = (pilot[:, None] == pilot) @ gains + 1e-11 / (4 * 0.02)
    assert_allclose(estimate_gain(NET, PILOTS), gains**2 / received)
    assert_array_equal(estimate_gain(NET, None), gains)


@pytest.mark.parametrize("estimator", ["mmse", "lmmse", "ls"])
@pytest.mark.parametrize(
    "channel",
    [
        {"correlation": sere.LocalScattering(5)},
        {"rician": sere.Rician(3)},
        {"rician": sere.Rician(3, phase="fixed"), "correlation": sere.LocalScattering()},
    ],
)
def test_the_estimates_gain_is_the_mean_power_of_the_drawn_estimates(estimator, channel):
    net = sere.Network.random(1, 1.6, 5, antennas=3, side_m=900, **channel)
    pilots = sere.Pilots(2, power_w=0.01, estimator=estimator)
    estimates, _ = sere.channels(net, 6000, pilots=pilots, noise_dbm=-80)
    drawn = np.add.reduceat((np.abs(estimates) ** 2).mean(axis=0), [0, 3, 6], axis=1) / [3, 3, 2]
    assert_allclose(estimate_gain(net, pilots), 1e-11 * drawn, rtol=0.05)
