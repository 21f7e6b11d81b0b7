"""What it takes to extend the physics: a keyword, a fading, a channel estimator or a method."""

import re
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from sere._internal import METHODS, Case, CombinationError, Model
from sere._keywords import keyword, number
from sere._model import channel_estimation
from sere._monte_carlo import moments
from sere._monte_carlo.clustered import sampling
from sere._monte_carlo.tuned import sampler
from sere._network.parts import with_fading
from sere._propagation.fading import Fading

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
ARCHITECTURE = Path(__file__).parents[2] / "docs" / "architecture.md"
MR = {"link": "uplink", "precoder": "mr", "bound": "hardening", "noise_w": 1.0}
FAST_PATHS = {
    "the paper's sampler": (sampling, "SubnetworkSampler"),
    "the general sampler": (sampler, "TunedSampler"),
    "independent beams": (moments, "IndependentBeams"),
}


@pytest.fixture
def taken(monkeypatch):
    """The fast paths that have run."""
    found = set()
    for path, (module, name) in FAST_PATHS.items():
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, p=path, real=real, **k: found.add(p) or real(*a, **k)
        )
    return found


@dataclass(frozen=True, eq=False)
class Extended(Model):
    made_up: float = keyword(0.0, "a keyword that no fast path has heard of.", number(0, 1))


def test_a_keyword_at_its_default_is_no_feature():
    assert not Model(power_w=1, uplink_power_w=float("0.1"), link="Downlink").features
    assert set(Model(power_w=[1], uplink_power_w=0.2).features) == {"power_w", "uplink_power_w"}


def test_no_fast_path_takes_a_made_up_keyword(taken):
    net, pilots = sere.Network.random(2, 4, 12), sere.Pilots(3)
    own = {"pilots": pilots, "precoder": lambda net, estimates, rng: estimates}
    models = [{}, {"pilots": pilots}, {"link": "uplink", "processing": "local"}, own]
    for made_up in (0.5, 0.0):
        for model in models:
            case = Case.of(net, Extended(**model, made_up=made_up))
            got = {name: one.rate([case], range(4), 0)[0] for name, one in METHODS.items()}
            assert (got.pop("monte_carlo").result.rate > 0).all()
            assert (auto := got.pop("auto").result).rate.all()
            assert auto.source == "simulation" or not made_up
            if made_up and model is not own:
                assert all(isinstance(error, CombinationError) for error in got.values())
                assert "sere_corrected does not apply to made_up=0.5" in str(got["sere_corrected"])
            elif model is not own:
                assert (got["sere"].result.rate > 0).all()
        assert taken == (set() if made_up else set(FAST_PATHS))


@pytest.fixture(scope="module")
def recipe():
    """What the page's example of a fading defines."""
    (block,) = re.findall(r"```python\n(.*?)```", ARCHITECTURE.read_text(), re.S)
    exec(block, names := {})
    return names


def test_the_recipe_for_a_fading_gives_its_closed_form(recipe, taken):
    """With |g| = 1 a user's own gain does not vary, and MR's hardening SINR is simple."""
    gains = np.random.default_rng(0).uniform(1, 9, (3, 5))
    net = with_fading(sere.Network.from_gains(gains, antennas=2), recipe["RandomPhase"]())
    got = sere.simulate(net, 4000, uplink_power_w=1, **MR)
    cross, energy = 2 * gains @ gains.T, 2 * gains.sum(axis=1)
    sinr = energy**2 / (cross.sum(axis=1) - cross.diagonal() + energy)
    assert_allclose(got.rate, np.log2(1 + sinr), atol=4 * got.stderr.max())
    assert got.stderr.max() < 0.02
    assert_allclose(np.abs(sere.channels(net, noise_w=1.0)[1][0]) ** 2, gains.repeat(2, axis=1))
    for refused in (
        partial(sere.estimate, method="sere"),
        partial(sere.moments, method="sere"),
        sere.optimize,
    ):
        with pytest.raises(ValueError, match="fading=RandomPhase"):
            refused(net)
    with pytest.raises(ValueError, match="MMSE estimates of Gaussian channels"):
        sere.simulate(net, link="uplink", bound="estimated", pilots=sere.Pilots(2))
    assert sere.simulate(net.recluster(2, "spectral"), 2).rate.all()
    assert taken == {"the general sampler", "independent beams"}  # its array is their first stage


