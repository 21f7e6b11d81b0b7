"""Rates where powers are set on means over all the samples, which makes those dependent.

Samples are summed in a fixed number of groups. Leaving out each group in turn, and setting the
powers anew, gives the standard error and the bias (the jackknife), in memory that ignores the
samples' number.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sere._model.beams import BeamMoments, StreamMoments
from sere._model.model import Model
from sere._model.request import RateRequest
from sere._model.system import PowerControl, Received, SystemModel
from sere._monte_carlo.general.sampler import Sampler, Samples
from sere._monte_carlo.general.simd_samples import Sums
from sere._monte_carlo.own_precoder import Dependence, require_separate_stations
from sere._monte_carlo.tails import Tails, hangs_on_rare_samples
from sere._numerics.arrays import ratio
from sere._numerics.lanes import WIDTH
from sere._numerics.threads import ordered_map
from sere._types import Array, Indices, Vector

_MOST_GROUPS, _FEWEST_GROUPS, _MOST_VALUES_HELD = 40, 8, 2**24
_SEARCHING_GROUPS = 12  # where each takes a search of its own


class LongTerm(NamedTuple):
    received: Received
    stderr: Vector
    """Of the wanted users' rates, as `mean_stderr` is of their mean."""
    mean_stderr: float
    sample_rate: Vector
    """NaN under the hardening bound, which has no rate for one sample."""
    bias: Vector
    load_stderr: Vector
    """Of the watts under each limit."""
    has_heavy_tails: bool


