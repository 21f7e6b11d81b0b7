"""Simulation of the model. `plain` specifies it, and `clustered` and `general` make it fast."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from sere import _checks
from sere._deferred import Deferred
from sere._doubts import WarningCode
from sere._errors import AccuracyWarning, CombinationError, ConvergenceWarning, SizeError, warn
from sere._model.model import Keywords, Model, takes_model
from sere._model.moments import Moments
from sere._model.request import RateRequest, resolve
from sere._monte_carlo import own_samples
from sere._monte_carlo.joint import sample_jointly
from sere._monte_carlo.long_term import LongTerm
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.samples import Jackknifed
from sere._monte_carlo.sampling import sample
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._progress import Bar, Count
from sere._results import Simulation, sent_of
from sere._types import Vector

MAX_SINRS = 2**27
_DEFAULT_SAMPLES = 100
_DEFAULT_CAP = 10_000
_PILOT_SAMPLES = 30  # fewer would often stop on a standard error that is small by chance


@takes_model
def simulate(
    net: Network,
    samples: int | None = None,
    seed: int = 0,
    *,
    rtol: float | None = None,
    subnetwork: int | None = None,
    threads: int = 1,
    progress: bool = False,
    keep_sinr: bool = False,
    **model: Unpack[Keywords],
) -> Simulation:
    """Rates as means over fading samples. `subnetwork` and `threads` are `estimate`'s.

    Args:
        samples: how many fading samples (100), or with `rtol` the most to draw (10,000). An array
            of your own channels gives all of its samples by default.
        seed: a sample's fading depends only on this, its number, the user and the antenna.
        rtol: stop once the mean rate's standard error and its bias together are at most this
            share of it. Reaching the cap first gives a `ConvergenceWarning`.
        progress: show a progress bar, in a notebook or on a terminal.
        keep_sinr: keep each user's SINR in each sample as `sinr`, as for the chance of an outage.

    Warns:
        AccuracyWarning: the mean rate's `bias` outweighs its standard error, or it has
            `heavy_tails`.
        PowerLimitWarning: the watts given as `allocation` pass a limit, or those of your precoder
            under `normalization="none"`.
    """
    request = resolve(net, Model.of_call(model), subnetwork)
    request.warn_of_inputs()
    seed = _checks.seed(seed)
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if rtol is not None:
        rtol = _checks.number("rtol", rtol, 1e-9, 1)
    cap = own_samples.count_of_samples(
        request, samples, _DEFAULT_SAMPLES if rtol is None else _DEFAULT_CAP
    )

    means = RunningMeans.empty(len(request.users))
    if keep_sinr:
        _require_sinrs(request, cap)
        request.keeps_sinr, means.user_rates = True, []
    goal = cap if rtol is None else min(cap, _PILOT_SAMPLES)
    result = _up_to(request, goal, seed, threads, means, progress)
    while rtol is not None and len(request.users) and (needed := _needed(result, rtol)) > goal:
        if goal == cap:
            if (error := result.mean_stderr + abs(result.bias.mean())) <= rtol * result.rate.mean():
                break
            what = "standard error" + (" plus the bias" if result.bias.any() else "")
            message = f"after {cap:,} samples the {what} is {error:.2g}, over rtol={rtol:g}"
            warn(message, ConvergenceWarning)
            break
        goal = int(min(cap, max(goal + 10, min(needed, 4 * goal))))
        result = _up_to(request, goal, seed, threads, means, progress)
    if doubt := doubt_of(result):
        message, share = doubt.text, result.bias.mean() / result.rate.mean()
        if doubt == WarningCode.BIASED and np.isfinite(share):
            message += f" (it is {share:+.1%} of the mean rate)"
        warn(message, AccuracyWarning)
    if request.model.may_pass_limits:
        request.warn_over_limits(sent_of(result))
    return result


def _require_sinrs(request: RateRequest, samples: int) -> None:
    if request.model.bound == "hardening":
        raise CombinationError(
            "keep_sinr needs bound='ergodic' or 'estimated'; the hardening bound has one SINR for "
            "all samples"
        )
    if samples * len(request.users) > MAX_SINRS:
        raise SizeError(
            f"with keep_sinr, samples x users may be at most {MAX_SINRS:,}, not {samples:,} x "
            f"{len(request.users):,}; draw fewer, with several seeds"
        )


def _up_to(
    request: RateRequest, samples: int, seed: int, threads: int, means: RunningMeans, progress: bool
) -> Simulation:
    rest = range(means.count, samples)
    if not progress:
        return simulated(request, rest, seed, threads, means)[0]
    with Bar.shown(f"{means.count:,} of {samples:,} samples") as show:
        (count := Count(show)).begin(means.count, samples, "samples")
        return simulated(replace(request, progress=count), rest, seed, threads, means)[0]


def _needed(result: Simulation, rtol: float) -> float:
    """The samples at which the bias is under the standard error, and their sum meets `rtol`."""
    error, bias = result.mean_stderr, abs(result.bias.mean())
    if error + bias == 0:
        return 0.0
    if np.isnan(error + bias):
        return np.inf
    # With x² times the samples, the error is error / x + bias / x².
    allowed = rtol * result.rate.mean()
    x = (error + np.sqrt(error**2 + 4 * allowed * bias)) / (2 * allowed)
    return float(result.samples * max(x, bias / (error or bias)) ** 2)


def doubt_of(result: Simulation) -> WarningCode:
    """After a single sample the bias is not known, and at its largest."""
    if result.heavy_tails:
        return WarningCode.HEAVY_TAILS
    if not result.bias.any() or not result.rate.any():
        return WarningCode.NONE
    return WarningCode.NONE if abs(result.bias.mean()) <= result.mean_stderr else WarningCode.BIASED


def simulated(
    request: RateRequest, samples: range, seed: int, threads: int, means: RunningMeans
) -> tuple[Simulation, Moments | None]:
    """Adds `samples` to `means`; or, if the powers depend on all samples, starts from the first.

    The moments are as `Jackknifed` has them.
    """
    found = own_samples.allowing_for_neighbours(
        request, _drawn(request, samples, seed, threads, means)
    )
    bias = found.result.bias + bias_of_learning(request, samples.stop, seed, threads)
    return replace(found.result, bias=bias), found.moments


def _drawn(
    request: RateRequest, samples: range, seed: int, threads: int, means: RunningMeans
) -> Jackknifed:
    if request.model.averages_samples:
        sample([request], [means], samples, seed, threads)
        result = simulation_of(request, means, seed, threads)
        return Jackknifed(result, np.zeros((0, len(request.users))), result.samples - 1)
    with single_threaded_blas():
        return LongTerm(request, seed, threads).up_to(samples.stop)


def bias_of_learning(request: RateRequest, samples: int, seed: int, threads: int) -> Vector | float:
    """As `own_samples` explains it; 0 for our own fading."""

    def rates_of(one: RateRequest, count: int) -> Vector:
        means = RunningMeans.empty(len(one.users))
        return _drawn(one, range(count), seed, threads, means).result.rate

    return own_samples.bias_of_learning(request, samples, rates_of)


def simulation_of(request: RateRequest, means: RunningMeans, seed: int, threads: int) -> Simulation:
    rates, count, net = np.array(means.sample_rate), means.count, request.net
    watts: tuple[Vector, Vector] | Deferred
    if request.is_the_papers:
        recipe = partial(_watts_again, net, request.model, request.subnetwork, count, seed, threads)
        watts = Deferred(recipe, net.K + len(net.antennas))
    else:
        watts = means.watts
    (rate, signal, intra, inter), is_certain = means.mean, own_samples.is_certain(request)
    unknown = 0.0 if is_certain else np.nan
    return Simulation(
        request.users,
        rate,
        signal,
        intra,
        inter,
        alpha=request.alpha,
        stderr=np.zeros(len(rate)) if is_certain else means.stderr,
        sample_rate=rates,
        mean_stderr=float(rates.std(ddof=1) / np.sqrt(count)) if len(rates) > 1 else unknown,
        samples=count,
        bias=np.zeros(len(request.users)),
        setting=request.setting,
        _sent=request.sent(watts),
        _sinr=request.sinr_of(np.concatenate(means.user_rates)) if means.user_rates else None,
    )


def _watts_again(
    net: Network, model: Model, subnetwork: int | None, samples: int, seed: int, threads: int
) -> tuple[Vector, Vector]:
    """The paper's sampler forms no precoder, so the general one repeats its samples."""
    request = resolve(net, model, subnetwork)
    means = RunningMeans.empty(len(request.users))
    with single_threaded_blas():
        sample_jointly(request, means, range(samples), seed, threads)
    return means.watts
