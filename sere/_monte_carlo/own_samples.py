"""Samples that the user's own channels or precoder decide, and the errors that they then have.

Our own fading is independent from sample to sample, and its statistics are known. The user's
samples may resemble their neighbours, and a channel estimator has to learn from them.
"""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from sere import _checks
from sere._model.request import RateRequest
from sere._monte_carlo.groups import Jackknifed
from sere._monte_carlo.own_precoder import OwnPrecoder
from sere._monte_carlo.samplers import sampler_for
from sere._network.parts import fading_of, with_fading
from sere._own import OwnFunction
from sere._propagation.own_channels import OwnChannels
from sere._results import Simulation
from sere._types import Vector

_RUNS = 16
# Rating so many samples twice adds a sixteenth to the variance, or more past 16 antennas a station.
_SAMPLES_PER_ANTENNA, _SAMPLES_OF_LEARNING = 16, (64, 256)
_IS_RANDOM: WeakKeyDictionary[RateRequest, bool] = WeakKeyDictionary()


def has_a_random_precoder(request: RateRequest) -> bool:
    if not isinstance(request.model.precoder, OwnFunction):
        return False
    if request not in _IS_RANDOM:
        precoder = OwnPrecoder(request.model.precoder, request.system, seed=0)
        estimates = sampler_for(request, seed=0).estimates_and_channels(range(1))[0]
        _IS_RANDOM[request] = precoder.is_random(estimates)
    return _IS_RANDOM[request]


def is_certain(request: RateRequest) -> bool:
    """Whether one sample gives the exact rates: the channel never changes, and is known."""
    pilots = request.model.pilots
    is_known = pilots is None or pilots.estimator == "mmse"
    return fading_of(request.net).is_constant and is_known and not has_a_random_precoder(request)


def is_the_whole_band(request: RateRequest, samples: int) -> bool:
    """Whether so many samples are all subcarriers, and nothing else is random."""
    fading = fading_of(request.net)
    is_whole = isinstance(fading, OwnChannels) and fading.is_one_band and samples == fading.samples
    return is_whole and request.model.pilots is None and not has_a_random_precoder(request)


def has_own_randomness(request: RateRequest) -> bool:
    """Whether the samples follow a law of the user's, of which we know nothing."""
    fading = fading_of(request.net)
    has_own_fading = isinstance(fading, OwnChannels) and not fading.is_constant
    return has_own_fading or has_a_random_precoder(request)


def count_of_samples(request: RateRequest, samples: int | None, default: int) -> int:
    """From a public argument. By default an array of channels gives all of its own."""
    held = request.samples_held
    if samples is None:
        return 1 if is_certain(request) else held or default
    samples = _checks.whole("samples", samples, 1, _checks.MAX_SAMPLES)
    if held and samples > held:
        raise ValueError(f"samples={samples:,} is more than the {held:,} that your channels have")
    return samples


def allowing_for_neighbours(request: RateRequest, drawn: Jackknifed) -> Jackknifed:
    """With errors that hold although near samples are alike, as subcarriers are.

    They come from the spread between runs of consecutive samples. Where an array's runs still
    resemble each other, its `likeness` says by how much that spread falls short.
    """
    result, runs = drawn.result, drawn.freedom + 1
    if is_the_whole_band(request, result.samples):
        none = np.zeros(len(result.users))
        exact = replace(result, stderr=none, mean_stderr=0.0, bias=none, heavy_tails=False)
        return drawn._replace(result=exact, tail_shift=0.0)
    if result.samples < 2 or not len(result.users) or not has_own_randomness(request):
        return drawn
    if request.model.averages_samples:  # its errors so far take each sample for a run
        runs = min(_RUNS, result.samples)
        result = _by_runs(result, runs)
    fading = fading_of(request.net)
    likeness = fading.likeness if isinstance(fading, OwnChannels) else np.zeros(0)
    of_all, of_a_run = (_variance_of_a_mean(likeness, result.samples / n) for n in (1, runs))
    shortfall = np.clip(of_all * (runs - 1) / max(of_a_run - of_all, 1e-12), 1, result.samples)
    result = replace(
        result,
        stderr=result.stderr * np.sqrt(shortfall),
        mean_stderr=result.mean_stderr * float(np.sqrt(shortfall)),
        bias=result.bias * shortfall,
    )
    independent_samples = max(round(1 / of_all), 2)
    return drawn._replace(result=result, freedom=min(runs, independent_samples) - 1)


def _by_runs(result: Simulation, runs: int) -> Simulation:
    means = [run.mean() for run in np.array_split(result.sample_rate, runs)]
    mean_stderr = float(np.std(means, ddof=1) / np.sqrt(runs))
    widening = max(mean_stderr / result.mean_stderr, 1) if result.mean_stderr else 1
    return replace(result, mean_stderr=mean_stderr, stderr=result.stderr * widening)


def _variance_of_a_mean(likeness: Vector, samples: float) -> float:
    """Of so many consecutive samples, each of variance 1."""
    lag = np.arange(1, len(likeness) + 1)
    return float(1 + 2 * np.maximum(1 - lag / samples, 0) @ likeness) / samples


def bias_of_learning(
    request: RateRequest, samples: int, rates_of: Callable[[RateRequest, int], Vector]
) -> Vector | float:
    """How far each rate lies above that of an estimator which knows the true statistics.

    Learning from the rated samples of an array flatters the estimator, and learning from others
    of a function costs it something. Either bias doubles with half as many samples to learn from.
    So it is the change that halving makes, on samples that belong to that half.
    """
    fading = fading_of(request.net)
    learns = isinstance(fading, OwnChannels) and request.model.estimates_by_statistics
    if not learns or fading.is_constant:
        return 0.0
    assert isinstance(fading, OwnChannels)
    enough = int(np.clip(_SAMPLES_PER_ANTENNA * request.net.antennas.max(), *_SAMPLES_OF_LEARNING))
    samples = min(samples, enough, (fading.samples or 2 * samples) // 2)
    whole = replace(request, is_preliminary=True, keeps_sinr=False, wants_moments=False)
    halved = replace(whole, net=with_fading(request.net, fading.half_learned))
    with_all = rates_of(whole, samples)  # first, while its set-up is still kept
    return rates_of(halved, samples) - with_all
