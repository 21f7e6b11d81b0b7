"""Rates where powers are set on means over all the samples, which makes those dependent.

Leaving out each group of samples in turn, and setting the powers anew, gives the standard error and
the bias (the jackknife).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.system import PowerControl
from sere._monte_carlo import plain
from sere._monte_carlo.fast_paths import sampler_for
from sere._monte_carlo.general import by_station
from sere._monte_carlo.samples import Groups
from sere._monte_carlo.tails import Tails
from sere._results import Simulation
from sere._types import Array, Vector


class _Run(NamedTuple):
    groups: Groups
    tails: Tails
    others: Iterator[PowerControl]
    """Those of the jackknife, and then any with trimmed tails."""


def _controlled(
    request: RateRequest, samples: int, seed: int, threads: int
) -> tuple[RateRequest, PowerControl, _Run]:
    def simulate(one: RateRequest) -> tuple[PowerControl, _Run]:
        system, sampler, tails = one.system, sampler_for(one, seed), Tails(one.system, samples)
        values = system.net.K * len(system.beams.stream) + len(system.beams.link_station)
        if by_station.applies(system, sampler):
            groups = Groups(one, sampler, samples, values, threads)
            controls = by_station.scaling_and_power(groups, tails)
        else:
            by_user = one.model.is_local_downlink and (one.model.optimizes or one.wants_moments)
            values += system.net.K**2 + plain.count_of_second_moments(system, by_user)
            groups = Groups(one, sampler, samples, values, threads)
            controls = iter(plain.scaling_and_power(groups, tails, by_user))
        return next(controls), _Run(groups, tails, controls)

    return request.controlled(simulate)


def simulated_moments(request: RateRequest, samples: int, seed: int, threads: int) -> Moments:
    request = replace(request, wants_moments=True)
    request, control, run = _controlled(request, samples, seed, threads)
    return request.system.moments(run.tails.whole, control)


def simulate_long_term(
    request: RateRequest, samples: int, seed: int, threads: int
) -> tuple[Simulation, Moments | None]:
    """With the moments, if the request wants them and they are those of the hardening bound."""
    request, control, (groups, tails, others) = _controlled(request, samples, seed, threads)
    system, model, users = request.system, request.model, request.users
    received = system.hardening_rates(control) if system.hardening else None
    rates = [received.rate] if received else []
    weights, scales, loads = [control.weights], [control.scales], []
    for other in others:
        weights.append(other.weights)
        scales.append(other.scales)
        if model.has_given_watts:
            loads.append(system.limits.per_group(system.sent(other)[1]))
        if received:
            rates.append(system.hardening_rates(other).rate)
    sample_rate = np.broadcast_to(np.nan, samples)
    if received is None:
        found, sample_rate = _ergodic_rates(request, groups, np.array(weights), np.array(scales))
        rates, received = list(found), system.ergodic_rates(control, found[0])

    rate, *replicates = (one[users] for one in rates)
    without, trimmed = np.array(replicates[: groups.subsets - 1]), replicates[groups.subsets - 1 :]
    stderr, bias = np.full((2, len(users)), np.nan)
    mean_stderr, load_stderr, is_heavy = np.nan, np.zeros(1), False
    if without.size:
        factor = np.sqrt(len(without) - 1)
        stderr, mean_stderr = factor * without.std(axis=0), factor * without.mean(axis=1).std()
        # With these weights the first-order terms cancel, although the groups differ in size.
        bias = (1 - groups.sizes / samples) @ (without - rate)
        is_heavy = bool(trimmed) and tails.are_heavy(rate.mean(), trimmed[0].mean(), mean_stderr)
        if loads and not model.is_uplink:
            load_stderr = factor * np.std(loads[: len(without)], axis=0)
    sent = request.sent((received.user_power_w[users], received.station_power_w), load_stderr)
    result = Simulation(
        users,
        rate,
        signal_w=received.signal_w[users],
        intra_w=received.intra_w[users],
        inter_w=received.inter_w[users],
        alpha=request.alpha,
        stderr=stderr,
        sample_rate=sample_rate,
        mean_stderr=mean_stderr,
        samples=samples,
        bias=bias if model.takes_sample_means else np.zeros(len(users)),
        heavy_tails=is_heavy,
        _sent=sent,
    )
    if request.wants_moments and (system.hardening or system.by_station == model.is_local):
        return result, system.moments(tails.whole, control)
    return result, None


def _ergodic_rates(
    request: RateRequest, groups: Groups, weights: Array, scales: Vector
) -> tuple[Vector, Vector]:
    """A further pass: the rates under each subset's control, and each sample's under the first."""
    system, sampler = request.system, groups.sampler
    sums, sample_rate = np.zeros(scales.shape), np.full(groups.samples, np.nan)
    weights = weights[:1] if (weights == weights[0]).all() else weights

    def rated(batch: range) -> Vector:
        got = sampler.block(batch, of_estimates=request.model.bound == "estimated")
        return system.rate(plain.sinr(system, got, weights, scales))

    for batch, rates in groups.each(sampler.block_size, rated):
        sums += rates.sum(axis=0, where=groups.membership(batch, len(sums))[:, :, None])
        if len(request.users):
            sample_rate[batch.start : batch.stop] = rates[:, 0, request.users].mean(axis=1)
    return sums / groups.counts(len(sums))[:, None], sample_rate
