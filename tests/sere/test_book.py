"""Uplink, local processing and correlation, against the book's program and closed forms.

The files' `book` rates are from the functions of github.com/emilbjornson/cell-free-book (Demir,
Björnson and Sanguinetti), over 1,800 samples. `sere` and `exact` are from an independent program.
"""

import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import exp1

import sere
from sere._monte_carlo.tuned import sampler
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
FILES = {
    path.stem: json.loads(path.read_text())
    for path in (Path(__file__).parents[1] / "data/book").glob("*.json")
}
SIDES = [
    {"link": link, "processing": processing}
    for link in ("uplink", "downlink")
    for processing in ("central", "local")
]
DCC = {"pilots": sere.Pilots(4), "serving": "dcc", "station_power_w": 0.2}


def cases(source):
    return [
        (name, index)
        for name in sorted(FILES)
        for index, setting in enumerate(FILES[name]["settings"])
        if source in setting
    ]


def matrices(file):
    if not file["spread_deg"]:
        return None
    row, n = (
        np.add(file["first_row_real"], np.multiply(1j, file["first_row_imag"])),
        file["antennas"],
    )
    toeplitz = np.arange(n) - np.arange(n)[:, None]
    return np.where(toeplitz >= 0, row[..., abs(toeplitz)], row[..., abs(toeplitz)].conj())


@cache
def network(name):
    file = FILES[name]
    return sere.Network.from_gains(
        file["gains"], antennas=file["antennas"], correlation=matrices(file)
    )


def reference(name, index):
    setting = FILES[name]["settings"][index]
    return (
        network(name),
        setting["keywords"] | {"pilots": sere.Pilots(FILES[name]["pilots"])},
        setting,
    )


def every_bound(side):
    return ["hardening", "ergodic"] + ["estimated"] * (side == SIDES[0])


@pytest.mark.parametrize(
    ("method", "source", "name", "index"),
    [("sere", "sere", *case) for case in cases("sere")]
    + [("sere_corrected", "exact", *case) for case in cases("exact")],
)
def test_the_limit_and_the_exact_moments_match_an_independent_program(method, source, name, index):
    net, keywords, setting = reference(name, index)
    got = sere.estimate(net, method, **keywords)
    assert_allclose(got.rate, setting[source], atol=1e-4 * np.mean(setting[source]), rtol=0)
    assert_array_equal(got.pilot, FILES[name]["pilot"])
    assert_array_equal(got.serving, FILES[name]["serving"])


@pytest.mark.parametrize(("name", "index"), cases("book"))
def test_monte_carlo_matches_the_books_program(name, index):
    net, keywords, setting = reference(name, index)
    got, theirs = sere.simulate(net, 1800, **keywords), setting["book"]
    scores = (got.rate - theirs["rate"]) / np.hypot(got.stderr, theirs["stderr"])
    assert np.abs(scores).max() < 4.5
    assert np.sqrt(np.mean(scores**2)) < 2
    if not np.any(theirs["stderr"]):  # the book's closed form
        assert_allclose(sere.estimate(net, "sere", **keywords).rate, theirs["rate"], rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in sorted(FILES) if FILES[name]["spread_deg"]])
def test_local_scattering_gives_the_books_matrices(name):
    file = FILES[name]
    net = sere.Network.from_positions(
        file["users_m"],
        file["stations_m"],
        1,
        antennas=file["antennas"],
        pathloss=sere.pathloss.LogDistance(),
        wrap_m=file["wrap_m"],
        correlation=sere.LocalScattering(file["spread_deg"], file["spread_deg"]),
    )
    assert_allclose(net.correlation(), matrices(file), atol=1e-9)


@pytest.mark.parametrize(
    ("side", "precoder", "bound"),
    [(side, "mr", bound) for side in SIDES for bound in every_bound(side)]
    + [(side, "mmse", "ergodic") for side in SIDES[:2]],
)
def test_one_user_at_one_station_has_closed_forms(side, precoder, bound):
    snr = 5.0
    net = sere.Network.from_gains([[snr * 1e-11]])
    model = side | {"precoder": precoder, "bound": bound, "station_power_w": 0.1}
    if bound == "hardening":
        expected = np.log2(1 + snr / (snr + 1))
    elif side["link"] == "uplink":
        expected = np.exp(1 / snr) * exp1(1 / snr) / np.log(2)
    else:
        gain, weight = np.polynomial.laguerre.laggauss(150)
        expected = weight @ np.log2(1 + snr * gain**2)
    assert_allclose(sere.estimate(net, "sere_corrected", **model).rate, expected, rtol=0.01)
    got = sere.simulate(net, 4000, **model)
    assert abs(got.rate[0] - expected) < 4 * got.mean_stderr


