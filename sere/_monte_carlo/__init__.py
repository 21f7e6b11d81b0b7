"""Exact simulation of the model over Rayleigh fading."""

import warnings
from typing import Unpack

import numpy as np

from sere import _checks
from sere._downlink.link import resolve
from sere._downlink.model import Keywords, Model, takes_model
from sere._errors import ConvergenceWarning
from sere._monte_carlo.sampling import Tally, sample
from sere._network import Network
from sere._results import Simulation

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
    """Average log2(1 + SINR) over Rayleigh fading. `subnetwork` and `threads` are `estimate`'s.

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
        sample([link], [tally], range(tally.count, goal), seed, threads)
        rates = np.array(tally.sample_rate)
        error = float(rates.std(ddof=1) / np.sqrt(goal)) if goal > 1 else np.nan
        if rtol is None or len(link.users) == 0 or error <= rtol * rates.mean():
            break
        if goal == cap:
            message = f"after {cap:,} samples the standard error is {error:.2g}, over rtol={rtol:g}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            break
        needed = goal * (error / (rtol * rates.mean())) ** 2
        goal = int(min(cap, max(goal + 10, min(needed, 4 * goal))))
    rate, signal, intra, inter = tally.mean
    return Simulation(
        link.users, rate, signal, intra, inter, link.alpha, tally.stderr, rates, error, goal
    )
