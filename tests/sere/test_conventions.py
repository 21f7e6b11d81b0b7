"""Conventions in which studies differ, each against a closed form."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import sere
from tests.support import plain_limit

USERS = np.array([[100.0, 100], [160, 180], [900, 120]])
STATIONS = np.array([[400.0, 500], [400, 600], [700, 900]])


def apart(points, wrap_m):
    steps = np.abs(points[:, None] - points)
    return np.linalg.norm(np.minimum(steps, wrap_m - steps) if wrap_m else steps, axis=2)


@pytest.mark.parametrize(
    ("share", "distance_m", "wrap_m", "is_hata"),
    [
        (0.5, 100, 1000, True),
        (0.2, 300, None, False),
        (0.7, None, None, False),
        (1, 50, None, True),
    ],
)
def test_two_term_shadowing_has_its_covariance(share, distance_m, wrap_m, is_hata):
    def gains_db(seed, **model):
        net = sere.Network.from_positions(USERS, STATIONS, 1, seed, wrap_m=wrap_m, **model)
        return 10 * np.log10(net.gains()).ravel()

    shadowed, clear = {"shadowing_db": 8}, {}
    if is_hata:
        shadowed, clear = (
            {"pathloss": sere.pathloss.CostHata(shadowing=on)} for on in (True, False)
        )
    shadowed |= {"shadowing_station_share": share, "shadowing_distance_m": distance_m}
    z = (np.array([gains_db(seed, **shadowed) for seed in range(3000)]) - gains_db(0, **clear)) / 8
    of_users, of_stations = (
        2 ** (-apart(one, wrap_m) / distance_m) if distance_m else np.eye(3)
        for one in (USERS, STATIONS)
    )
    ones = np.ones((3, 3))
    expected = (1 - share) * np.kron(of_users, ones) + share * np.kron(ones, of_stations)
    assert_allclose(z.T @ z / len(z), expected, atol=4 * np.sqrt(2 / len(z)))
    assert_allclose(z.mean(axis=0), 0, atol=4 / np.sqrt(len(z)))


def test_two_term_shadowing_spares_cost_hatas_short_links_and_reaches_the_rates():
    users, model = [[400, 530], [100, 100]], {"shadowing_station_share": 0.5}
    shadowed, clear = (
        sere.Network.from_positions(
            users, STATIONS, 1, antennas=4, pathloss=sere.pathloss.CostHata(shadowing=on), **model
        )
        for on in (True, False)
    )
    assert_array_equal(np.isclose(shadowed.gains() / clear.gains(), 1), [[1, 0, 0], [0, 0, 0]])
    same = sere.Network.from_gains(shadowed.gains(), antennas=4)
    assert_allclose(
        sere.estimate(shadowed, "sere").rate, sere.estimate(same, "sere").rate, rtol=1e-4
    )


def test_two_term_shadowing_is_checked():
    with pytest.raises(ValueError, match="shadowing_station_share must be"):
        sere.Network.random(1, 2, 4, shadowing_db=8, shadowing_station_share=50)
    with pytest.raises(ValueError, match="as many stations; this network has 4 users and 10,000"):
        sere.Network.random(1, 2500, 4, shadowing_distance_m=9, shadowing_station_share=0.5)


def test_scattering_in_azimuth_alone_is_the_integral_over_one_angle():
    def net(**more):
        scattering = sere.LocalScattering(12, spacing=0.4, **more)
        high = sere.pathloss.LogDistance(height_m=200)
        return sere.Network.from_positions(
            USERS, STATIONS, 1, antennas=6, pathloss=high, correlation=scattering
        )

    x, y = np.moveaxis(USERS[:, None] - STATIONS, 2, 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    angles = np.arctan2(y, x)[..., None, None] + np.radians(12) * nodes
    row = (
        np.exp(2j * np.pi * 0.4 * np.arange(6)[:, None] * np.sin(angles)) @ weights / weights.sum()
    )
    assert_allclose(net(azimuth_only=True).correlation()[:, :, 0], row, atol=1e-12)
    assert np.abs(net(elevation_deg=0).correlation()[:, :, 0] - row).max() > 0.1
    assert_array_equal(net(azimuth_only=True).gains(), net().gains())


BOOK = {"pilots": sere.Pilots(6, block=30), "precoder": "p_mmse", "serving": "dcc"}
RATERS = {
    "sere": plain_limit,
    "corrected": lambda net, **model: sere.estimate(net, "sere_corrected", **model),
    "simulate": lambda net, **model: sere.simulate(net, 40, **model),
    "rates": sere.rates,
}


@pytest.mark.parametrize("rate", RATERS)
@pytest.mark.parametrize(
    ("model", "usual"),
    [
        ({}, 1),
        (BOOK, 0.8),
        (BOOK | {"link": "uplink", "processing": "local"}, 0.8),
        (BOOK | {"bound": "hardening", "allocation": "max_min"}, 0.8),
    ],
)
def test_a_prelog_is_a_plain_factor_and_changes_no_warning(rate, model, usual):
    net, found = sere.Network.random(2, 6, 32, antennas=4, side_m=600), []
    for given in ({}, {"prelog": 0.1}):
        with warnings.catch_warnings(record=True, action="always") as caught:
            got = RATERS[rate](net, **model | given)
        found.append((got, [str(one.message) for one in caught], getattr(got, "rough_tail", None)))
    (before, *doubts_before), (after, *doubts_after) = found
    assert doubts_after == doubts_before
    for name in ("rate", "stderr", "sample_rate", "error", "user_error"):
        expected = getattr(before, name, 0) * (0.1 / usual)
        assert_allclose(getattr(after, name, 0), expected, rtol=1e-6)


def test_a_prelog_reaches_the_moments_and_the_gradient():
    net = sere.Network.random(2, 4, 30)
    moments = sere.moments(net, "sere", prelog=0.4, **BOOK)
    expected = sere.estimate(net, "sere", bound="hardening", **BOOK).rate / 2
    assert_allclose(moments.rate(moments.power_w), expected)
    whole, half = (sere.gradient(net, prelog=one) for one in (1, 0.5))
    assert_allclose([half.value, *half.power_w], np.divide([whole.value, *whole.power_w], 2))
    with pytest.raises(ValueError, match="prelog must be"):
        sere.estimate(net, "sere", prelog=95)


def assert_follows(samples, cdf):
    assert stats.kstest(samples, cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "users", "degrees", "snr"),
    [
        ({}, 1, 4, 3.0),
        ({"precoder": "mr", "power_w": 2, "prelog": 0.5}, 1, 4, 6.0),
        ({"link": "uplink", "precoder": "zf", "uplink_power_w": 0.5}, 3, 2, 1.5),
        ({"link": "uplink", "precoder": "zf", "bound": "estimated"}, 2, 3, 0.3),
    ],
)
def test_outage_is_that_of_a_gamma_law(model, users, degrees, snr):
    """Of N antennas, zero-forcing leaves a user N - K + 1."""
    net = sere.Network.from_gains(np.full((users, 1), 3.0), antennas=4)
    sinr = sere.simulate(net, 3000, keep_sinr=True, noise_w=1, **model).sinr
    assert sinr.shape == (3000, users)
    for one in sinr.T:
        assert_follows(one, stats.gamma(degrees, scale=snr).cdf)


@pytest.mark.parametrize("model", [{}, {"precoder": "mr"}, BOOK, BOOK | {"processing": "local"}])
@pytest.mark.parametrize("how", [{"samples": 70}, {"samples": 150, "subnetwork": 1}])
@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_the_kept_sinrs_give_the_rates_and_change_none(model, how):
    net = sere.Network.random(2, 4, 12, antennas=2)
    kept, usual = (sere.simulate(net, keep_sinr=on, **how, **model) for on in (True, False))
    assert_array_equal(kept.rate, usual.rate)
    assert kept.sinr.shape == (kept.samples, len(kept.users))
    prelog = 0.8 if "pilots" in model else 1
    assert_allclose(prelog * np.log2(1 + kept.sinr).mean(axis=0), kept.rate)


def test_sinrs_that_cannot_be_had_are_refused():
    net = sere.Network.random(1, 2, 20)
    with pytest.raises(ValueError, match="the hardening bound has one SINR"):
        sere.simulate(net, keep_sinr=True, bound="hardening", allocation="equal")
    with pytest.raises(ValueError, match="samples x users may be at most 134,217,728"):
        sere.simulate(net, 10**7, keep_sinr=True)
    with pytest.raises(AttributeError, match="keep_sinr=True"):
        sere.simulate(net, 2).sinr  # noqa: B018


@pytest.mark.parametrize("processing", ["central", "local"])
def test_unit_mr_beams_have_the_moments_of_a_chi_law(processing):
    """E‖h‖ = √θ Γ(N + ½) / Γ(N), and a unit beam gives another user its gain θ."""
    gains, N = np.array([[4.0, 4.0], [0.5, 0.5], [2.0, 2.0]]), 3
    model = {"precoder": "mr", "bound": "hardening", "noise_w": 1, "processing": processing}
    net = sere.Network.from_gains(gains, antennas=N)
    got = sere.rates(net, 0.002, normalization="sample", power_w=6, **model)
    beams, n = (2, N) if processing == "local" else (1, 2 * N)
    mean = special.poch(n, 0.5)
    watts = gains[:, 0] * 2 / beams  # each beam's, times the gain
    sinr = watts * (beams * mean) ** 2 / (watts * beams * (n - mean**2 + 2) + 1)
    assert got.source == "simulation"
    assert (np.abs(got.rate - np.log2(1 + sinr)) < 2 * got.user_error).all()
    assert_allclose(got.user_power_w, 2)
    assert (
        sere.rates(net, allocation="equal", power_w=6, **model).rate.mean() < 0.95 * got.rate.mean()
    )


def test_unit_zf_beams_give_a_gamma_law_where_mean_ones_give_a_constant():
    net = sere.Network.from_gains(np.full((3, 1), 2.0), antennas=6)
    model = {"precoder": "zf", "allocation": [1, 2, 3], "power_w": 6, "noise_w": 1}
    unit = sere.simulate(net, 3000, keep_sinr=True, normalization="sample", **model)
    for k, one in enumerate(unit.sinr.T):
        assert_follows(one, stats.gamma(4, scale=2 * (k + 1)).cdf)
    with warnings.catch_warnings(action="ignore"):
        usual = sere.simulate(net, 3000, keep_sinr=True, **model)
    assert_allclose(usual.sinr / [6, 12, 18], 1, atol=0.06)


def sinr_of(channels, sent):
    power = np.abs(channels.conj() @ sent.mT) ** 2
    signal = np.einsum("skk->sk", power)
    return signal / (power.sum(axis=2) - signal + 1)


@pytest.mark.parametrize("processing", ["central", "local"])
def test_an_unscaled_precoder_is_sent_as_it_is(processing):
    def whole_band(net, estimates, rng):
        """Stations share the limit anew in every sample."""
        mixed = estimates + 0.3 * np.roll(estimates, 1, axis=1)
        return 0.5 * mixed / np.linalg.norm(mixed, axis=(1, 2), keepdims=True)

    net = sere.Network.random(1, 3, 4, antennas=4, side_m=300)
    model = {"pilots": sere.Pilots(4), "processing": processing, "station_power_w": 0.3}
    got = sere.simulate(net, 50, precoder=whole_band, normalization="none", keep_sinr=True, **model)
    estimates, channels = sere.channels(net, 50, **model)
    sent = whole_band(net, estimates, None)
    assert_allclose(got.sinr, sinr_of(channels, sent), rtol=1e-9)
    assert_allclose(got.user_power_w, (np.abs(sent) ** 2).sum(axis=2).mean(axis=0))
    assert not got.bias.any()


@pytest.mark.parametrize("rate", ["simulate", "rates"])
def test_an_unscaled_precoder_that_restates_the_papers_rule_gives_its_rates_or_warns(rate):
    def scaled(watts):
        return lambda net, estimates, rng: estimates * np.sqrt(watts / (abs(estimates) ** 2).sum())

    net, model = sere.Network.random(1, 4, 6, side_m=400), {"normalization": "none"}
    ours = RATERS[rate](net, precoder=scaled(1), **model)
    built_in = RATERS[rate](net, precoder="mr")
    assert_allclose(
        ours.rate.mean(), built_in.rate.mean(), rtol=1e-5 if rate == "simulate" else 0.02
    )
    with pytest.warns(sere.PowerLimitWarning, match="your precoder passes power_w .* sends 1.1 W"):
        RATERS[rate](net, precoder=scaled(1.1), **model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"normalization": "none"}, "needs a precoder of your own"),
        ({"normalization": "none", "precoder": np.add, "allocation": 1}, "leave allocation out"),
        ({"normalization": "sample", "link": "uplink"}, "is for the downlink"),
        ({"normalization": "sample", "allocation": "joint"}, "does not go with normalization"),
        ({"normalization": "sample"}, "sere does not apply to normalization=sample"),
        (
            {"normalization": "sample", "precoder": "mr", "bound": "hardening"},
            "sere does not apply to normalization=sample",
        ),
    ],
)
def test_a_normalization_that_cannot_be_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        sere.estimate(sere.Network.random(1, 4, 6), "sere", **model)