def test_local_zero_forcing_has_its_closed_form():
    gains = np.array([[3.0], [5.0], [0.2]]) * 1e-11
    net, model = sere.Network.from_gains(gains, antennas=7), SIDES[1] | {"precoder": "zf"}
    got = sere.estimate(net, "sere_corrected", bound="hardening", **model)
    assert_allclose(got.rate, np.log2(1 + (7 - 3) * 1e11 * gains[:, 0]), rtol=1e-6)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("precoder", ["p_mmse", "rzf", "mr"])
@pytest.mark.usefixtures("unrefused")
def test_white_matrices_give_the_uncorrelated_numbers(side, precoder):
    plain = network("16x4-uncorrelated")
    white = np.tile(np.eye(4), (10, 16, 1, 1))
    same, near = (
        sere.Network.from_gains(plain.gains(), correlation=white + tilt * np.diag([1, -1, 0, 0]))
        for tilt in (0, 1e-9)  # the second takes the path of matrices
    )
    for bound in every_bound(side):
        model = DCC | side | {"precoder": precoder, "bound": bound}
        assert_array_equal(
            sere.simulate(same, 3, **model).rate, sere.simulate(plain, 3, **model).rate
        )
        for method in ("sere", "sere_corrected"):
            expected = sere.estimate(plain, method, **model).rate
            assert_array_equal(sere.estimate(same, method, **model).rate, expected)
            is_exact = side["processing"] == "local" or (precoder, side["link"]) == ("mr", "uplink")
            got = sere.estimate(near, method, **model).rate
            if is_exact and method != "sere":  # the matrices have a correction in their place
                assert_allclose(got.mean(), expected.mean(), rtol=0.03)
            else:
                assert_allclose(got, expected, atol=1e-4 * expected.mean())


@pytest.mark.parametrize("precoder", ["rzf", "zf"])
def test_nearly_white_matrices_give_the_papers_numbers(precoder):
    plain = sere.Network.random(2, 4, 24, 3, antennas=2)
    labels = {
        "user_subnetwork": plain.user_subnetwork,
        "station_subnetwork": plain.station_subnetwork,
    }
    tilted = np.tile(np.diag([1 + 1e-9, 1 - 1e-9]), (24, 48, 1, 1))
    near = sere.Network.from_gains(plain.gains(), correlation=tilted, **labels)
    for rate in (plain_limit, lambda net, **model: sere.simulate(net, 5, **model)):
        expected = rate(plain, precoder=precoder).rate
        assert_allclose(rate(near, precoder=precoder).rate, expected, atol=2e-4 * expected.mean())


@pytest.mark.parametrize("side", SIDES)
def test_a_rotation_of_each_stations_antennas_changes_no_estimate(side):
    net, random = network("16x4-local-scattering"), np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(16, 4, 8)).view(complex))[0]
    turned = turn @ net.correlation() @ turn.conj().swapaxes(1, 2)
    other, model = sere.Network.from_gains(net.gains(), correlation=turned), DCC | side
    for method in ("sere", "sere_corrected"):
        one, two = (sere.estimate(n, method, precoder="p_mmse", **model).rate for n in (net, other))
        assert_allclose(one, two, rtol=1e-4)


