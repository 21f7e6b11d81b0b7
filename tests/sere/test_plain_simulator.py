"""The plain simulator is the specification: every tuned sampler must give its numbers."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from benchmarks import survey
from sere._model.model import Model
from sere._model.precision import general_dtype
from sere._model.request import resolve
from sere._model.support import Support
from sere._monte_carlo import groups, moments
from sere._monte_carlo.plain import PlainSampler
from sere._monte_carlo.samples import Samples, batches
from sere._monte_carlo.tuned import sampler
from sere._monte_carlo.tuned.by_lanes import ByLanes

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
SETTINGS = range(48)
"""Any seeds will do. They cover both links, both kinds of processing, and the paper's model."""


class Nothing(Support):
    def lacks(self, features):
        return "anything"


@pytest.fixture
def switch_off(monkeypatch):
    """The tuned `stages`, or the use of independent `stations`; and the paper's sampler."""

    def switch(*what):
        if "stages" in what:
            monkeypatch.setattr(sampler, "SUPPORT", Nothing({}))
        if "stations" in what:
            monkeypatch.setattr(
                "sere._monte_carlo.long_term.averages_for",
                lambda request, *_: moments.DependentBeams(request),
            )
        monkeypatch.setattr("sere._model.request.THE_PAPERS_MODEL", Nothing({}))

    return switch


def relative(found, expected, axis):
    return np.abs(found - expected) / np.abs(expected).max(axis, keepdims=True).clip(1e-300)


def request_of(net, model):
    return resolve(net, Model(**{k: v for k, v in model.items() if k != "subnetwork"}))


def drawn(draw, samples):
    return Samples.joined([draw(batch) for batch in batches(samples, draw.batch)])


def assert_same_samples(found, expected, tolerance):
    for name, values in vars(expected).items():
        if values is None:
            assert getattr(found, name) is None
        else:
            assert relative(getattr(found, name), values, -1).max(initial=0) < tolerance, name


FORMS = {"lanes": (2**30, 0), "blas": (0, 10**9), "blas in batches": (0, 0)}


