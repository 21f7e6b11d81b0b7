"""Rician fading and the three channel estimators, against two public studies and closed forms.

In tests/data/rician, `study` is from the unchanged programs of
github.com/emilbjornson/rician-cell-free (24x1: closed forms) and of
github.com/BJTU-MIMO/Optimal_Bilinear_Equalizer_CF_mMIMO_Correlated_Rician_Channels (10x3: 12,000
samples). `sere` is the large-system limit by an independent program in double precision.
"""

import json
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks.book import SIDES
from benchmarks.general import BOOK
from benchmarks.rician import network
from sere import pathloss
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
FILES = {
    path.stem: json.loads(path.read_text())
    for path in sorted((Path(__file__).parents[1] / "data" / "rician").glob("*.json"))
}
SETTINGS = [(name, i) for name, file in FILES.items() for i in range(len(file["settings"]))]
WITHOUT_NOISE = "rician-24x1", 0
"""The study's formula for the downlink under lmmse has no noise beside the interference."""
CORRECTED = partial(sere.estimate, method="sere_corrected")
MR = {"precoder": "mr", "bound": "hardening"}


def reference(name, index):
    file = FILES[name]
    setting, N = file["settings"][index], file["antennas"]
    pilots = sere.Pilots(file["pilots"], assignment=file["pilot"], estimator=setting["estimator"])
    model = setting["keywords"] | {"pilots": pilots}
    if (name, index) == WITHOUT_NOISE:
        model["station_power_w"] *= 1e6
    steering, correlation = np.ones((*np.shape(file["gains"]), 1)), None
    if N > 1:
        steering = np.exp(1j * np.array(file["steering_radians"]))
        row = np.array(file["first_row_real"]) + 1j * np.array(file["first_row_imag"])
        lag = np.arange(N) - np.arange(N)[:, None]
        correlation = np.where(lag >= 0, row[..., np.abs(lag)], row[..., np.abs(lag)].conj())
    rician = sere.Rician(file["k_db"], phase=setting["phase"], steering=steering)
    net = sere.Network.from_gains(file["gains"], correlation=correlation, rician=rician)
    return net, model, setting


def small(rician, **keywords):
    usual = {"antennas": 3, "side_m": 300, "pathloss": pathloss.LogDistance()}
    return sere.Network.random(1, 4.3, 6, 2, rician=rician, **usual | keywords)


def test_there_are_19_reference_settings():
    assert len(SETTINGS) == 19


@pytest.mark.parametrize(("name", "index"), SETTINGS)
def test_monte_carlo_gives_the_studies_rates(name, index):
    net, model, setting = reference(name, index)
    got, study = sere.simulate(net, 24_000, **model), setting["study"]
    stderr = np.hypot(got.stderr, study.get("stderr") or 0)
    assert (np.abs(got.rate - got.bias - study["rate"]) < 4 * stderr).all()
    assert stderr.mean() < 0.01 * got.rate.mean()


@pytest.mark.parametrize(("name", "index"), SETTINGS)
def test_the_estimators_give_the_references_or_do_not_apply(name, index):
    net, model, setting = reference(name, index)
    if name == "rician-24x1":
        got = sere.rates(net, **model)
        assert got.source == "exact"
        for rate in (got.rate, sere.estimate(net, "sere", **model).rate):
            assert_allclose(rate, setting["study"]["rate"], rtol=1e-4)
    elif "sere" in setting:
        assert_allclose(sere.estimate(net, "sere", **model).rate, setting["sere"], rtol=1e-4)
    elif (setting["phase"], setting["estimator"]) == ("random", "mmse"):
        got = sere.estimate(net, "sere_corrected", **model)
        assert got.rate.mean() == pytest.approx(np.mean(setting["study"]["rate"]), rel=0.03)
    else:
        with pytest.raises(ValueError, match="not apply to (rician_phase=fixed|pilots.estimator)"):
            sere.estimate(net, "sere_corrected", **model)
        got = sere.rates(net, **model)
        assert got.source == "simulation"
        assert abs(got.rate.mean() - np.mean(setting["study"]["rate"])) < 2 * got.error


