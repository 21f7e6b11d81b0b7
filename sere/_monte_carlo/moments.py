"""Stage 4, scaling and power: from means over the samples, a control for each subset of them.

The beams' moments give their weights: LSFD in the uplink, and the stations' powers in the local
downlink. The moments of the streams that those weights make then give each stream's power.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sere._errors import SizeError
from sere._model.beams import BeamMoments, JointMoments, StreamMoments
from sere._model.request import RateRequest
from sere._model.support import THE_BOOKS_MODEL, TUNED_STAGES
from sere._model.system import PowerControl, SystemModel
from sere._monte_carlo.groups import Groups
from sere._monte_carlo.own_precoder import OwnPrecoder
from sere._monte_carlo.samples import (
    Interferers,
    JointSums,
    Sampler,
    Sums,
    batches,
    energy_by_link,
    energy_starts,
)
from sere._monte_carlo.sinr import stream_gains
from sere._monte_carlo.tails import Tails
from sere._types import Array, Indices, Vector

MAX_SECOND_MOMENTS = 2**24
INDEPENDENT_STATIONS = THE_BOOKS_MODEL.also(TUNED_STAGES | {"fading": ["Rician"]})
_SAMPLES_SUMMED_AT_ONCE, _VALUES_AT_ONCE = 32, 2**21


class Averages(ABC):
    values: int
    """How many sums a group holds."""
    most_groups: int

    @abstractmethod
    def controls(self, groups: Groups, tails: Tails) -> Iterator[PowerControl]:
        """For each subset. Heavy `tails` add one at the end."""


def averages_for(request: RateRequest, sampler: Sampler, seed: int) -> Averages:
    system = request.system
    if system.beams.has_one_each and THE_BOOKS_MODEL.also(TUNED_STAGES).covers(system.features):
        return IndependentBeams(system)  # no two beams are ever added up
    if not INDEPENDENT_STATIONS.covers(system.features):
        return DependentBeams(request)
    own = OwnPrecoder.of(system, seed)
    if own and not own.acts_by_station(sampler.estimates_and_channels(range(2))[0]):
        return DependentBeams(request)
    return IndependentBeams(system)


class IndependentBeams(Averages):
    """One pass. A stream's moments follow from its beams' (see `beams.combined`).

    A beam has a mean only at its stream's `copilots`. Means that are known to be 0 add no noise.
    """

    most_groups = 40

    def __init__(self, system: SystemModel) -> None:
        self._system, beams = system, system.beams
        self._copilots = beams.copilots[beams.stream]
        self.values = system.streams.size * len(beams.stream) + len(beams.link_station)

    def controls(self, groups: Groups, tails: Tails) -> Iterator[PowerControl]:
        """One at a time, since all at once may not fit memory."""
        for moments in self._moments(groups):
            tails.see(moments)
            yield self._system.control(moments)
        yield from tails.trimmed_by_beam()

    def _moments(self, groups: Groups) -> Iterator[BeamMoments]:
        system, copilots = self._system, self._copilots
        if not groups.latest.start:  # sums are taken around one sample, so that no variance cancels
            first = groups.block(range(min(groups.batch, groups.samples)))
            self._shift = np.take_along_axis(first.first_gains(), copilots.clip(0), 1).astype(
                complex
            )

        def summed(samples: range, group: Indices) -> Sums:
            sums = Sums.zeros(system, group[-1] + 1)
            for batch in batches(samples, groups.batch):
                block = groups.block(batch) if batch.start else first
                of_batch = group[batch.start - samples.start : batch.stop - samples.start]
                block.add_sums(system.beams, of_batch, self._shift, sums)
            return sums

        are_copilots = copilots >= 0
        places = are_copilots.nonzero()[0], copilots[are_copilots]
        # Each step starts its groups' sums anew, which takes as long as adding several samples.
        is_small = self.values * _SAMPLES_SUMMED_AT_ONCE <= _VALUES_AT_ONCE
        step = max(groups.batch, _SAMPLES_SUMMED_AT_ONCE * (4 if is_small else 1))
        for mean, square, variance, energy in groups.means(step, summed):
            variance[places] = (square - mean.real**2 - mean.imag**2)[are_copilots]
            mean = (mean + self._shift) * are_copilots
            yield BeamMoments(mean, variance.clip(0), energy_by_link(system, energy))


class _Weighted(NamedTuple):
    """Of one subset."""

    weights: Array
    energy: Vector
    """(stream, station)."""
    moments: StreamMoments | None
    """If the first pass gives them."""


class DependentBeams(Averages):
    """It assumes nothing. The first pass gives the weights, and the second the streams' moments.

    Under LSFD with fixed powers one pass does, since only sums over the interferers count.
    """

    most_groups = 16  # each takes a matrix for every stream, and a solve

    def __init__(self, request: RateRequest) -> None:
        self._system, model = request.system, request.model
        needs_each_stream = model.optimizes or request.wants_moments
        self._is_by_stream = model.is_local_downlink and needs_each_stream
        streams, beams = self._system.streams.size, self._system.beams
        starts = np.append(0, (np.diff(beams.starts) ** 2).cumsum())
        kind, self._counted = np.full((streams, streams), -1), 0
        if self._is_by_stream:
            kind[:] = np.arange(streams)
        elif model.weighs_stations:
            kind, self._counted = np.where(self._system.decoded_against > 0, 0, -1), 1
        self._has_one_pass = False
        if model.weighs_stations and not needs_each_stream:
            classes, counted = _classes_under_fixed_powers(self._system)
            if 2 * (classes.max() + 1) * starts[-1] <= MAX_SECOND_MOMENTS:
                kind, self._counted, self._has_one_pass = classes, counted, True
        self._interferers = Interferers(kind, int(kind.max()) + 1, starts)
        count = self._interferers.classes * int(starts[-1]) * (1 if self._is_by_stream else 2)
        if count > MAX_SECOND_MOMENTS:
            raise SizeError(
                f"where stations are not independent, their second moments may be at most "
                f"{MAX_SECOND_MOMENTS:,} numbers, and here they are {count:,}; let fewer stations "
                "serve each user"
            )
        self.values = count + streams * (streams + len(beams.stream)) + len(beams.link_station)

    def controls(self, groups: Groups, tails: Tails) -> Iterator[PowerControl]:
        system, subsets = self._system, []
        groups.passes = (1 if self._has_one_pass else 2) + (not system.hardening)
        for moments in self._moments(groups):
            tails.see(moments)
            subsets.append(self._weighted(moments))
        streams = [subset.moments for subset in subsets if subset.moments]
        if len(streams) < len(subsets):
            streams = self._second_pass(groups, subsets)
        controls = list(map(system.powers, (subset.weights for subset in subsets), streams))
        yield from controls
        yield from tails.trimmed_by_stream(controls)

    def _moments(self, groups: Groups) -> Iterator[JointMoments]:
        system, beams, (_, classes, starts) = self._system, self._system.beams, self._interferers
        shape, sizes = (len(beams.stream), system.streams.size), np.diff(beams.starts)

        def summed(samples: range, group: Indices) -> JointSums:
            count, kind = group[-1] + 1, float if self._is_by_stream else complex
            sums = JointSums(
                np.zeros((count, *shape), complex),
                np.zeros((count, len(energy_starts(system)) - 1)),
                np.zeros((count, classes, starts[-1]), kind),
            )
            block = groups.block(samples) if step == groups.batch else groups.arrays(samples)
            block.add_joint_sums(beams, group, self._interferers, sums)
            return sums

        upper, lower = _mirrored_places(sizes if self._counted else sizes[:0])
        step = groups.step(shape[0] * shape[1], _VALUES_AT_ONCE)
        step = max(min(step, _SAMPLES_SUMMED_AT_ONCE) // groups.batch, 1) * groups.batch
        for mean, energy, flat in groups.means(step, summed):
            if self._counted:
                flat[:, upper] = flat[:, lower].conj()
            second = [
                flat[:, start : start + size * size].reshape(classes, size, size)
                for start, size in zip(starts.tolist(), sizes.tolist(), strict=False)
            ]
            yield JointMoments(mean, energy_by_link(system, energy), second, self._counted)

    def _weighted(self, moments: JointMoments) -> _Weighted:
        system, beams = self._system, self._system.beams
        weights = system.weights(moments)
        energy = beams.energy_by_station(moments.energy, weights)
        # A stream that no beam hears is silenced, so its class's sum would no longer hold.
        if not self._has_one_pass or not energy[system.watts > 0].any(axis=1).all():
            return _Weighted(weights, energy, None)
        kind = self._interferers.kind
        signal, totals = np.zeros(len(kind)), np.zeros((len(kind), self._interferers.classes + 1))
        for i, second in enumerate(moments.second):
            a = weights[beams.of_stream(i)]
            signal[i] = abs(a @ moments.mean[beams.of_stream(i), i]) ** 2
            totals[i, :-1] = (second @ a.conj() @ a).real
        totals[:, 0] -= signal
        # A class's sum is shared out evenly, which changes no sum that the rates are made of.
        sizes = (kind[:, :, None] == np.arange(totals.shape[1])).sum(axis=1).clip(1)
        cross = np.take_along_axis(totals.clip(0) / sizes, kind, axis=1)
        return _Weighted(weights, energy, StreamMoments(signal, cross.T, energy))

    def _second_pass(self, groups: Groups, subsets: list[_Weighted]) -> list[StreamMoments]:
        beams, streams = self._system.beams, self._system.streams.size
        weights = np.array([subset.weights for subset in subsets])
        mean = np.zeros((len(subsets), streams), complex)
        power = np.zeros((len(subsets), streams, streams))
        step = groups.step(streams * len(beams.stream), _VALUES_AT_ONCE // 8)
        for batch, samples in groups.each(step, groups.arrays):
            share = groups.membership(batch, len(subsets)) / groups.counts(len(subsets))
            for i, x in stream_gains(beams, samples.x, weights):
                own = x[:, :, i].astype(complex)  # its mean's square is taken off its power
                squares = (x.real**2 + x.imag**2).astype(float)
                squares[:, :, i] = own.real**2 + own.imag**2
                mean[:, i] += (share * own).sum(axis=0)
                power[:, :, i] += np.einsum("sc,sck->ck", share, squares)
        signal = np.abs(mean) ** 2
        cross = np.maximum(power - signal[:, None] * np.eye(streams), 0)
        return list(map(StreamMoments, signal, cross, (subset.energy for subset in subsets)))


def _mirrored_places(sizes: Indices) -> tuple[Indices, Indices]:
    """In flat square matrices of these sizes: the upper entries, and their lower twins."""
    counts = sizes**2
    first, size = (counts.cumsum() - counts).repeat(counts), sizes.repeat(counts)
    row, column = np.divmod(np.arange(len(first)) - first, size)
    return np.flatnonzero(row < column), (first + column * size + row)[row < column]


def _classes_under_fixed_powers(system: SystemModel) -> tuple[Indices, int]:
    """`Interferers.kind`, and how many of the first classes the LSFD weights allow for.

    A stream is a class of its own. Results tell the others of its subnetwork from the rest.
    """
    is_counted, is_own = system.decoded_against > 0, np.eye(system.streams.size, dtype=bool)
    label = np.where(is_own, 0, 1 + ~system.same_subnetwork + 2 * ~is_counted)
    sends = is_own | (system.watts > 0)
    labels = np.unique(label[sends])
    return np.where(sends, labels.searchsorted(label), -1), int((labels <= 2).sum())
