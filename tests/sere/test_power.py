"""Power control for both links and both kinds of processing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks import solvers
from tests.sere.test_book import DCC, SIDES, network
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
HARDENING = DCC | {"bound": "hardening"}
RULES = "equal", "fractional", "max_min", "sum_rate"


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("precoder", ["p_mmse", "mr"])
@pytest.mark.parametrize("name", ["30x2-uncorrelated", "16x4-local-scattering"])
@pytest.mark.parametrize(
    "rate", [plain_limit, lambda net, **model: sere.simulate(net, 60, **model)]
)
def test_rules_keep_every_limit_and_the_optimisers_are_never_worse(side, precoder, name, rate):
    net, random = network(name), np.random.default_rng(0)
    users_w, stations_w = (
        random.uniform(0.05, 0.2, net.K),
        random.uniform(0.1, 0.3, len(net.antennas)),
    )
    stations_w[0] *= side["processing"] == "central"
    model = HARDENING | side | {"station_power_w": stations_w, "uplink_power_w": users_w}
    found = [rate(net, precoder=precoder, allocation=rule, **model) for rule in RULES]
    for got in found:
        assert (got.station_power_w <= stations_w * (1 + 1e-9)).all()
        assert side["link"] == "downlink" or (got.user_power_w <= users_w * (1 + 1e-9)).all()
    *fixed, fair, greedy = (got.rate for got in found)
    assert fair.min() >= max(one.min() for one in fixed)
    assert greedy.sum() >= max(one.sum() for one in fixed)


@pytest.mark.parametrize("side", SIDES)
def test_max_min_gives_all_users_one_rate(side):
    rate = sere.estimate(
        network("16x4-uncorrelated"), "sere", allocation="max_min", **HARDENING, **side
    ).rate
    assert_allclose(rate, rate[0], rtol=1e-7)


@pytest.mark.parametrize("precoder", ["p_mmse", "mr"])
@pytest.mark.parametrize("name", ["30x2-uncorrelated", "16x4-local-scattering"])
def test_the_searches_are_as_good_as_cone_programs(name, precoder):
    net, model = network(name), HARDENING | {"precoder": precoder}
    ours, theirs, *_ = solvers.compare(net, "max_min", processing="local", **model)
    assert_allclose(ours, theirs, rtol=1e-3)
    for side in SIDES:
        ours, theirs, *_ = solvers.compare(net, "sum_rate", **model, **side)
        assert ours > theirs * (1 - 1e-3)


@pytest.mark.parametrize("exponent", [None, -1, 0.3])
def test_the_fractional_rules_are_the_books(exponent):
    net, model = network("16x4-uncorrelated"), HARDENING | {"power_exponent": exponent}
    up = sere.estimate(net, "sere", allocation="fractional", link="uplink", **model)
    gains, served = net.gains(), up.serving
    favour = (gains * served).sum(axis=1) ** (exponent or -0.5)
    most = [favour[served[:, own].any(axis=1)].max() for own in served]
    assert_allclose(up.user_power_w, 0.1 * favour / most)
    assert_allclose(
        sere.estimate(net, "sere", allocation=up.user_power_w, link="uplink", **model).rate, up.rate
    )

    down = sere.estimate(net, "sere", allocation="fractional", processing="local", **model)
    watts = served * gains ** (exponent or 0.5)
    watts *= 0.2 / watts.sum(axis=0)
    assert_allclose(down.user_power_w, watts.sum(axis=1))
    assert_allclose(
        sere.estimate(net, "sere", allocation=watts, processing="local", **model).rate, down.rate
    )


def test_local_stations_share_their_subnetworks_power():
    net = sere.Network.random(2, 4, 10, antennas=2)
    got = sere.estimate(net, "sere", processing="local", power_w=[1, 3])
    share = np.array([1, 3]) / np.bincount(net.station_subnetwork)
    assert_allclose(got.station_power_w, share[net.station_subnetwork])


@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("rule", RULES)
def test_a_silent_user_has_no_rate(processing, rule):
    model = DCC | {"link": "uplink", "processing": processing, "allocation": rule}
    for rate in (
        plain_limit,
        lambda net, **more: sere.estimate(net, "sere_corrected", **more),
        sere.simulate,
    ):
        got = rate(network("16x4-local-scattering"), uplink_power_w=[0] + [0.1] * 9, **model)
        assert got.rate[0] == got.user_power_w[0] == 0
        assert got.rate[1:].sum() > 9
        assert not rate(network("16x4-uncorrelated"), uplink_power_w=0, **model).rate.any()


@pytest.mark.parametrize(
    ("side", "limit"),
    [(SIDES[0], "uplink_power_w at 10 of 10 users"), (SIDES[3], "station_power_w at 16")],
)
def test_given_watts_over_a_limit_are_named(side, limit):
    with pytest.warns(sere.PowerLimitWarning, match=limit):
        sere.estimate(network("16x4-uncorrelated"), "sere", allocation=0.5, **DCC, **side)