@pytest.mark.parametrize("estimator", [None, "mmse", "lmmse", "ls"])
@pytest.mark.parametrize("rician", [None, sere.Rician(8, -0.02)])
@pytest.mark.parametrize(
    ("correlation", "model"),
    [
        (None, {"link": "uplink", "allocation": "fractional", "serving": 4}),
        (sere.LocalScattering(), {"processing": "local", "allocation": "fractional"}),
        (sere.LocalScattering(), {"link": "uplink", "processing": "local", "serving": 3}),
        (None, {"allocation": "equal"}),
    ],
)
def test_mr_is_exact_under_hardening(estimator, rician, correlation, model):
    net = small(rician, correlation=correlation)
    model = model | MR | {"pilots": estimator and sere.Pilots(2, estimator=estimator)}
    exact, got = sere.rates(net, **model), sere.simulate(net, 20_000, **model)
    assert exact.source == "exact"
    assert (np.abs(got.rate - got.bias - exact.rate) < 4.5 * got.stderr).all()
    moments = sere.moments(net, "sere", **model)
    assert_allclose(moments.rate(moments.power_w), exact.rate, rtol=1e-9)


@pytest.mark.parametrize(("link", "processing", "bound"), SIDES)
@pytest.mark.parametrize("precoder", ["p_mmse", "mr"])
@pytest.mark.usefixtures("unrefused")
def test_a_vanishing_k_factor_gives_rayleighs_estimates(link, processing, bound, precoder):
    model = {"link": link, "processing": processing, "bound": bound, "precoder": precoder}
    model |= {"pilots": sere.Pilots(3), "serving": 4, "precision": "double"}
    nets = [small(one, correlation=sere.LocalScattering()) for one in (None, sere.Rician(-120))]
    # Under Rayleigh fading the uplink's ergodic rate takes one variance from the plain limit.
    differs = link == "uplink" and bound != "hardening" and precoder != "mr"
    for method, rtol in (("sere", 1e-6), ("sere_corrected", 0.03 if differs else 1e-4)):
        rayleigh, rician = (sere.estimate(net, method, **model).rate for net in nets)
        assert_allclose(rician, rayleigh, rtol=rtol)


@pytest.mark.filterwarnings("error::sere.AccuracyWarning", "ignore::sere.IgnoredKeywordWarning")
@pytest.mark.parametrize(("link", "processing", "bound"), SIDES)
@pytest.mark.parametrize(("setting", "precoder"), [(0, "p_mmse"), (5, "p_mmse"), (3, "mr")])
@pytest.mark.usefixtures("unrefused")
def test_the_corrected_estimate_holds_or_warns(link, processing, bound, setting, precoder):
    net = network(4, setting, 7)
    model = BOOK | {"link": link, "processing": processing, "bound": bound, "precoder": precoder}
    model |= {"pilots": sere.Pilots(5), "allocation": "fractional"}
    true, is_rough = sere.rates(net, 0.003, **model), processing == "local" and precoder != "mr"
    with pytest.warns(match="Rayleigh fading for local") if is_rough else nullcontext():
        got = sere.estimate(net, "sere_corrected", **model)
    assert got.rate.mean() == pytest.approx(true.rate.mean(), rel=0.1 if is_rough else 0.013)


@pytest.mark.filterwarnings("error::sere.AccuracyWarning")
def test_the_plain_limit_warns_and_so_do_low_rates():
    model = {"precoder": "p_mmse", "pilots": sere.Pilots(5), "bound": "hardening"}
    with pytest.warns(sere.AccuracyWarning, match="plain large-system limit"):
        sere.estimate(network(4, 0, 7), "sere", allocation="equal", **model)
    with pytest.warns(sere.AccuracyWarning, match="a mean rate of 2 bit/s/Hz"):
        CORRECTED(network(4, 0, 7), allocation="equal", noise_dbm=-60, **model)


@pytest.mark.parametrize("k_db", [40, 100])
@pytest.mark.parametrize("pilots", [None, sere.Pilots(3)])
@pytest.mark.parametrize("model", [{}, {"link": "uplink"}, {"link": "uplink", "precoder": "mr"}])
def test_a_line_of_sight_alone_is_estimated_too(k_db, pilots, model):
    net = small(sere.Rician(k_db), correlation=sere.LocalScattering(5, 5))
    got, true = (rate(net, pilots=pilots, **model) for rate in (CORRECTED, sere.rates))
    assert got.rate.mean() == pytest.approx(true.rate.mean(), rel=0.05)


