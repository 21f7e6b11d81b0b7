"""No wrong number in silence, and no warning for a right one."""

import warnings
from dataclasses import fields
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks import coverage, survey
from sere._model.model import Model
from sere.pathloss import CostHata, LogDistance, UMa
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("error::sere.AccuracyWarning")
BOOK = {"pilots": sere.Pilots(10), "serving": "dcc", "station_power_w": 0.2, "noise_dbm": -93.99}
MR = BOOK | {"precoder": "mr", "allocation": "fractional", "bound": "hardening"}


def book(antennas=1, seed=0):
    loss = sere.pathloss.LogDistance()
    return sere.Network.random(
        1,
        10,
        40,
        seed,
        antennas=antennas,
        side_m=1000,
        pathloss=loss,
        shadowing_db=4,
        wrap_around=True,
    )


@pytest.mark.parametrize("model", [{}, BOOK])
def test_the_plain_limit_of_mr_is_refused_for_it_is_far_off(model, request):
    model = model | {"precoder": "mr", "noise_dbm": -94}
    with pytest.raises(ValueError, match="sere does not apply to precoder=mr.*sere_corrected"):
        sere.estimate(book(), "sere", **model)
    request.getfixturevalue("unrefused")
    with pytest.warns(sere.AccuracyWarning):
        plain = sere.estimate(book(), "sere", **model).rate.mean()
    assert plain < 0.8 * sere.rates(book(), **model).rate.mean()


@pytest.mark.parametrize("method", ["sere", "sere_corrected"])
def test_so_is_the_local_downlink_under_rician_fading(method):
    net = sere.Network.random(1, 10, 20, side_m=700, pathloss=LogDistance(), rician=sere.Rician())
    model = {"precoder": "p_mmse", "processing": "local", "pilots": sere.Pilots(5)}
    model |= {"serving": "dcc", "bound": "hardening"}
    for call in (sere.estimate, sere.moments):
        with pytest.raises(ValueError, match="does not apply to the local downlink under Rician"):
            call(net, method, **model)
    assert sere.rates(net, 0.2, **model).source == "simulation"


@pytest.mark.parametrize("method", ["sere", "sere_corrected"])
def test_mr_under_hardening_is_exact_at_any_size_and_gets_no_warning(method):
    net = sere.Network.random(2, 1, 6)
    got = sere.estimate(net, method, precoder="mr", allocation="equal", bound="hardening")
    assert not got.rough_tail


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("bound", ["ergodic", "hardening"])
def test_the_books_own_settings_get_no_warning(antennas, bound):
    model = BOOK | {"precoder": "p_mmse", "allocation": "fractional", "bound": bound}
    assert sere.estimate(book(antennas), "sere_corrected", **model).rate.all()
    with pytest.warns(sere.AccuracyWarning, match="needs the paper's model"):
        sere.estimate(book(antennas), "sere", **model)


@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("precoder", ["p_mmse", "mr"])
def test_the_books_ergodic_rates_get_no_warning_on_any_link(link, processing, precoder):
    model = BOOK | {"precoder": precoder, "link": link, "processing": processing}
    assert sere.estimate(book(), "sere_corrected", allocation="fractional", **model).rate.all()


def drop(M, beta, K, seed, antennas, side_m, pathloss=None, shadowing_db=None, **more):
    more |= {"pathloss": pathloss, "shadowing_db": shadowing_db}
    with warnings.catch_warnings(action="ignore"):  # of a path loss outside its range
        return sere.Network.random(M, beta, K, seed, antennas=antennas, side_m=side_m, **more)


def halves(users):
    """Two subnetworks, of which the first has so many of the 48 users."""
    net = sere.Network.random(1, 4, 48)
    labels = {"user_subnetwork": np.arange(48) >= users, "station_subnetwork": np.arange(192) >= 96}
    labels = {name: one.astype(int) for name, one in labels.items()}
    return sere.Network.from_gains(
        net.gains() * np.where(np.equal.outer(*labels.values()), 1, 1e-3), **labels
    )


random = sere.Network.random
# For each condition of the range, a setting just inside it and one just outside.
EDGES = {
    "users": [(lambda: random(1, 4, 12), {}), (lambda: random(1, 4, 11), {})],
    "users a subnetwork": [(lambda: random(2, 8, 24), {}), (lambda: random(2, 8, 23), {})],
    "rated users": [
        (lambda: halves(12), {"subnetwork": 0}),
        (lambda: halves(11), {"subnetwork": 0}),
    ],
    "antennas": [(lambda: random(1, 2, 40), {}), (lambda: random(1, 1.9, 40), {})],
    "antennas with pilots": [(partial(random, 1, beta, 40), {"pilots": 10}) for beta in (4, 3.9)],
    "antennas of MMSE": [(partial(random, M, 3, 40), {"precoder": "mmse"}) for M in (1, 2)],
    "serving": [(lambda: random(1, 8, 20), {"serving": count}) for count in (24, 23)],
    "rate": [(lambda: random(1, 4, 40), {"noise_w": one, "prelog": 0.1}) for one in (1e-9, 1e-7)],
}


@pytest.mark.parametrize("edge", EDGES)
def test_the_range_is_the_stated_one(edge):
    (inside, model), (outside, other) = EDGES[edge]
    got, true = sere.estimate(inside(), "sere_corrected", **model), sere.rates(inside(), **model)
    assert_allclose(got.rate.mean(), true.rate.mean(), rtol=0.04)
    with pytest.warns(sere.AccuracyWarning, match="over 12% off.*12 users a subnetwork"):
        sere.estimate(outside(), "sere_corrected", **other)