def count_of_groups(model: Model, samples: int, values: int) -> int:
    """`values` is how many sums one group holds."""
    most = _SEARCHING_GROUPS if model.searches else _MOST_GROUPS
    return min(samples, most, max(_MOST_VALUES_HELD // (values + 1), _FEWEST_GROUPS))


class Groups:
    def __init__(self, request: RateRequest, samples: int, seed: int, threads: int) -> None:
        self._system = system = request.system
        self.passed = lambda count: request.report(count / (1 if system.hardening else 2))
        """Takes the samples of one pass; other bounds than hardening make two."""
        self._threads, self.sampler = threads, Sampler(system, seed, request.dtype)
        values = system.net.K * len(system.beams.stream) + len(system.beams.link_station)
        count = count_of_groups(system.model, samples, values)
        self.edges = np.arange(count + 1) * samples // count
        self.sizes = np.diff(self.edges)

    def each(self, step: int, work: Callable[[range], Any]) -> Iterator[tuple[range, Any]]:
        """In order, `step` samples at a time: which they are, and what `work` makes of them."""
        every = range(self.edges[-1])
        blocks = (every[first : first + step] for first in every[::step])
        for block, found in ordered_map(lambda one: (one, work(one)), blocks, self._threads):
            self.passed(len(block))
            yield block, found

    def of(self, samples: range) -> Indices:
        return self.edges.searchsorted(np.asarray(samples), "right") - 1

    def moments(self) -> Iterator[BeamMoments]:
        """Of all samples, and then of all but each group's."""
        beams, sampler, groups = self._system.beams, self.sampler, len(self.sizes)
        copilot_users = beams.copilot_users[beams.stream]
        first = sampler.block(range(1)).x[0]
        shift = np.take_along_axis(first, copilot_users.clip(0), 1)  # so that no variance cancels

        def summed(block: range) -> Sums:
            group = self.of(block)
            return sampler.sums(block.start, group - group[0], shift)

        sums: dict[int, list[Array]] = {}
        for block, found in self.each(WIDTH, summed):
            for group, parts in enumerate(zip(*found, strict=True), int(self.of(block)[0])):
                sums[group] = list(map(np.add, sums.get(group, [0] * len(parts)), parts))
        totals = [sum(parts) for parts in zip(*sums.values(), strict=True)]
        are_copilots = copilot_users >= 0
        places = are_copilots.nonzero()[0], copilot_users[are_copilots]
        for out in (None, *range(groups if groups > 1 else 0)):
            kept = totals if out is None else map(np.subtract, totals, sums[out])
            share = 1 / (self.edges[-1] - (0 if out is None else self.sizes[out]))
            mean, square, variance, energy = (part * share for part in kept)
            variance[places] = (square - mean.real**2 - mean.imag**2)[are_copilots]
            yield BeamMoments((mean + shift) * are_copilots, variance.clip(0), energy.clip(0))


class _Replicates:
    """What is kept of each of several controls: all of one would take too much memory."""

    def __init__(self, system: SystemModel, keeps_controls: bool) -> None:
        self._system, self._keeps_controls = system, keeps_controls
        self.controls: list[PowerControl] = []
        self.weights: list[Array] = []
        self.scales: list[Vector] = []
        self.loads: list[Vector] = []
        self.hardening_rates: list[Vector] = []

    def add(self, control: PowerControl) -> None:
        system = self._system
        if self._keeps_controls:
            self.controls.append(control)
        self.weights.append(control.weights)
        self.scales.append(control.scales)
        self.loads.append(system.limits.per_group(system.sent(control)[1]))
        if system.hardening:
            self.hardening_rates.append(system.hardening_rates(control).rate)


def first_pass(
    request: RateRequest, samples: int, seed: int, threads: int
) -> tuple[RateRequest, PowerControl, tuple[Groups, BeamMoments, Iterator[BeamMoments]]]:
    """As `RateRequest.controlled`, with the moments of all samples and then the jackknife's."""
    model = request.model

    def simulate(
        one: RateRequest,
    ) -> tuple[BeamMoments, tuple[Groups, BeamMoments, Iterator[BeamMoments]]]:
        groups = Groups(one, samples, seed, threads)
        if model.optimizes or (model.has_lsfd and model.lsfd != "none"):
            what, instead = "LSFD weights and optimised powers", ", or lsfd='none' and fixed powers"
            require_separate_stations(groups.sampler.dependence, what, instead)
        whole = next(moments := groups.moments())
        return whole, (groups, whole, moments)

    return request.controlled(simulate)


def simulate_long_term(request: RateRequest, samples: int, seed: int, threads: int) -> LongTerm:
    """Rates the control of all samples, those of the jackknife, and that of trimmed tails."""
    request, control, (groups, whole, moments) = first_pass(request, samples, seed, threads)
    system, tails = request.system, Tails(request.system.beams, whole, samples)
    replicates = _Replicates(
        system, keeps_controls=groups.sampler.dependence is not Dependence.NONE
    )
    replicates.add(control)
    for fewer in moments:
        tails.see(fewer)
        replicates.add(system.control(fewer))
    jackknife = slice(1, len(replicates.scales))
    if trimmed := system.model.takes_sample_means and tails.trimmed():
        replicates.add(system.control(trimmed))
    if replicates.controls:
        control, *others = _with_simulated_streams(system, groups, replicates.controls)
        replicates.hardening_rates = [
            system.hardening_rates(one).rate for one in (control, *others)
        ]

    if system.hardening:
        rates, sample_rate = np.array(replicates.hardening_rates), np.broadcast_to(np.nan, samples)
        received = system.hardening_rates(control)
    else:
        weights, scales = np.array(replicates.weights), np.array(replicates.scales)
        rates, sample_rate = _ergodic_rates(request, groups, weights, scales)
        received = system.ergodic_rates(control, rates[0])

    rates = rates[:, request.users]
    stderr, bias = np.full((2, len(request.users)), np.nan)
    mean_stderr, load_stderr, is_heavy = np.nan, np.zeros(1), False
    if rates[jackknife].size:
        without, factor = rates[jackknife], np.sqrt(len(groups.sizes) - 1)
        stderr, mean_stderr = factor * without.std(axis=0), factor * without.mean(axis=1).std()
        # With these weights the first-order terms cancel, although the groups differ in size.
        bias = (1 - groups.sizes / samples) @ (without - rates[0])
        if trimmed:
            is_heavy = hangs_on_rare_samples(rates[0].mean(), rates[-1].mean(), mean_stderr)
        if not system.model.is_uplink:  # the beams' norms then set their powers
            load_stderr = factor * np.std(replicates.loads[jackknife], axis=0)
            is_heavy |= bool(trimmed) and tails.are_unsettled
    if not system.model.takes_sample_means:
        bias = np.zeros(len(bias))
    return LongTerm(received, stderr, mean_stderr, sample_rate, bias, load_stderr, is_heavy)


def _with_simulated_streams(
    system: SystemModel, groups: Groups, controls: list[PowerControl]
) -> list[PowerControl]:
    """A further pass, which adds each stream's beams sample by sample. See `dependence`.

    The controls after the first each leave out a group of the samples, while there are groups.
    """
    K, weights = system.net.K, np.array([one.weights for one in controls])
    means, squares = np.zeros((len(controls), K), complex), np.zeros((len(controls), K, K))
    counts = np.zeros(len(controls))
    for batch, got in groups.each(groups.sampler.block_size, groups.sampler.block):
        counted = groups.of(batch)[:, None] + 1 != np.arange(len(controls))
        counts += counted.sum(axis=0)
        for i in np.unique(system.beams.stream).tolist():
            own = system.beams.of_user(i)
            x = (weights[:, own] @ got.x[:, own]) * counted[:, :, None]
            means[:, i] += x[:, :, i].sum(axis=0)
            squares[:, :, i] += (x.real**2 + x.imag**2).sum(axis=0)
    found = []
    for control, mean, square, count in zip(controls, means, squares, counts, strict=True):
        signal = np.abs(mean / count) ** 2
        cross = np.maximum(square / count - np.diag(signal), 0)
        found.append(control._replace(moments=StreamMoments(signal, cross, control.moments.energy)))
    return found


def _ergodic_rates(
    request: RateRequest, groups: Groups, weights: Array, scales: Vector
) -> tuple[Vector, Vector]:
    """A second pass: the rates under each control, and each sample's under the first.

    The controls after the first each leave out a group of the samples, while there are groups.
    """
    system, samples = request.system, groups.edges[-1]
    sums, sample_rate = np.zeros(scales.shape), np.full(samples, np.nan)
    weights = weights[:1] if (weights == weights[0]).all() else weights

    def rated(batch: range) -> Vector:
        return system.rate(_sinrs(system, groups.sampler.block(batch), weights, scales))

    for batch, rates in groups.each(groups.sampler.block_size, rated):
        if len(sums) > 1:  # a sample does not count where its own group is left out
            rates[np.arange(len(batch)), groups.of(batch) + 1] = 0
        sums += rates.sum(axis=0)
        if len(request.users):
            sample_rate[batch.start : batch.stop] = rates[:, 0, request.users].mean(axis=1)
    counts = np.full(len(sums), samples)
    counts[1 : len(groups.sizes) + 1] -= groups.sizes[: len(sums) - 1]
    return sums / counts[:, None], sample_rate


def _sinrs(system: SystemModel, got: Samples, weights: Array, scales: Vector) -> Vector:
    """(sample, control, user), for each control's weights and scales; they may share weights."""
    beams, K, count = system.beams, system.net.K, len(got.x)
    signal, floor = np.zeros((2, count, len(scales), K))
    energy, squares = beams.per_beam(got.energy), np.abs(weights) ** 2
    for i in np.unique(beams.stream).tolist():
        own = beams.of_user(i)
        x = weights[:, own] @ got.x[:, own]
        heard = x.real**2 + x.imag**2
        signal[:, :, i], heard[:, :, i] = scales[:, i] * heard[:, :, i], 0
        if not system.model.is_uplink:
            floor += scales[:, i, None] * heard
            continue
        if got.error is not None:
            heard += squares[:, own] @ got.error[:, own]
        floor[:, :, i] = np.vecdot(heard, scales) + energy[:, own] @ squares[:, own].T
    return ratio(signal, floor + (not system.model.is_uplink))
