"""No wrong number in silence, and no warning for a right one."""

import warnings
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks import coverage, survey
from sere._model.model import Model
from sere.pathloss import CostHata, IndoorOffice, LogDistance, UMa, UMi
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
def test_the_plain_limit_of_mr_names_its_cure(model):
    with pytest.warns(sere.AccuracyWarning, match="over 10% off.*sere_corrected"):
        plain = sere.estimate(book(), "sere", precoder="mr", **model | {"noise_dbm": -94})
    assert plain.correction[0] > 0.2


@pytest.mark.parametrize("method", ["sere", "sere_corrected"])
def test_mr_under_hardening_is_exact_at_any_size_and_gets_no_warning(method):
    net = sere.Network.random(2, 1, 6)
    got = sere.estimate(net, method, precoder="mr", allocation="equal", bound="hardening")
    assert not got.rough_tail


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("bound", ["ergodic", "hardening"])
def test_the_books_own_settings_get_no_warning(antennas, bound):
    model = BOOK | {"precoder": "p_mmse", "allocation": "fractional", "bound": bound}
    sere.estimate(book(antennas), "sere", **model)
    assert not sere.estimate(book(antennas), "sere_corrected", **model).rough_tail


@pytest.mark.parametrize("processing", ["central", "local"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("precoder", ["p_mmse", "mr"])
def test_the_books_ergodic_rates_get_no_warning_on_any_link(link, processing, precoder):
    model = BOOK | {"precoder": precoder, "link": link, "processing": processing}
    assert sere.estimate(book(), "sere_corrected", allocation="fractional", **model).rate.all()


def drop(M, beta, K, seed, antennas, side_m, pathloss=None, shadowing_db=0, **more):
    more |= {"pathloss": pathloss, "shadowing_db": shadowing_db}
    with warnings.catch_warnings(action="ignore"):  # of a path loss outside its range
        return sere.Network.random(M, beta, K, seed, antennas=antennas, side_m=side_m, **more)


SCATTERING = sere.LocalScattering(46, 13)
UPLINK, WRAPPED = {"link": "uplink"}, {"wrap_around": True}
FAR_OFF = {
    "the busiest station": (
        lambda: drop(1, 5.626, 91, 3893119755, 2, 262, LogDistance(slope_db=34.6), 4, **WRAPPED),
        {"station_power_w": 1 / 256, "bound": "hardening", "noise_dbm": -66.3},
    ),
    "under 2.5 bit/s/Hz": (
        lambda: drop(1, 2, 40, 2137455739, 1, 36.7, IndoorOffice(office="mixed"), 8),
        {"precoder": "p_mmse", "processing": "local", "noise_dbm": -68},
    ),
    "the uplink's correction is over 8%": (
        lambda: drop(3, 2.7, 83, 1062466164, 1, 745, CostHata()),
        UPLINK | {"pilots": sere.Pilots(18, 0.022), "uplink_power_w": 0.036, "noise_dbm": -99.7},
    ),
    "under 30 antennas": (
        lambda: drop(4, 1.6, 22, 3556289847, 2, 514, LogDistance(), 8, layout="grid"),
        UPLINK
        | {"processing": "local", "lsfd": "none", "pilots": sere.Pilots(13), "noise_dbm": -101},
    ),
    "under 3 users": (
        lambda: drop(
            2, 13.27, 30, 3506392408, 1, 753, CostHata(), clustering="spectral", **WRAPPED
        ),
        {"precoder": "zf", "noise_dbm": -108},
    ),
    "under 4 antennas per user": (
        lambda: drop(1, 2.38, 19, 1289389207, 8, 261, UMi(), 8, correlation=SCATTERING),
        UPLINK | {"precoder": "p_mmse", "serving": "dcc", "processing": "local", "noise_dbm": -92},
    ),
    "under 2 antennas per user": (
        lambda: drop(1, 1.6, 15, 2487716024, 4, 540),
        {"alpha": 2.5e-10, "power_w": 2.16, "noise_dbm": -79.7},
    ),
    "over 10% off, since few": (
        lambda: drop(1, 1.2, 7, 291205705, 1, 1966, None, 8),
        UPLINK | {"allocation": "fractional", "uplink_power_w": 0.14, "noise_dbm": -106.7},
    ),
    "over 10% off": (
        lambda: drop(2, 5.2, 10, 2273176166, 1, 2692, None, 4, clustering="strongest"),
        UPLINK | {"precoder": "zf", "uplink_power_w": 0.15, "noise_dbm": -71.4},
    ),
    "may be over 10% off": (
        lambda: drop(1, 3.526, 140, 1613751840, 1, 457, UMa(), 8),
        {"precoder": "zf", "station_power_w": 0.002, "bound": "hardening", "noise_dbm": -51.7},
    ),
}


@pytest.mark.parametrize("words", FAR_OFF)
def test_settings_that_are_far_off_name_their_cause(words):
    method = "sere" if "10% off" in words else "sere_corrected"
    net, model = FAR_OFF[words][0](), FAR_OFF[words][1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        rate = sere.estimate(net, method, **model).rate.mean()
    assert any(words in str(one.message) for one in caught if one.category is sere.AccuracyWarning)
    with warnings.catch_warnings(action="ignore"):
        true = sere.simulate(net, 600, **model)
    assert abs(rate / (true.rate - true.bias).mean() - 1) > survey.LIMITS[method][1]


def test_the_papers_model_warns_only_when_crowded():
    assert sere.estimate(sere.Network.random(9, 4, 400), "sere").rate.all()
    with pytest.warns(sere.AccuracyWarning, match="sere_corrected"):
        crowded = sere.estimate(sere.Network.random(9, 1.2, 54), "sere")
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
        found = [sere.simulate(net, samples, seed, **MR) for seed in range(60)]
    raw, bias = (np.mean([getattr(one, name) for one in found]) for name in ("rate", "bias"))
    assert raw / exact - 1 > 1 / samples
    assert abs((raw - bias) / exact - 1) < 0.3 / samples


@pytest.mark.slow
def test_intervals_cover_an_exact_rate_or_come_with_a_warning():
    runs = [coverage._run("MR, M=2, β=3, K=12", 50, seed) for seed in range(200)]
    assert np.mean(runs, axis=0)[-1] >= 0.9


def test_a_bias_over_the_standard_error_is_warned_of_and_rtol_allows_for_it():
    for samples in (1, 16):
        with pytest.warns(sere.AccuracyWarning, match="bias outweighs"):
            sere.simulate(book(), samples, **MR)
    got = sere.simulate(book(), rtol=0.04, **MR)
    assert got.bias.mean() <= got.mean_stderr
    assert got.bias.mean() + got.mean_stderr <= 0.04 * got.rate.mean()


def test_the_survey_draws_every_keyword():
    assert {one.name for one in fields(Model)} == {
        *survey.KEYWORDS,
        *survey.BOOKS_KEYWORDS,
        *survey.CONVENTIONS,
        *survey.NOISE_KEYWORDS,
        *survey.FORMER_KEYWORDS,
    }


@pytest.mark.slow
@pytest.mark.longest
def test_a_short_survey_finds_no_large_error_in_silence():
    for seed in range(30):
        noise, judged = survey._judge(seed)
        assert not [method for method, one in judged.items() if survey._silent(method, one, noise)]


@pytest.mark.parametrize(
    ("network", "model"),
    [
        (
            lambda: drop(1, 1, 7, 477975828, 1, 1065, UMa(), 4, layout="grid"),
            {"allocation": "fractional", "power_exponent": -0.4, "noise_dbm": -111},
        ),
        (lambda: drop(1, 3, 3, 2656377242, 8, 988, CostHata(), 4), {"noise_dbm": -138.5}),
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


@pytest.mark.parametrize("call", [plain_limit, sere.simulate, sere.moments])
@pytest.mark.parametrize(
    ("model", "keyword"),
    [
        ({"link": "uplink", "power_w": 0.001}, "power_w changes no rate: it is for the downlink"),
        ({"uplink_power_w": 1}, "uplink_power_w"),
        ({"precoder": "mr", "alpha": [1e-9]}, "alpha"),
        ({"power_exponent": 1}, "power_exponent"),
    ],
)
def test_a_keyword_that_changes_no_rate_is_named(call, model, keyword):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = sere.Network.random(1, 4, 20)
        call(net, link="uplink", power_w=1, uplink_power_w=0.2, bound="hardening")
        call(net, **model)
    (ignored,) = [one for one in caught if one.category is sere.IgnoredKeywordWarning]
    assert (str(ignored.message).startswith(keyword), ignored.filename) == (True, __file__)
