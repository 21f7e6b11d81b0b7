import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere

OBJECTIVES = {"mean_rate": np.mean, "proportional_fair": lambda rate: np.log(rate).mean()}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("beta", "antennas", "subnetwork"), [(2, 1, None), (0.8, 2, None), (3, 4, 1)]
)
def test_gradients_match_finite_differences(objective, beta, antennas, subnetwork):
    net = sere.Network.random(3, beta, 45, antennas=antennas)
    setting = {"alpha": np.array([1e-10, 2e-9, 3e-11]), "power_w": np.array([0.3, 1.0, 0.7])}
    got = sere.gradient(net, objective, subnetwork=subnetwork, **setting)

    def value(name, factors):
        moved = setting | {name: setting[name] * factors}
        return OBJECTIVES[objective](
            sere.estimate(net, "sere", precision="double", subnetwork=subnetwork, **moved).rate
        )

    assert_allclose(got.value, value("alpha", 1), rtol=1e-10)
    for name in setting:
        slopes = [
            (value(name, 1 + step) - value(name, 1 - step)) / 2e-4 for step in 1e-4 * np.eye(3)
        ]
        assert_allclose(getattr(got, name) * setting[name], slopes, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("over", ["alpha", "power", ("alpha", "power")])
def test_the_optimum_is_stationary_within_limits_and_no_worse(objective, over):
    net, limit = sere.Network.random(4, 2, 80), np.array([1.0, 0.5, 2.0, 1.0])
    best, paper = (
        sere.optimize(net, over, objective, power_w=limit),
        sere.estimate(net, "sere", power_w=limit),
    )
    setting = {"alpha": best.alpha, "power_w": best.power_w}
    assert_allclose(
        best.value, OBJECTIVES[objective](sere.estimate(net, "sere", **setting).rate), atol=1e-4
    )
    assert best.value > OBJECTIVES[objective](paper.rate)
    assert (best.power_w <= limit).all()
    slope = sere.gradient(net, objective, **setting)
    if "alpha" in over:
        assert np.abs(slope.alpha * best.alpha).max() < 1e-3
    else:
        assert_array_equal(best.alpha, paper.alpha)
    if "power" in over:  # at its limit, a power may still want to rise
        pull = slope.power_w * best.power_w
        assert np.where(best.power_w == limit, -pull, np.abs(pull)).max() < 1e-3
    else:
        assert_array_equal(best.power_w, limit)


def test_monte_carlo_confirms_the_gain():
    net = sere.Network.random(9, 2, 200)
    best = sere.optimize(net)
    tuned = sere.simulate(net, 30, alpha=best.alpha, power_w=best.power_w)
    assert tuned.rate.mean() > 1.2 * sere.simulate(net, 30).rate.mean()


def test_unreachable_users_and_silent_subnetworks_are_left_out():
    net = sere.Network.random(3, 3, 40)
    best = sere.optimize(net, objective="proportional_fair", power_w=[1, 0, 1])
    assert np.isfinite(best.value)
    assert best.power_w[1] == 0
    assert sere.optimize(net, power_w=0).value == 0


@pytest.mark.parametrize(
    "keywords", [{"over": ()}, {"over": "beta"}, {"objective": "sum"}, {"precoder": "zf"}]
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        sere.optimize(sere.Network.random(2, 4, 20), **keywords)