def test_the_plain_limit_has_that_range_in_the_papers_model():
    assert sere.estimate(random(9, 4, 400), "sere").rate.all()
    with pytest.warns(sere.AccuracyWarning, match="over 25% off"):
        crowded = sere.estimate(random(9, 1, 108), "sere")
    assert np.nanmean(crowded.correction) > 0.1


@pytest.mark.parametrize(
    "rate", [plain_limit, lambda net, **model: sere.simulate(net, 1000, **model)]
)
def test_given_watts_are_used_and_a_passed_limit_is_named(rate):
    warnings.filterwarnings("ignore", "the plain large-system limit")  # which it adds at 9 W
    model = BOOK | {"precoder": "p_mmse"}
    with pytest.warns(sere.PowerLimitWarning, match=r"station_power_w.* over its 0.2 W") as caught:
        got = rate(book(), allocation=np.full(40, 9.0), **model)
    said = str(caught.pop(sere.PowerLimitWarning).message)
    assert f"sends {got.station_power_w.max():.3g} W" in said
    assert_allclose(got.user_power_w, 9)
    rate(book(), allocation=got.user_power_w * 0.2 / got.station_power_w.max(), **model)
    with pytest.warns(sere.PowerLimitWarning, match="power_w at 1 of 1 subnetworks.* 1 W over"):
        rate(book(), allocation=np.full(40, 0.05), noise_dbm=-94)


def test_there_is_no_bias_where_samples_are_independent():
    assert sere.simulate(sere.Network.random(2, 3, 20), 3).bias.tolist() == [0] * 20


@pytest.mark.parametrize("samples", [16, 50])
def test_rate_less_bias_is_unbiased(samples):
    net = book()
    exact = sere.estimate(net, "sere", **MR).rate.mean()
    with warnings.catch_warnings(action="ignore"):
        found = [sere.simulate(net, samples, seed, **MR) for seed in range(200)]
    raw, bias = (np.mean([getattr(one, name) for one in found]) for name in ("rate", "bias"))
    assert raw / exact - 1 > 1 / samples
    assert abs((raw - bias) / exact - 1) < 0.3 / samples


@pytest.mark.slow
def test_intervals_cover_an_exact_rate_or_come_with_a_warning():
    runs = [coverage._run("MR, M=2, β=3, K=12", 50, seed) for seed in range(200)]
    assert np.mean(runs, axis=0)[-1] >= 0.9


def test_a_bias_over_the_standard_error_is_warned_of():
    for samples in (1, 16):
        with pytest.warns(sere.AccuracyWarning, match="bias outweighs"):
            sere.simulate(book(), samples, **MR)


def test_the_survey_draws_every_keyword():
    assert {one.name for one in fields(Model)} == {
        *survey.KEYWORDS,
        *survey.BOOKS_KEYWORDS,
        *survey.CONVENTIONS,
        *survey.NOISE_KEYWORDS,
    }


@pytest.mark.slow
@pytest.mark.longest
def test_a_short_survey_finds_each_estimator_within_its_stated_error():
    assert survey.main(60, 0) == 0


@pytest.mark.parametrize(
    ("network", "model"),
    [
        (
            lambda: drop(1, 1, 7, 477975828, 1, 1065, UMa(), None, layout="grid"),
            {"allocation": "fractional", "power_exponent": -0.4, "noise_dbm": -111},
        ),
        (lambda: drop(1, 3, 3, 2656377242, 8, 988, CostHata()), {"noise_dbm": -138.5}),
    ],
)
def test_monte_carlo_warns_where_it_has_yet_to_draw_the_deep_fades(network, model):
    """Single antennas at a high SNR. A million samples agree with the exact rate."""
    net, model = (
        network(),
        model | {"precoder": "mmse", "processing": "local", "bound": "hardening"},
    )
    exact = sere.estimate(net, "sere_corrected", **model).rate.mean()
    with pytest.warns(sere.AccuracyWarning, match="rare deep fades"):
        runs = [sere.simulate(net, 10_000, seed, **model) for seed in range(20)]
    missed = [got for got in runs if (got.rate - got.bias).mean() < exact - 2 * got.mean_stderr]
    assert missed
    assert all(got.heavy_tails for got in missed)


@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
def test_only_single_antennas_give_the_books_local_downlink_heavy_tails(bound):
    model = BOOK | {"precoder": "p_mmse", "processing": "local", "bound": bound}
    single, arrays = book(1), book(4)
    with pytest.warns(sere.AccuracyWarning, match="rare deep fades"):
        sere.simulate(single, 100, **model)
    assert not sere.simulate(arrays, 100, **model).heavy_tails


@pytest.mark.parametrize(
    "call", [partial(sere.estimate, method="sere"), sere.estimate, sere.simulate, sere.moments]
)
@pytest.mark.parametrize(
    ("model", "keyword"),
    [
        ({"link": "uplink", "station_power_w": 1}, "station_power_w changes no rate: it is for"),
        ({"uplink_power_w": 1}, "uplink_power_w"),
        ({"precoder": "zf", "regularizer": [1e-9]}, "regularizer"),
        ({"power_exponent": 1}, "power_exponent"),
    ],
)
def test_a_keyword_that_changes_no_rate_is_named(call, model, keyword):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = sere.Network.random(1, 4, 20)
        call(net, link="uplink", uplink_power_w=0.2, bound="hardening")
        call(net, **model)
    (ignored,) = [one for one in caught if one.category is sere.IgnoredKeywordWarning]
    assert (str(ignored.message).startswith(keyword), ignored.filename) == (True, __file__)