def test_better_weights_and_more_knowledge_give_higher_rates():
    net, model = network("30x2-local-scattering"), DCC | {"link": "uplink", "precoder": "p_mmse"}
    local = model | {"processing": "local", "bound": "hardening"}
    best, *others = (
        sere.estimate(net, "sere", lsfd=rule, **local).rate
        for rule in ("optimal", "partial", "none")
    )
    assert all((best >= other - 1e-12).all() and best.sum() > other.sum() for other in others)
    means = [
        sere.simulate(net, 300, bound=b, **model).rate.mean()
        for b in ("hardening", "estimated", "ergodic")
    ]
    assert best.mean() < means[0] < means[1] < means[2]


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", ["16x4-uncorrelated", "16x4-local-scattering"])
def test_threads_precision_and_the_way_of_solving_change_nothing(side, name, monkeypatch):
    model = DCC | side | {"precoder": "mmse", "bound": every_bound(side)[-1]}
    plain = sere.simulate(network(name), 12, **model).rate
    assert_array_equal(sere.simulate(network(name), 12, threads=2, **model).rate, plain)
    double = sere.simulate(network(name), 12, precision="double", **model).rate
    assert_allclose(double, plain, atol=1e-4 * plain.mean())
    monkeypatch.setattr(sampler, "MOST_CHANNELS_IN_LANES", 0)
    assert_allclose(sere.simulate(network(name), 12, **model).rate, plain, atol=1e-4 * plain.mean())
    monkeypatch.setattr(sampler, "blas_works", lambda: False)
    assert_allclose(sere.simulate(network(name), 12, **model).rate, plain, atol=1e-4 * plain.mean())


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("spread_deg", [None, 0, 10])
@pytest.mark.parametrize("noise_w", [1e-18, 1e-4])
@pytest.mark.usefixtures("unrefused")
def test_odd_networks_give_finite_rates_that_the_methods_agree_on(side, spread_deg, noise_w):
    """Unequal stations, a user that nobody serves, singular matrices, and extreme SNRs."""
    scattering = None if spread_deg is None else sere.LocalScattering(spread_deg, spread_deg)
    net = sere.Network.random(
        2, 6, 6, antennas=[4, 2, 3, 1] * 3 + [4, 2], side_m=200, correlation=scattering
    )
    serving = np.random.default_rng(1).random((6, 14)) < 0.7
    serving[2], serving[:, 3] = False, False
    for precoder, pilots in itertools.product(("mr", "rzf", "mmse"), (None, sere.Pilots(3))):
        model = side | {
            "precoder": precoder,
            "pilots": pilots,
            "serving": serving,
            "noise_w": noise_w,
        }
        simulated = sere.simulate(net, 100, **model).rate
        for method in ("sere", "sere_corrected"):
            got = sere.estimate(net, method, **model).rate
            assert got[2] == simulated[2] == 0
            assert np.isfinite(got).all()
        is_local_rzf = (side, precoder) == ({"link": "downlink", "processing": "local"}, "rzf")
        if is_local_rzf and (spread_deg, noise_w) == (0, 1e-18):  # half the truth, and it says so
            with pytest.warns(sere.AccuracyWarning):
                double = sere.estimate(net, method, precision="double", **model).rate
            assert_allclose(got, double, atol=1e-4 * double.mean())
        else:
            assert 0.5 < got.mean() / simulated.mean() < 2


def test_the_uplinks_ergodic_rate_has_no_bias_under_fixed_powers():
    got = sere.simulate(network("16x4-uncorrelated"), 1, link="uplink", **DCC)
    assert not got.bias.any()
    assert not got.station_power_w.any()
    assert_allclose(got.user_power_w, 0.1)


def test_exact_moments_still_tell_how_far_the_limit_is():
    net, model = network("30x2-uncorrelated"), DCC | SIDES[1] | {"bound": "hardening"}
    plain, exact = (sere.estimate(net, method, **model) for method in ("sere", "sere_corrected"))
    assert_allclose([plain.correction, exact.correction], 1 - plain.rate.sum() / exact.rate.sum())
    assert not exact.rough_tail


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bound": "estimated"}, "bound='estimated' needs link='uplink'"),
        ({"bound": "estimated", **SIDES[1]}, "processing='central'"),
        ({"lsfd": "partial", "link": "uplink"}, "lsfd='partial'.*processing='local'"),
        ({"lsfd": "none", "processing": "local"}, "lsfd='none'.*link='uplink'"),
        ({"allocation": "joint", "link": "uplink"}, "joint.*link='uplink'"),
        ({"allocation": "joint", "processing": "local"}, "joint.*processing='local'"),
        ({"precoder": "zf", "processing": "local"}, "processing='local'.*4 antennas for 10 users"),
        ({"allocation": np.ones(10), "processing": "local"}, r"per \(user, station\)"),
        ({"uplink_power_w": [1, 2], "link": "uplink"}, "uplink_power_w.*per user"),
        ({"link": "sidelink"}, "unknown link"),
    ],
)
def test_what_does_not_go_together_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        sere.estimate(network("16x4-uncorrelated"), "sere", **keywords)


def test_what_is_for_the_papers_model_refuses_correlation():
    net = network("16x4-local-scattering")
    for call in (sere.optimize, lambda net: sere.estimate(net, "sere_original")):
        with pytest.raises(ValueError, match="no correlation"):
            call(net)