def test_positions_give_the_references_steering_and_k_factors():
    file = FILES["rician-10x3"]
    net = sere.Network.from_positions(
        file["users_m"],
        file["stations_m"],
        M=1,
        antennas=3,
        wrap_m=file["wrap_m"],
        pathloss=pathloss.LogDistance(height_m=file["height_m"]),
        rician=sere.Rician(13, -0.03),
    )
    assert_allclose(10 * np.log10(net.k_factor()), file["k_db"], atol=1e-5)
    quiet = sere.Pilots(6, power_w=1e-30)  # so that the estimate is the line of sight alone
    known = sere.channels(net, pilots=quiet)[0].reshape(6, 10, 3)
    assert_allclose(known / known[..., :1], np.exp(1j * np.array(file["steering_radians"])), 1e-5)


@pytest.mark.parametrize("phase", ["random", "fixed"])
def test_the_channels_have_their_stated_law(phase):
    net = small(sere.Rician(3, -0.01, phase), correlation=sere.LocalScattering())
    h = sere.channels(net, 8000, noise_w=1.0)[1] / np.sqrt(net.gains().repeat(net.antennas, 1))
    k = net.k_factor().repeat(net.antennas, 1)
    assert_allclose((np.abs(h) ** 2).mean(axis=0), 1, atol=0.06)
    assert_allclose((np.abs(h) ** 4).mean(axis=0), 2 - (k / (1 + k)) ** 2, rtol=0.12)
    assert_allclose(np.abs(h.mean(axis=0)), (phase == "fixed") * np.sqrt(k / (1 + k)), atol=0.05)


def test_a_fixed_phase_goes_by_the_networks_seed():
    def line_of_sight(network_seed, seed, **keywords):
        rician = sere.Rician(100, phase="fixed", **keywords)
        net = sere.Network.from_gains(np.ones((2, 3)), seed=network_seed, rician=rician)
        return sere.channels(net, seed=seed, noise_w=1.0)[1][0]

    assert_allclose(line_of_sight(0, 0), line_of_sight(0, 1), atol=1e-4)
    assert np.abs(line_of_sight(0, 0) - line_of_sight(1, 0)).max() > 0.5
    assert_allclose(line_of_sight(0, 0, steering=np.ones((2, 3, 1))), 1, atol=1e-4)


def test_links_without_line_of_sight_stay_rayleigh():
    def net(sight):
        return small(sere.Rician(), pathloss=pathloss.UMi(line_of_sight=sight, shadowing=False))

    in_sight = np.isclose(net("random").gains(), net("always").gains(), atol=0)
    assert 0 < in_sight.mean() < 1
    assert_allclose(net("random").k_factor(), in_sight * 10**1.3)
    assert not net("never").k_factor().any()
    assert net("always").k_factor().all()
    assert small(sere.Rician(), pathloss=pathloss.CostHata()).k_factor().all()
    assert small(None).k_factor() is None


@pytest.mark.parametrize("estimator", ["mmse", "lmmse", "ls"])
@pytest.mark.parametrize("k_db", [-120, -np.inf])
def test_a_vanishing_k_factor_gives_rayleighs_samples(estimator, k_db):
    model = {"link": "uplink", "precoder": "mmse", "pilots": sere.Pilots(3, estimator=estimator)}
    rayleigh, rician = (sere.simulate(small(one), 50, **model) for one in (None, sere.Rician(k_db)))
    assert_allclose(rician.rate, rayleigh.rate, rtol=1e-4)


def test_under_rayleigh_fading_lmmse_is_mmse():
    for rate in (sere.simulate, plain_limit):
        one, other = (
            rate(small(None), pilots=sere.Pilots(3, estimator=e)) for e in ("mmse", "lmmse")
        )
        assert (one.rate == other.rate).all()


@pytest.mark.parametrize("estimator", ["mmse", "lmmse"])
def test_an_estimate_is_orthogonal_to_its_error(estimator):
    pilots = sere.Pilots(2, estimator=estimator)
    known, true = sere.channels(small(sere.Rician(3)), 8000, pilots=pilots)
    known, error = (one / one.std(axis=0) for one in (known, true - known))
    assert np.abs((known.conj() * error).mean(axis=0)).max() < 0.05