def choose(form, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_CHANNELS_IN_LANES", FORMS[form][0])
    monkeypatch.setattr(sampler, "_WIDEST_IN_LANES", FORMS[form][0])
    monkeypatch.setattr(sampler, "_FEWEST_FOR_BATCHES", FORMS[form][1])


def mixed(estimates):
    return estimates + 0.5 * np.roll(estimates, 1, axis=1)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", SETTINGS)
def test_tuned_samples_are_the_plain_ones(seed, is_wide, monkeypatch):
    """Single precision allows a conditioning of 1,000, and its draws differ by 3e-7."""
    net, model = survey.setting(seed, is_wide)
    request, samples = request_of(net, model), range(31, 33)
    expected = drawn(PlainSampler(request.system, seed), samples)
    for form in FORMS:
        choose(form, monkeypatch)
        for dtype, tolerance in ((np.float64, 1e-6), (general_dtype(net, request.model), 2e-3)):
            tuned = sampler.TunedSampler(request.system, seed, dtype)
            assert_same_samples(drawn(tuned, samples), expected, tolerance)


def uneven(**channel):
    rng = np.random.default_rng(0)
    users, stations = rng.uniform(0, 300, (5, 2)), rng.uniform(0, 300, (35, 2))
    return sere.Network.from_positions(users, stations, antennas=[3, 1, 2, 3, 2] * 7, **channel)


def as_own_channels(net, kind=complex):
    channels = sere.channels(net, 40)[1] * 1e-6
    return sere.Network.from_channels(channels.astype(kind), net.antennas)


CHANNELS = {
    "rayleigh": uneven,
    "rician": lambda: uneven(rician=sere.Rician(5), correlation=sere.LocalScattering()),
    "large": lambda: sere.Network.random(
        users=5, stations=3, antennas=26, side_m=300, correlation=sere.LocalScattering()
    ),
    "own": lambda: as_own_channels(uneven(rician=sere.Rician(5, phase="fixed"))),
    "own, single": lambda: as_own_channels(uneven(), np.complex64),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize(
    "model",
    [
        {"link": "uplink", "precoder": "mmse"},
        {"link": "uplink", "precoder": "zf", "uplink_power_w": [0.1, 0.2, 0.3, 0.01, 1]},
        {"link": "uplink", "precoder": mixed, "pilots": 2, "allocation": [0.1, 0, 0.1, 0.02, 0.1]},
        {"precoder": mixed, "processing": "local", "serving": 3},
        {"precoder": "p_mmse", "serving": "dcc", "pilots": sere.Pilots(2, estimator="ls")},
    ],
)
def test_each_stage_takes_an_array(model, channel, form, monkeypatch):
    choose(form, monkeypatch)
    system, samples = request_of(CHANNELS[channel](), model).system, range(29, 40)
    plain, tuned = PlainSampler(system, 3), sampler.TunedSampler(system, 3, np.float64)
    # Rounding decides the last columns of a large, nearly singular correlation's factor.
    tolerance = 1e-4 if channel == "large" else 1e-6
    assert_same_samples(drawn(tuned, samples), drawn(plain, samples), tolerance)
    both = (one.estimates_and_channels(samples) for one in (tuned, plain))
    for found, expected in zip(*both, strict=True):
        assert relative(found, expected, -1).max() < tolerance


@pytest.mark.parametrize("form", FORMS)
def test_a_transmitter_that_no_precision_can_solve_goes_to_the_plain_stage(form, monkeypatch):
    choose(form, monkeypatch)
    gains = np.array([[1e11, 1e-3, 0], [1e11, 1e-3, 0], [0, 1, 2]])
    model = {"precoder": "rzf", "serving": 2, "regularizer": 1.0, "noise_w": 1.0}
    system = request_of(sere.Network.from_gains(gains, antennas=[1, 3, 2]), model).system
    tuned = sampler.TunedSampler(system, 0, np.float32)
    assert_same_samples(
        drawn(tuned, range(3, 6)), drawn(PlainSampler(system, 0), range(3, 6)), 1e-5
    )
    assert "_plain" in vars(tuned)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weak", [1, 1e-6, 1e-14])
def test_the_inverse_alone_rates_a_weak_user_too(weak, form, monkeypatch, switch_off):
    choose(form, monkeypatch)
    net = sere.Network.from_gains(np.array([[1e-9], [1e-10], [1e-12 * weak]]) * np.ones(12))
    tuned = sere.simulate(net, 40, link="uplink", precoder="mmse")
    switch_off("stages")
    assert_allclose(tuned.rate, sere.simulate(net, 40, link="uplink", precoder="mmse").rate, 1e-4)


@pytest.mark.parametrize("form", ["lanes", "blas"])
@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
def test_a_weak_user_on_a_strong_ones_pilot_keeps_the_precision(form, bound, monkeypatch):
    """Its direction is what is left of two parallel estimates, and no pivot shows that."""
    choose(form, monkeypatch)
    gains = np.array([[1e6, 1e-3], [1e-3, 1e-3], [3e1, 1e-3]])
    net = sere.Network.from_gains(gains, antennas=8)
    pilots = sere.Pilots(2, power_w=1e3, assignment=[0, 1, 0])
    model = {"processing": "local", "pilots": pilots, "noise_w": 1.0, "bound": bound}
    auto, double = (
        sere.simulate(net, 64, precision=one, **model).rate for one in ("auto", "double")
    )
    assert_allclose(auto, double, atol=1e-4 * double.mean())


def assert_same_results(tuned, plain, allowed):
    for name in ("rate", "sample_rate"):
        assert_allclose(
            getattr(tuned, name), getattr(plain, name), atol=allowed * plain.rate.mean()
        )
    assert_allclose(tuned.user_power_w, plain.user_power_w, atol=1e-3 * plain.user_power_w.max())


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", SETTINGS)
def test_tuned_rates_are_the_plain_ones(seed, is_wide, switch_off):
    net, model = survey.setting(seed, is_wide)
    # Each group of samples takes a search of its own, which is slow, and so has few groups here.
    samples = 3 if request_of(net, model).model.optimizes else 20
    tuned = sere.simulate(net, samples, seed, **model)
    switch_off("stages")
    plain = sere.simulate(net, samples, seed, **model)
    searches = model.get("processing") == "local" or str(model.get("allocation")) == "sum_rate"
    allowed = 1e-3 if searches else 1e-4
    assert_same_results(tuned, plain, allowed)
    assert_allclose(tuned.stderr, plain.stderr, atol=allowed * plain.rate.mean())


@pytest.mark.parametrize(
    "model",
    [
        {"link": "uplink", "allocation": "max_min", "bound": "estimated"},
        {"link": "uplink", "precoder": "mr", "allocation": "fractional"},
        {"allocation": "fractional", "serving": 4, "bound": "hardening"},
    ],
)
def test_central_beams_need_no_second_pass(model, switch_off):
    net, model = uneven(rician=sere.Rician(5)), {"pilots": 2, "precoder": "p_mmse"} | model
    tuned = sere.simulate(net, 16, **model)
    switch_off("stages", "stations")
    assert_same_results(tuned, sere.simulate(net, 16, **model), 1e-4)


@pytest.mark.parametrize("bound", ["hardening", "ergodic"])
@pytest.mark.parametrize("more", [{}, {"lsfd": "partial", "serving": 2}])
def test_sums_over_the_interferers_give_what_a_second_pass_does(bound, more, monkeypatch):
    net = as_own_channels(uneven(rician=sere.Rician(5, phase="fixed")))
    net = net.recluster(2, lambda net, M, seed: (np.arange(5) % 2, np.arange(35) % 2))
    model = {"link": "uplink", "processing": "local", "pilots": 3, "serving": 9, "bound": bound}
    model |= {"allocation": [0.1, 0, 0.1, 0.02, 0.1], "precision": "double"} | more
    in_one = sere.simulate(net, **model)
    passes = []
    second = moments.DependentBeams._second_pass
    monkeypatch.setattr(
        moments.DependentBeams, "_second_pass", lambda *a: passes.append(1) or second(*a)
    )
    sere.simulate(net, **model)
    assert not passes
    monkeypatch.setattr(moments, "_classes_under_fixed_powers", lambda _: (np.array([10**9]), 0))
    monkeypatch.setattr(sampler, "SUPPORT", Nothing({}))
    in_two = sere.simulate(net, **model)
    assert passes
    assert in_two.inter_w.any()
    for name in ("rate", "stderr", "bias", "signal_w", "intra_w", "inter_w"):
        expected = getattr(in_two, name)
        assert_allclose(getattr(in_one, name), expected, atol=1e-7 * abs(expected).max(), rtol=1e-7)


def test_kept_samples_change_no_bit(monkeypatch):
    model = {"link": "uplink", "processing": "local", "pilots": 2, "serving": 4}
    kept = sere.simulate(uneven(), 70, **model)
    monkeypatch.setattr(groups, "MOST_KEPT_BYTES", 0)
    assert (sere.simulate(uneven(), 70, **model).rate == kept.rate).all()


def test_those_settings_reach_every_kind_of_model():
    reached, wide = set(), set()
    for seed in SETTINGS:
        request = request_of(*survey.setting(seed))
        in_lanes = isinstance(sampler.TunedSampler(request.system, 0, np.float64).stages, ByLanes)
        reached |= {"papers" if request.is_the_papers else "lanes" if in_lanes else "blas"}
        reached |= {(request.model.link, request.model.processing), *request.channel}
        reached |= {request.model.bound}
        request = request_of(*survey.setting(seed, is_wide=True))
        if "fading" in request.channel:
            wide |= {request.channel.get("rician_phase", request.channel["fading"])}
            wide |= {request.model.pilots and request.model.pilots.estimator}
    assert len(reached) == 3 + 4 + 1 + 3
    assert wide == {"Rician", "fixed", "your own channels", None, "mmse", "lmmse", "ls"}


@pytest.mark.parametrize(
    "model",
    [
        {"link": "uplink", "lsfd": "partial", "serving": 3},
        {"link": "uplink", "bound": "hardening", "allocation": "max_min"},
        {"bound": "hardening", "allocation": "fractional"},
        {"bound": "hardening", "allocation": "max_min", "serving": 3},
    ],
)
@pytest.mark.parametrize("rician", [None, sere.Rician(5), sere.Rician(5, phase="fixed")])
def test_moments_by_station_tend_to_the_plain_ones(model, rician, switch_off):
    net = sere.Network.random(1, 6, 4, antennas=4, side_m=400, rician=rician)
    model = model | {"processing": "local", "precoder": "p_mmse", "pilots": sere.Pilots(2)}
    tuned = sere.simulate(net, 3000, **model)
    switch_off("stations")
    ours = sere.simulate(net, 3000, **model)
    assert (ours.rate != tuned.rate).all()
    assert (np.abs(ours.rate - tuned.rate) < 2 * ours.stderr).all()


def test_it_finds_heavy_tails_too(switch_off):
    loss = {"side_m": 1000, "pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4}
    model = {"precoder": "p_mmse", "processing": "local", "serving": "dcc", "noise_dbm": -94}
    switch_off("stages", "stations")
    for antennas in (1, 4):
        net = sere.Network.random(1, 10, 20, antennas=antennas, **loss)
        got = sere.simulate(net, 100, pilots=sere.Pilots(5), bound="hardening", **model)
        assert got.heavy_tails == (antennas == 1)


@pytest.mark.parametrize("model", [{}, {"link": "uplink", "processing": "local"}])
def test_its_memory_does_not_grow_with_the_samples(model, switch_off, monkeypatch):
    monkeypatch.setattr(groups, "MOST_KEPT_BYTES", 2**20)
    switch_off("stages", "stations")
    simulate, peaks = partial(sere.simulate, sere.Network.random(1, 4, 6), **model), []
    for samples in (1, 800, 1600):
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore"):
            simulate(samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 500 * 800  # a sample's channels alone are 2,304 bytes


def test_second_moments_past_their_limit_are_refused(switch_off):
    switch_off("stages", "stations")
    with pytest.raises(ValueError, match="at most 16,777,216 numbers.*let fewer stations serve"):
        sere.simulate(sere.Network.random(1, 100, 10), link="uplink", processing="local")


def in_sight_of_three_stations():
    rng = np.random.default_rng(0)
    steady = np.exp(2j * np.pi * rng.random((5, 84)))
    return sere.Network.from_channels(
        steady + 0.02 * rng.standard_normal((40, 5, 168)).view(complex), 28
    )


def alike_users():
    h = np.random.default_rng(0).standard_normal((40, 12, 50)).view(complex)
    return sere.Network.from_channels(h[:, :1] + 0.03 * h, 25)


NARROW = {"correlation": sere.LocalScattering(azimuth_deg=1)}
DELICATE = [
    (in_sight_of_three_stations, {"processing": "local", "precoder": "zf", "noise_w": 1e-6}),
    (
        alike_users,
        {"precoder": "zf", "noise_w": 1e-2, "pilots": sere.Pilots(12, 1e6, estimator="ls")},
    ),
    (alike_users, {"noise_w": 1e-6}),
    (
        partial(sere.Network.random, users=110, stations=60, antennas=4, side_m=30, subnetworks=2),
        {"precoder": "mmse", "noise_dbm": -110},
    ),
    (
        partial(sere.Network.random, users=8, stations=2, antennas=32, side_m=30, **NARROW),
        {"link": "uplink", "noise_dbm": -115, "pilots": sere.Pilots(8, estimator="ls")},
    ),
]


@pytest.mark.parametrize(("network", "model"), DELICATE)
def test_single_precision_keeps_its_promise_in_delicate_networks(network, model):
    model = model | {"bound": "hardening", "allocation": "equal"}
    auto, double = (
        sere.simulate(network(), 16, precision=one, **model).rate for one in ("auto", "double")
    )
    assert_allclose(auto, double, atol=1e-4 * double.mean())
