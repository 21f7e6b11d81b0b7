"""Exact simulation of the model over Rayleigh fading."""

import warnings
from functools import partial
from typing import Unpack

import numpy as np

from sere import _checks
from sere._downlink.link import Downlink, resolve
from sere._downlink.model import Keywords, Model, takes_model
from sere._errors import ConvergenceWarning
from sere._monte_carlo.general.joint import sample_jointly
from sere._monte_carlo.general.long_term import simulate_long_term
from sere._monte_carlo.sampling import sample
from sere._monte_carlo.tally import Tally
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._results import Sent, Simulation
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
    **model: Unpack[Keywords],
) -> Simulation:
    """Rates over Rayleigh fading, exactly. `subnetwork` and `threads` are `estimate`'s.

    Args:
        samples: how many fading samples (100), or with `rtol` the most to draw (10,000).
        seed: a sample's fading depends only on this, its number, the user and the antenna.
        rtol: stop once the mean rate's standard error is at most this share of it. Reaching the
            cap first gives a `ConvergenceWarning`.
    """
    link = resolve(net, Model(**model), subnetwork)
    seed = _checks.seed(seed)
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if rtol is not None:
        rtol = _checks.number("rtol", rtol, 1e-9, 1)
    if samples is None:
        samples = _DEFAULT_SAMPLES if rtol is None else _DEFAULT_CAP
    cap = _checks.whole("samples", samples, 1, _checks.MAX_SAMPLES)

    tally = Tally.empty(len(link.users))
    goal = cap if rtol is None else min(cap, _PILOT_SAMPLES)
    while True:
        result = simulated(link, goal, seed, threads, tally)
        if rtol is None or len(link.users) == 0:
            return result
        error, rate = result.mean_stderr, result.rate.mean()
        if error <= rtol * rate:
            return result
        if goal == cap:
            message = f"after {cap:,} samples the standard error is {error:.2g}, over rtol={rtol:g}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            return result
        needed = goal * (error / (rtol * rate)) ** 2
        goal = int(min(cap, max(goal + 10, min(needed, 4 * goal))))


def simulated(link: Downlink, samples: int, seed: int, threads: int, tally: Tally) -> Simulation:
    """Goes on from the samples in `tally`, unless the model's powers depend on all of them."""
    if link.model.averages_samples:
        sample([link], [tally], range(tally.count, samples), seed, threads)
        return simulation_of(link, tally, seed, threads)
    with single_threaded_blas():
        received, stderr, error, rates = simulate_long_term(link, samples, seed, threads)
    rate, signal, intra, inter, watts = (values[link.users] for values in received[:5])
    sent = link.sent(watts, received.station_power_w)
    return Simulation(
        link.users,
        rate,
        signal,
        intra,
        inter,
        link.alpha,
        stderr,
        rates,
        error,
        samples,
        _sent=sent,
    )


def simulation_of(link: Downlink, tally: Tally, seed: int, threads: int) -> Simulation:
    (rate, signal, intra, inter), rates, count = (
        tally.mean,
        np.array(tally.sample_rate),
        tally.count,
    )
    error = float(rates.std(ddof=1) / np.sqrt(count)) if len(rates) > 1 else np.nan
    sent = partial(
        _sent, link, None if link.model.is_the_papers else tally.sent, count, seed, threads
    )
    return Simulation(
        link.users,
        rate,
        signal,
        intra,
        inter,
        link.alpha,
        tally.stderr,
        rates,
        error,
        count,
        _sent=sent,
    )


def _sent(link: Downlink, watts: Vector | None, samples: int, seed: int, threads: int) -> Sent:
    if watts is None:  # the paper's path forms no precoder, so the general one repeats its samples
        tally = Tally.empty(len(link.users))
        with single_threaded_blas():
            sample_jointly(link, tally, range(samples), seed, threads)
        watts = np.asarray(tally.sent)
    return link.sent(*np.split(watts, [len(link.users)]))
