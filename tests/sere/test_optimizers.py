"""The optimisers against what else could be done."""

import itertools

import numpy as np
import pytest

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
UPLINK = {"link": "uplink", "bound": "hardening", "pilots": sere.Pilots(3)}


def share_of_the_best_choice(seed):
    """Of the sum rate of users who are alike."""
    stations = np.random.default_rng(seed).uniform(0, 500, (20, 2))
    net = sere.Network.from_positions(np.full((8, 2), 250), stations, 1, antennas=4)
    model = UPLINK | {"precoder": "mr"}
    choices = 0.1 * np.array(list(itertools.product([0, 1], repeat=8)))
    best = sere.moments(net, "sere_corrected", **model).rate(choices).sum(axis=1).max()
    return sere.estimate(net, "sere_corrected", allocation="sum_rate", **model).rate.sum() / best


def test_the_sum_rate_of_users_who_are_alike_is_that_of_the_best_choice_among_them():
    assert min(map(share_of_the_best_choice, range(5))) > 0.999


@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("method", ["sere", "sere_corrected", "monte_carlo"])
def test_in_the_uplink_no_fixed_rule_is_better(method, processing):
    for seed in range(148, 156):
        net = sere.Network.random(1, 1, 12, seed, antennas=4, side_m=1000)
        model = {"link": "uplink", "bound": "hardening", "processing": processing}
        model |= {"precoder": "mmse", "precision": "double"}

        def rated(allocation, net=net, model=model):
            if method == "monte_carlo":
                return sere.simulate(net, 16, allocation=allocation, **model)
            return sere.estimate(net, method, allocation=allocation, **model)

        fixed = [rated(rule).rate for rule in ("equal", "fractional")]
        for rule, merit in (("max_min", np.min), ("sum_rate", np.sum)):
            got = rated(rule)
            assert merit(got.rate) >= max(map(merit, fixed)) * (1 - 1e-9)
            assert got.user_power_w.max() <= 0.1 * (1 + 1e-9)
