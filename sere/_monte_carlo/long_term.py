"""Rates where powers are set on means over all the samples, which makes those dependent.

Leaving out each group of samples in turn, and setting the powers anew, gives the standard error and
the bias (the jackknife).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.system import PowerControl
from sere._model.turns import with_best_combiners, with_watts
from sere._monte_carlo.groups import GROUPS_OF_ROUNDS, Groups, Jackknifed
from sere._monte_carlo.moments import Averages, averages_for
from sere._monte_carlo.own_samples import is_certain
from sere._monte_carlo.samplers import sampler_for
from sere._monte_carlo.sinr import sinr
from sere._monte_carlo.tails import Tails
from sere._numerics.arrays import ratio
from sere._results import Simulation
from sere._types import Array, Vector

_FEWEST_GROUPS, _MOST_SUMS_HELD = 8, 2**24
_SEARCHING_GROUPS = 12  # where each takes a search of its own
_VALUES_RATED_AT_ONCE = 2**18
_SAMPLES_OF_A_TURN = 512  # near the optimum, the combiners' powers need not be precise


class _Run(NamedTuple):
    groups: Groups
    tails: Tails
    others: Iterator[PowerControl]
    """Those of the jackknife, and then any with trimmed tails."""


class _Begun(NamedTuple):
    """A simulation with fixed combiners."""

    request: RateRequest
    groups: Groups
    averages: Averages

    def up_to(self, samples: int) -> tuple[PowerControl, _Run]:
        self.groups.extend(samples)
        tails = Tails(self.request.system, samples)
        controls, model = self.averages.controls(self.groups, tails), self.request.model
        control = next(controls)
        if model.is_uplink and not model.takes_sample_means:  # no sample changes the control
            controls = repeat(control, self.groups.subsets - 1)
        return control, _Run(self.groups, tails, controls)


class LongTerm:
    """If it `goes_on`, it keeps its sums, and can be asked for ever more samples."""

    def __init__(
        self, request: RateRequest, seed: int, threads: int, goes_on: bool = False
    ) -> None:
        self._request, self._seed, self._threads, self._goes_on = request, seed, threads, goes_on
        self._begun: _Begun | None = None

    def up_to(self, samples: int) -> Jackknifed:
        return _rated(*self._controlled(samples))

    def rates(self, samples: int) -> Vector:
        """The wanted users', with no jackknife."""
        return _rated(*self._controlled(samples, most_groups=1)).result.rate

    def moments(self, samples: int) -> Moments:
        request, control, run = self._controlled(samples)
        return request.system.moments(run.tails.whole, control)

    def _controlled(
        self, samples: int, most_groups: int | None = None
    ) -> tuple[RateRequest, PowerControl, _Run]:
        most_groups = most_groups or samples
        if self._request.model.takes_turns and self._request.model.has_own_rule:
            return self._under_an_own_rule(samples, most_groups)
        if self._begun is None or self._has_rough_combiners(self._begun.groups):
            control_of = partial(self._control_of_a_turn, min(samples, _SAMPLES_OF_A_TURN))
            self._begun = self._begin(with_best_combiners(self._request, control_of), most_groups)
        return self._begun.request, *self._begun.up_to(samples)

    def _under_an_own_rule(
        self, samples: int, most_groups: int
    ) -> tuple[RateRequest, PowerControl, _Run]:
        """The rule chooses anew for each subset, so that the errors include its watts' noise."""
        first = self._request
        control, run = self._begin(first, most_groups).up_to(samples)
        controls = islice(chain([control], run.others), run.groups.subsets)
        watts, *of_subsets = (first.system.sent(one)[0] for one in controls)
        request = with_watts(first, watts)
        control, run = self._begin(request, most_groups).up_to(samples)
        others = (
            other._replace(scales=other.scales * ratio(chosen, watts))
            for other, chosen in zip(run.others, chain(of_subsets, repeat(watts)), strict=False)
        )
        return request, control, run._replace(others=others)

    def _has_rough_combiners(self, so_far: Groups) -> bool:
        """Then more samples choose them anew, and the sums of the earlier ones are of no use."""
        return self._request.model.takes_turns and so_far.samples < _SAMPLES_OF_A_TURN

    def _control_of_a_turn(self, samples: int, turn: RateRequest) -> PowerControl:
        return self._begin(turn, most_groups=1).up_to(samples)[0]

    def _begin(self, request: RateRequest, most_groups: int) -> _Begun:
        sampler = sampler_for(request, self._seed)
        averages = averages_for(request, sampler, self._seed)
        fitting = max(_MOST_SUMS_HELD // (averages.values + 1), _FEWEST_GROUPS)
        count = min(most_groups, averages.most_groups, fitting)
        if request.model.searches:
            count = min(count, _SEARCHING_GROUPS)
        if self._goes_on:  # a power of two, so that every round gives all groups as many
            count = min(1 << (count.bit_length() - 1), GROUPS_OF_ROUNDS)
        return _Begun(
            request, Groups(request, sampler, count, self._threads, self._goes_on), averages
        )


def simulated_moments(request: RateRequest, samples: int, seed: int, threads: int) -> Moments:
    return LongTerm(replace(request, wants_moments=True), seed, threads).moments(samples)


def _rated(request: RateRequest, control: PowerControl, run: _Run) -> Jackknifed:
    (groups, tails, others), samples = run, run.groups.samples
    system, model, users = request.system, request.model, request.users
    received = system.hardening_rates(control) if system.hardening else None
    rates = [received.rate] if received else []
    weights, scales, loads = [control.weights], [control.scales], []
    for other in others:
        weights.append(other.weights)
        scales.append(other.scales)
        if model.may_pass_limits:
            loads.append(system.limits.per_group(system.sent(other)[1]))
        if received:
            rates.append(system.hardening_rates(other).rate)
    sample_rate, sinrs = np.broadcast_to(np.nan, samples), None
    if received is None:
        means, sample_rate, sinrs = _ergodic_rates(
            request, groups, np.array(weights), np.array(scales)
        )
        rates, received = list(means), system.ergodic_rates(control, means[0])

    rate, *replicates = request.of_users(np.array(rates))
    without, trimmed = np.array(replicates[: groups.subsets - 1]), replicates[groups.subsets - 1 :]
    unknown = 0.0 if is_certain(request) else np.nan
    stderr, bias = np.full((2, len(users)), unknown)
    mean_stderr, load_stderr, is_heavy = unknown, np.zeros(1), False
    if without.size:
        factor = np.sqrt(len(without) - 1)
        stderr, mean_stderr = factor * without.std(axis=0), factor * without.mean(axis=1).std()
        # With these weights the first-order terms cancel, although the groups differ in size.
        bias = (1 - groups.sizes / samples) @ (without - rate)
        is_heavy = bool(trimmed) and tails.are_heavy(rate.mean(), trimmed[0].mean(), mean_stderr)
        if loads and not model.is_uplink:
            load_stderr = factor * np.std(loads[: len(without)], axis=0)
    sent = request.sent(
        (request.of_users(received.user_power_w), received.station_power_w), load_stderr
    )
    result = Simulation(
        users,
        rate,
        signal_w=request.of_users(received.signal_w),
        intra_w=request.of_users(received.intra_w),
        inter_w=request.of_users(received.inter_w),
        alpha=request.alpha,
        stderr=stderr,
        sample_rate=sample_rate,
        mean_stderr=mean_stderr,
        samples=samples,
        bias=bias if model.takes_sample_means else np.zeros(len(users)),
        heavy_tails=is_heavy,
        setting=request.setting,
        _sent=sent,
        _sinr=sinrs,
    )
    jackknifed = Jackknifed(
        result, without, len(without) - 1, trimmed[0] - rate if trimmed else 0.0
    )
    if request.wants_moments and (system.hardening or system.has_local_beams == model.is_local):
        return jackknifed._replace(moments=system.moments(tails.whole, control))
    return jackknifed


def _ergodic_rates(
    request: RateRequest, groups: Groups, weights: Array, scales: Vector
) -> tuple[Vector, Vector, Vector | None]:
    """A further pass: the rates under each subset's control, and each sample's under the first.

    The last are each sample's SINRs, if the request keeps them.
    """
    system, subsets = request.system, len(scales)
    sums, sample_rate = np.zeros(scales.shape), np.full(groups.samples, np.nan)
    sinrs = np.empty((groups.samples, len(request.users))) if request.keeps_sinr else None
    if (weights == weights[0]).all():
        weights, scales = weights[:1], scales[:1] if (scales == scales[0]).all() else scales

    def rated(samples: range) -> Vector:
        return system.rate(sinr(system, groups.arrays(samples), weights, scales))

    # A tiny network's batches are rated several at a time, or Python's time would outweigh them.
    values = system.streams.size * (len(scales) + len(system.beams.stream))
    for samples, rates in groups.each(groups.step(values, _VALUES_RATED_AT_ONCE), rated):
        sums += np.einsum("sc,sck->ck", groups.membership(samples, subsets).astype(float), rates)
        of_users, part = request.of_users(rates[:, 0]), slice(samples.start, samples.stop)
        if len(request.users):
            sample_rate[part] = of_users.mean(axis=1)
        if sinrs is not None:
            sinrs[part] = request.sinr_of(of_users)
    return sums / groups.counts(subsets)[:, None], sample_rate, sinrs
