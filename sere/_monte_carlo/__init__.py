"""Exact simulation of the model over Rayleigh fading."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from sere import _checks
from sere._doubts import Doubt
from sere._errors import AccuracyWarning, ConvergenceWarning
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import RateRequest, resolve
from sere._monte_carlo.joint import sample_jointly
from sere._monte_carlo.long_term import simulate_long_term
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.sampling import sample
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._progress import Bar
from sere._results import Sent, Simulation, sent_of
from sere._types import Vector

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
    **model: Unpack[Keywords],
) -> Simulation:
    """Rates over Rayleigh fading, exactly. `subnetwork` and `threads` are `estimate`'s.

    Args:
        samples: how many fading samples (100), or with `rtol` the most to draw (10,000).
        seed: a sample's fading depends only on this, its number, the user and the antenna.
        rtol: stop once the mean rate's standard error and its bias together are at most this
            share of it. Reaching the cap first gives a `ConvergenceWarning`.
        progress: show a progress bar, in a notebook or on a terminal.

    Warns:
        AccuracyWarning: the mean rate's `bias` outweighs its standard error, or it has
            `heavy_tails`.
        PowerLimitWarning: the watts given as `allocation` pass a limit.
    """
    request = resolve(net, Model(**model), subnetwork)
    request.model.warn_of_ignored_keywords()
    seed = _checks.seed(seed)
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if rtol is not None:
        rtol = _checks.number("rtol", rtol, 1e-9, 1)
    if samples is None:
        samples = _DEFAULT_SAMPLES if rtol is None else _DEFAULT_CAP
    cap = _checks.whole("samples", samples, 1, _checks.MAX_SAMPLES)

    means = RunningMeans.empty(len(request.users))
    goal = cap if rtol is None else min(cap, _PILOT_SAMPLES)
    draw = _simulated_with_a_bar if progress else simulated
    result = draw(request, goal, seed, threads, means)
    while rtol is not None and len(request.users) and (needed := _needed(result, rtol)) > goal:
        if goal == cap:
            if (error := result.mean_stderr + abs(result.bias.mean())) <= rtol * result.rate.mean():
                break
            what = "standard error" + (" plus the bias" if result.bias.any() else "")
            message = f"after {cap:,} samples the {what} is {error:.2g}, over rtol={rtol:g}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            break
        goal = int(min(cap, max(goal + 10, min(needed, 4 * goal))))
        result = draw(request, goal, seed, threads, means)
    if doubt := doubt_of(result):
        share = result.bias.mean() / result.rate.mean()
        size = (
            f" (it is {share:+.1%} of the mean rate)"
            if doubt == Doubt.BIASED and np.isfinite(share)
            else ""
        )
        warnings.warn(doubt.text + size, AccuracyWarning, stacklevel=2)
    if request.model.has_given_watts:
        request.warn_over_limits(sent_of(result))
    return result


def _simulated_with_a_bar(
    request: RateRequest, samples: int, seed: int, threads: int, means: RunningMeans
) -> Simulation:
    done = float(means.count)

    def advance(count: float) -> None:
        nonlocal done
        if show:  # the result may draw again later, for its powers
            done += count
            show(done / samples, f"{round(done):,} of {samples:,} samples")

    with Bar.shown(f"{means.count:,} of {samples:,} samples") as show:
        result = simulated(replace(request, advance=advance), samples, seed, threads, means)
    show = None
    return result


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


def doubt_of(result: Simulation) -> Doubt:
    """After a single sample the bias is not known, and at its largest."""
    if result.heavy_tails:
        return Doubt.HEAVY_TAILS
    if not result.bias.any() or not result.rate.any():
        return Doubt.NONE
    return Doubt.NONE if abs(result.bias.mean()) <= result.mean_stderr else Doubt.BIASED


def simulated(
    request: RateRequest, samples: int, seed: int, threads: int, means: RunningMeans
) -> Simulation:
    """Goes on from the samples in `means`, unless the model's powers depend on all of them."""
    if request.model.averages_samples:
        sample([request], [means], range(means.count, samples), seed, threads)
        return simulation_of(request, means, seed, threads)
    with single_threaded_blas():
        got = simulate_long_term(request, samples, seed, threads)
    rate, signal, intra, inter, watts = (values[request.users] for values in got.received[:5])
    return Simulation(
        request.users,
        rate,
        signal,
        intra,
        inter,
        request.alpha,
        got.stderr,
        got.sample_rate,
        got.mean_stderr,
        samples,
        bias=got.bias,
        heavy_tails=got.has_heavy_tails,
        _sent=request.sent(watts, got.received.station_power_w)._replace(
            load_stderr=got.load_stderr
        ),
    )


def simulation_of(request: RateRequest, means: RunningMeans, seed: int, threads: int) -> Simulation:
    rate, signal, intra, inter = means.mean
    rates = np.array(means.sample_rate)
    count = means.count
    error = float(rates.std(ddof=1) / np.sqrt(count)) if len(rates) > 1 else np.nan
    sent = partial(
        _sent, request, None if request.is_the_papers else means.sent, count, seed, threads
    )
    return Simulation(
        request.users,
        rate,
        signal,
        intra,
        inter,
        request.alpha,
        means.stderr,
        rates,
        error,
        count,
        bias=np.zeros(len(rate)),
        _sent=sent,
    )


def _sent(
    request: RateRequest, watts: Vector | None, samples: int, seed: int, threads: int
) -> Sent:
    if watts is None:  # the paper's path forms no precoder, so the general one repeats its samples
        means = RunningMeans.empty(len(request.users))
        with single_threaded_blas():
            sample_jointly(request, means, range(samples), seed, threads)
        watts = np.asarray(means.sent)
    return request.sent(*np.split(watts, [len(request.users)]))