def test_least_squares_gives_the_received_pilot():
    pilots = sere.Pilots(2, 0.25, assignment=[0, 1] * 3, estimator="ls")
    known, true = sere.channels(small(sere.Rician()), 2000, pilots=pilots)
    assert (known[:, 0] == known[:, 2]).all()
    assert (known[:, 1] - true[:, 1::2].sum(axis=1)).var() == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("phase", ["random", "fixed"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
@pytest.mark.parametrize("processing", ["central", "local"])
def test_every_power_rule_does_what_it_says(phase, link, processing):
    net = small(sere.Rician(6, phase=phase))
    model = {"link": link, "processing": processing, "precoder": "p_mmse", "bound": "hardening"}
    model["pilots"] = sere.Pilots(3, estimator="lmmse")
    rate = {
        rule: sere.simulate(net, 60, allocation=rule, **model).rate
        for rule in ("equal", "fractional", "max_min", "sum_rate")
    }
    assert max(rate, key=lambda rule: rate[rule].min()) == "max_min"
    assert max(rate, key=lambda rule: rate[rule].sum()) == "sum_rate"
    moments = sere.moments(net, "monte_carlo", samples=60, allocation="equal", **model)
    assert_allclose(moments.rate(moments.power_w), rate["equal"], rtol=1e-6)


def test_zero_forcing_tells_copilot_users_apart_only_by_what_is_known():
    def net(rician):
        return sere.Network.random(1, 4, 2, antennas=8, side_m=100, rician=rician)

    model = {"precoder": "zf", "allocation": "equal"}
    assert sere.simulate(net(sere.Rician()), 4, pilots=sere.Pilots(1), **model).rate.min() > 1
    for rician, estimator in ((None, "mmse"), (None, "ls"), (sere.Rician(), "ls")):
        with pytest.raises(sere.InfeasibleError):
            sere.simulate(net(rician), 4, pilots=sere.Pilots(1, estimator=estimator), **model)


@pytest.mark.parametrize(
    ("rician", "estimator"), [(None, "ls"), (sere.Rician(), "ls"), (sere.Rician(), "lmmse")]
)
def test_the_bound_estimated_needs_errors_that_are_independent(rician, estimator):
    pilots = sere.Pilots(3, estimator=estimator)
    for rate in (sere.simulate, sere.rates, plain_limit):
        with pytest.raises(ValueError, match="bound='estimated' needs MMSE estimates"):
            rate(small(rician), link="uplink", bound="estimated", pilots=pilots)


def on_gains(antennas=1, **keywords):
    return sere.Network.from_gains(
        np.ones((2, 3)), antennas=antennas, rician=sere.Rician(**keywords)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: on_gains(2), "positions of users and stations, or Rician.steering"),
        (lambda: on_gains(k_db_per_m=-0.03), "k_db_per_m needs the positions"),
        (lambda: on_gains(k_db=np.ones((3, 2))), r"\(2, 3\), not \(3, 2\)"),
        (lambda: on_gains(k_db=[1, 2]), "k_db must be a scalar or"),
        (lambda: on_gains(k_db=np.nan), "k_db is nan"),
        (lambda: on_gains(k_db=np.inf), "k_db is inf"),
        (lambda: on_gains(k_db="high"), "k_db must be an array of real numbers"),
        (lambda: on_gains(phase="still"), "unknown phase"),
        (lambda: on_gains(2, steering=np.ones((2, 3, 4))), r"\(2, 3, 2\), not \(2, 3, 4\)"),
        (lambda: on_gains(2, steering=np.zeros((2, 3, 2))), r"steering\[0, 0, 0\] must have"),
        (lambda: on_gains(steering=np.full((2, 3, 1), np.nan)), "must have the size 1"),
        (lambda: on_gains(2, steering=np.ones((2, 3))), "steering must be complex"),
        (lambda: small(13), "rician must be sere.Rician"),
        (lambda: small(sere.Rician(spacing=1), correlation=sere.LocalScattering()), "spacings"),
        (lambda: sere.Network.random(1, 2, 10**5, rician=sere.Rician()), "at most 134,217,728"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
