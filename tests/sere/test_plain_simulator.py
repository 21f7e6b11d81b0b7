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
from sere._monte_carlo import plain
from sere._monte_carlo.general import by_station, sampler
from sere._monte_carlo.samples import batches

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
SETTINGS = range(48)
"""Any seeds will do. They cover both links, both kinds of processing, and the paper's model."""


class Nothing(Support):
    def lacks(self, features):
        return "anything"


@pytest.fixture
def switch_off(monkeypatch):
    def switch(*modules):
        for module in modules:
            monkeypatch.setattr(module, "SUPPORT", Nothing({}))
        monkeypatch.setattr("sere._model.request.THE_PAPERS_MODEL", Nothing({}))

    return switch


def relative(found, expected, axis):
    return np.abs(found - expected) / np.abs(expected).max(axis, keepdims=True).clip(1e-300)


def tuned_setting(seed, is_wide):
    net, model = survey.setting(seed, is_wide)
    return tuned_setting(seed + 1000, is_wide) if net.users_m is None else (net, model)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", SETTINGS)
def test_tuned_samples_are_the_plain_ones(seed, is_wide):
    """Single precision allows a conditioning of 1,000, and SIMD draws differ by 3e-7."""
    net, model = tuned_setting(seed, is_wide)
    request = resolve(net, Model(**{k: v for k, v in model.items() if k != "subnetwork"}))
    system, by_estimates = request.system, model.get("bound") == "estimated"
    ours, samples = plain.PlainSampler(system, seed), range(30, 35)
    parts = [ours(batch, by_estimates) for batch in batches(samples, ours.batch)]
    in_double, as_chosen = (
        sampler.TunedSampler(system, seed, dtype)
        for dtype in (np.float64, general_dtype(net, request.model))
    )
    for draw, tolerance in ((in_double, 1e-5), (as_chosen, 2e-3), (as_chosen.block, 2e-3)):
        for found, expected in zip(draw(samples, by_estimates), zip(*parts), strict=True):  # noqa: B905
            if expected[0] is None:
                assert found is None
            else:
                assert relative(found, np.concatenate(expected), -1).max(initial=0) < tolerance


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", SETTINGS)
def test_tuned_rates_are_the_plain_ones(seed, is_wide, switch_off):
    net, model = tuned_setting(seed, is_wide)
    tuned = sere.simulate(net, 20, seed, **model)
    # Independent stations' moments leave out means that are 0, and so are other sample means.
    is_by_station = resolve(net, Model(**{k: model[k] for k in model.keys() - {"subnetwork"}}))
    switch_off(sampler, *([] if is_by_station.system.has_local_beams else [by_station]))
    ours = sere.simulate(net, 20, seed, **model)
    searches = model.get("processing") == "local" or str(model.get("allocation")) == "sum_rate"
    allowed = (1e-3 if searches else 1e-4) * ours.rate.mean()
    for name in ("rate", "stderr", "sample_rate"):
        assert_allclose(getattr(tuned, name), getattr(ours, name), atol=allowed)
    assert_allclose(tuned.user_power_w, ours.user_power_w, atol=1e-3 * ours.user_power_w.max())


def test_those_settings_reach_every_sampler():
    reached = set()
    for seed in SETTINGS:
        net, model = survey.setting(seed)
        model.pop("subnetwork")
        request = resolve(net, Model(**model))
        simd = sampler.TunedSampler(request.system, 0, np.float64)._uses_simd
        reached |= {"papers" if request.is_the_papers else "simd" if simd else "blas"}
        reached |= {(request.model.link, request.model.processing), *request.channel}
        reached |= {request.model.bound}
    assert len(reached) == 3 + 4 + 1 + 3


def test_the_wide_ones_reach_both_general_samplers_with_every_estimator():
    reached = set()
    for seed in SETTINGS:
        net, model = tuned_setting(seed, is_wide=True)
        model.pop("subnetwork")
        request = resolve(net, Model(**model))
        if "fading" in request.channel:
            simd = sampler.TunedSampler(request.system, 0, np.float64)._uses_simd
            reached |= {simd, request.channel.get("rician_phase", "random")}
            reached |= {request.model.pilots and request.model.pilots.estimator}
    assert reached == {True, False, "random", "fixed", None, "mmse", "lmmse", "ls"}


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
    switch_off(by_station)
    ours = sere.simulate(net, 3000, **model)
    assert (ours.rate != tuned.rate).all()
    assert (np.abs(ours.rate - tuned.rate) < 2 * ours.stderr).all()


def test_it_finds_heavy_tails_too(switch_off):
    loss = {"side_m": 1000, "pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4}
    model = {"precoder": "p_mmse", "processing": "local", "serving": "dcc", "noise_dbm": -94}
    switch_off(sampler, by_station)
    for antennas in (1, 4):
        net = sere.Network.random(1, 10, 20, antennas=antennas, **loss)
        got = sere.simulate(net, 100, pilots=sere.Pilots(5), bound="hardening", **model)
        assert got.heavy_tails == (antennas == 1)


@pytest.mark.parametrize("model", [{}, {"link": "uplink", "processing": "local"}])
def test_its_memory_does_not_grow_with_the_samples(model, switch_off):
    switch_off(sampler, by_station)
    simulate, peaks = partial(sere.simulate, sere.Network.random(1, 4, 6), **model), []
    for samples in (1, 3200, 6400):
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore"):
            simulate(samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 500 * 3200  # a sample's channels alone are 2,304 bytes


def test_second_moments_past_their_limit_are_refused(switch_off):
    switch_off(sampler, by_station)
    with pytest.raises(ValueError, match="at most 16,777,216 numbers.*let fewer stations serve"):
        sere.simulate(sere.Network.random(1, 100, 10), link="uplink", processing="local")