class FixedPart(Fading):
    """Half of each channel's power is a constant."""

    def draw(self, draws):
        return (1 + draws.normals(stream=1)) / np.sqrt(2)

    def mean(self, antennas):
        return np.full((antennas.K, antennas.count), 0.5**0.5)

    def covariance(self, antennas):
        return antennas.correlation() / 2


@pytest.mark.parametrize("processing", ["central", "local"])
def test_means_at_other_users_count(processing):
    gains = np.random.default_rng(0).uniform(1, 9, (3, 5))
    net = with_fading(sere.Network.from_gains(gains), FixedPart())
    more = {"lsfd": "none"} if processing == "local" else {}
    got = sere.simulate(net, 8000, uplink_power_w=1, processing=processing, **MR, **more)
    # Both channels of a product have the mean √(θ/2) and the variance θ/2.
    cross = (np.sqrt(gains) @ np.sqrt(gains).T / 2) ** 2 + 0.75 * gains @ gains.T
    np.fill_diagonal(cross, 0.75 * (gains**2).sum(axis=1))
    sinr = gains.sum(axis=1) ** 2 / (cross.sum(axis=1) + gains.sum(axis=1))
    assert_allclose(got.rate, np.log2(1 + sinr), atol=4 * got.stderr.max())


def test_an_mmse_estimate_about_a_mean_is_orthogonal_to_its_error():
    net = with_fading(sere.Network.from_gains([[4.0, 1], [2, 3], [1, 5]]), FixedPart())
    known, true = sere.channels(net, 20_000, pilots=sere.Pilots(2, power_w=0.5), noise_w=1.0)
    assert np.abs((true - known).mean(axis=0)).max() < 0.03
    assert np.abs(((true - known) * known.conj()).mean(axis=0)).max() < 0.05
    assert (np.abs(true - known) ** 2).mean(axis=0).min() > 0.2


def test_a_channel_estimator_is_a_function_and_a_line(monkeypatch, taken):
    def halved(phase, A, C):
        channel_estimation.least_squares(phase, A, C)
        A /= 2

    estimator = channel_estimation.LinearEstimator(halved)
    monkeypatch.setitem(channel_estimation.CHANNEL_ESTIMATORS, "halved", estimator)
    net, pilots = (
        sere.Network.from_gains([[3.0, 1.0]], antennas=4),
        sere.Pilots(1, 0.5, estimator="halved"),
    )
    got = sere.simulate(net, 8000, uplink_power_w=1, pilots=pilots, **MR)
    gains, received = np.repeat([3, 1], 4), np.repeat([5, 3], 4)
    sinr = gains.sum() ** 2 / (gains @ received + received.sum())
    assert_allclose(got.rate, 0.995 * np.log2(1 + sinr), atol=4 * got.mean_stderr)
    assert "the general sampler" in taken
    with pytest.raises(ValueError, match="sere does not apply to pilots.estimator=halved"):
        sere.estimate(net, "sere", pilots=pilots)


A_METHOD = """
import dataclasses, sys
import sere
from sere._methods import METHODS, estimators, method

class Halved(method.Method):
    name, label = "halved", "Half of SERE"
    support = method.Support({"noise_w": None, "power_w": None})

    def rating(self, case, samples, seed, threads):
        got = estimators.SERE.rating(case, samples, seed, threads)
        return got._replace(result=dataclasses.replace(got.result, rate=got.result.rate / 2))

METHODS["halved"] = Halved()

import pipeline
from pipeline._cli import main
grid = ["cluster=serial", "output=out", "M=2", "beta=3", "K=20", "sweep.realizations=2"]
grid.append("sweep.precoder=[rzf,zf]")
main(["plan", *grid, "methods=halved"])
ds = pipeline.run([*grid, "methods=[sere,halved,monte_carlo]", "sweep.fading_samples=2"])
rate = ds.rate.sel(precoder="rzf")
assert (rate.sel(estimator="halved") == rate.sel(estimator="sere") / 2).all()
assert (ds.status.sel(estimator="halved", precoder="zf") == 2).all()
net = sere.Network.random(2, 3, 20)
assert (sere.estimate(net, "halved").rate == sere.estimate(net, "sere").rate / 2).all()
sys.exit(main(["status", "out"]) or main(["report", "out"]))
"""


@pytest.mark.slow
def test_a_method_is_a_class_and_a_line(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", A_METHOD], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "halved does not apply to precoder=zf" in done.stdout
