"""The tuned stages put together, in single precision where that is safe.

It gives what `plain.PlainSampler` does. The user's channels take the place of the fading's kernel,
and the user's precoder that of the directions', while the other stages stay.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from sere._model.support import THE_BOOKS_MODEL, TUNED_STAGES
from sere._model.system import SystemModel
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.directions import DirectionRows
from sere._monte_carlo.own_precoder import OwnPrecoder, batch_size
from sere._monte_carlo.plain import PlainSampler
from sere._monte_carlo.samples import Block, Sampler, Samples, batches, check_size
from sere._monte_carlo.tuned.by_blas import ByBlas
from sere._monte_carlo.tuned.by_lanes import ByLanes
from sere._monte_carlo.tuned.channels import Channels, Drawn
from sere._monte_carlo.tuned.stages import Layout
from sere._numerics.arrays import ratio
from sere._numerics.lanes import WIDTH
from sere._types import Array

SUPPORT = THE_BOOKS_MODEL.also(TUNED_STAGES)
MOST_CHANNELS_IN_LANES, _MOST_ROWS_IN_LANES = 2**17, 100  # beyond these, caches and BLAS win
_WIDEST_IN_LANES = 2**13  # a transmitter's antennas times its suppressed streams
# From so many antennas a block, its matrices are worth reading once for many samples.
_FEWEST_FOR_BATCHES = 24
# Rounding leaks a little of each stream, which must stay under the noise.
_MOST_SINGLE_SNR, _SINGLE_RANGE = 1e9, 1e12
_MOST_IN_SINGLE, _MOST_IN_DOUBLE, _LEAK_IN_SINGLE, _WORTH_TRYING = 300.0, 1e8, 1e5, 10.0
_MOST_GROWTH_OVER_NOISE = 3e5


class _Attempt(NamedTuple):
    """At a transmitter's solve."""

    drawn_in: type[np.floating]
    solved_in: type[np.floating]
    most_conditioning: float


def applies(system: SystemModel) -> bool:
    return SUPPORT.covers(system.features) and (_is_small(system) or blas_works())


def _is_small(system: SystemModel) -> bool:
    transmitters, antennas = system.transmitters, system.statistics.law.antennas
    ends = np.append(0, antennas.counts[transmitters.stations.values].cumsum())
    rows = np.minimum(
        np.diff(ends[transmitters.stations.starts]), np.diff(transmitters.suppressed.starts)
    )
    channels = system.streams.size * max(antennas.count, len(system.beams.stream))
    return bool(channels <= MOST_CHANNELS_IN_LANES and rows.max(initial=0) <= _MOST_ROWS_IN_LANES)


class TunedSampler(Sampler):
    def __init__(self, system: SystemModel, seed: int, dtype: type[np.floating]) -> None:
        self._system, self._seed, self._antennas = system, seed, system.statistics.law.antennas
        check_size(system.streams.size, self._antennas.count)
        blocks, is_small = self._antennas.count // self._antennas.n, _is_small(system)
        with_empty_lanes = blocks + -blocks % WIDTH
        has_large_blocks = self._antennas.n * with_empty_lanes >= _FEWEST_FOR_BATCHES * blocks
        self._channels = Channels(system, seed, has_samples_in_lanes=is_small or has_large_blocks)
        self._rows = rows = DirectionRows(system)
        self._layout = Layout.of(system, rows)
        form = ByLanes if is_small and not self._suits_blas_anyway() else ByBlas
        self.stages = form(system, self._channels, rows, self._layout)
        # Large blocks take so long to draw that drawing them once, in double precision, is quicker.
        may_be_redrawn = self._antennas.n >= _FEWEST_FOR_BATCHES and self._suppresses_copilots
        is_single = dtype is np.float32 and not may_be_redrawn and _is_in_single_range(system)
        self._dtype = np.float32 if is_single and _can_estimate_in_single(system) else np.float64
        self._attempts = self._attempts_from(self._dtype)
        self._own = OwnPrecoder.of(system, seed)
        self.batch = max(self.stages.batch, batch_size(system) if self._own else 1)

    def _attempts_from(self, dtype: type[np.floating]) -> list[_Attempt]:
        """A direction's relative error is about its conditioning times the unit roundoff."""
        exact = _Attempt(np.float64, np.float64, _MOST_IN_DOUBLE)
        if dtype is np.float64:
            return [exact]
        # That error leaks every stream to the others, which counts by how far they top the noise.
        most = min(_MOST_IN_SINGLE, _LEAK_IN_SINGLE / np.sqrt(_highest_snr(self._system)))
        attempts = [_Attempt(np.float32, np.float32, most)] if most > _WORTH_TRYING else []
        if not self._suppresses_copilots:  # rounded channels count by the conditioning's root
            attempts.append(_Attempt(np.float32, np.float64, _MOST_IN_SINGLE**2))
        return [*attempts, exact]

    def _estimates_for(self, drawn: Drawn, samples: range) -> Iterator[tuple[_Attempt, Array]]:
        for attempt in self._attempts:
            is_drawn = attempt.drawn_in is self._dtype
            yield (
                attempt,
                (drawn if is_drawn else self.stages.draw(samples, attempt.drawn_in)).estimates,
            )

    def _suits_blas_anyway(self) -> bool:
        """The user's known channels need no lanes, and a wide transmitter's outgrow the cache."""
        antennas, suppressed = self._layout.antennas, self._layout.suppressed
        widest = (np.diff(antennas.starts) * np.diff(suppressed.starts)).max(initial=0)
        return self._channels.needs_no_kernel and widest > _WIDEST_IN_LANES and blas_works()

    def __call__(self, samples: range) -> Block:
        if self._own:
            return self._under_the_users_precoder(self._own, samples)
        drawn = self.stages.draw(samples, self._dtype)
        shortcut = self._by_the_inverse(drawn, samples) if self._needs_no_directions else None
        return shortcut or self.stages.effective_gains(
            self._directions(drawn, samples), drawn, samples
        )

    def estimates_and_channels(self, samples: range) -> tuple[Array, Array]:
        shape = len(samples), self._system.streams.size, self._system.net.N
        estimates, channels = np.empty(shape, complex), np.empty(shape, complex)
        for batch in batches(samples, self._channels.batch):
            drawn = self._channels.draw(batch, np.float64)
            part = slice(batch.start - samples.start, batch.stop - samples.start)
            estimates[part], channels[part] = (self._as_array(lanes, batch) for lanes in drawn)
        return estimates, channels

    def _as_array(self, lanes: Array, samples: range) -> Array:
        """(sample, stream, antenna), with no padding."""
        return self._antennas.unpadded(self._channels.by_stream(lanes, samples))

    def _directions(self, drawn: Drawn, samples: range) -> Array:
        """Each transmitter gets the precision that it needs, and in the end the plain stage."""
        v, left = self.stages.unsolved(samples, self._dtype)
        for attempt, estimates in self._estimates_for(drawn, samples):
            self.stages.solve(estimates, attempt.solved_in, attempt.most_conditioning, left, v)
            if not left.any():
                return v
        unsolved = compress(self._system.transmitters, np.atleast_2d(left).sum(axis=0))
        estimates = self._antennas.padded(self.estimates_and_channels(samples)[0])
        by_row = self._rows.of(self._plain.directions(estimates, unsolved))
        self.stages.complete(by_row, samples, left, v)
        return v

    @cached_property
    def _plain(self) -> PlainSampler:
        return PlainSampler(self._system, self._seed)

    @cached_property
    def _suppresses_copilots(self) -> bool:
        """Whether a transmitter has two streams of one pilot, whose estimates may be parallel.

        Rounding would part those, so a solve in double precision then needs its channels so too.
        """
        suppressed, pilot = self._layout.suppressed, self._system.statistics.pilot
        pairs = suppressed.rows() * len(pilot) + pilot[suppressed.values]
        return len(np.unique(pairs)) < len(pairs)

    def _under_the_users_precoder(self, precoder: OwnPrecoder, samples: range) -> Block:
        """It is called for whole batches of its own, which need not be those of the stages."""
        called, blocks = precoder.samples_for(samples), []
        parts = list(batches(called, self.stages.batch))
        lanes = [self._channels.draw(part, np.float64) for part in parts]
        arrays = [self._as_array(d.estimates, part) for d, part in zip(lanes, parts, strict=True)]
        estimates = arrays[0] if len(parts) == 1 else np.concatenate(arrays)
        by_row = precoder(estimates, called, self._rows.of)
        for drawn, part in zip(lanes, parts, strict=True):
            wanted = range(max(part.start, samples.start), min(part.stop, samples.stop))
            if wanted:
                given = by_row[wanted.start - called.start : wanted.stop - called.start]
                v, held = (
                    self.stages.held_directions(given, wanted),
                    self.stages.held(drawn, wanted),
                )
                blocks.append(self.stages.effective_gains(v, held, wanted))
        return blocks[0] if len(blocks) == 1 else Samples.joined(blocks)

    @cached_property
    def _needs_no_directions(self) -> bool:
        """In the uplink of one transmitter that knows all channels, and suppresses all streams.

        Its Z must be the noise, so that a whitened direction's norm is the noise that it collects.
        """
        system, layout = self._system, self._layout
        if not system.model.is_uplink or system.model.pilots or len(layout.offsets) != 1:
            return False
        counts = len(layout.beams.values), len(layout.suppressed.values)
        is_whole = counts == (system.streams.size,) * 2 and counts[0] <= len(layout.antennas.values)
        return is_whole and bool(layout.offsets[0] or (system.noise.data == 1).all())

    def _by_the_inverse(self, drawn: Drawn, samples: range) -> Samples | None:
        """With Q = (XᴴX + offset)⁻¹, the gains are I - offset Q, and ‖v‖² is in Q - offset Q².

        None where a stream is so weak that those differences cancel.
        """
        offset = float(self._layout.offsets[0])
        for (_, dtype, most), estimates in self._estimates_for(drawn, samples):
            Q = self.stages.inverse(estimates, samples, dtype, most)
            if Q is None:
                continue
            diagonal, parts = np.einsum("skk->sk", Q).real.astype(float), Q.view(dtype)
            energy = diagonal - offset * np.vecdot(parts, parts)
            if (energy * most > diagonal).all():
                x = -offset * Q
                np.einsum("skk->sk", x)[:] += 1
                return Samples(x, energy)
        return None


def _most_watts(system: SystemModel) -> float:
    watts = system.allocation if system.model.has_given_watts else system.limits.watts
    return float(watts.max()) or 1.0


def _highest_snr(system: SystemModel) -> float:
    """Of any stream, over all antennas."""
    return float((system.gains @ system.antennas).max()) * _most_watts(system)


def _is_in_single_range(system: SystemModel) -> bool:
    transmitters, beams = system.transmitters, system.beams
    if not len(transmitters.offsets):
        return False
    amplitude = system.statistics.amplitude[beams.link_stream, beams.link_station]
    strongest = np.maximum.reduceat(amplitude**2, beams.link_starts[:-1])[transmitters.beams.values]
    z, row = transmitters.Z[:, 0], transmitters.beams.rows()
    least_z = np.minimum.reduceat(z, transmitters.stations.starts[:-1])[row]
    most_z = np.maximum.reduceat(z, transmitters.stations.starts[:-1])[row]
    most_gain = min(_MOST_SINGLE_SNR / _most_watts(system), _SINGLE_RANGE)
    return bool(
        (strongest / most_z).min() > 1 / _SINGLE_RANGE
        and (strongest / least_z).max() < _SINGLE_RANGE
        and 1 / _SINGLE_RANGE < system.gains.max() < most_gain
    )


def _can_estimate_in_single(system: SystemModel) -> bool:
    """In ĥ = A F y, a nearly singular correlation makes terms that are far larger than their sum.

    What rounding leaves of them must stay under the noise.
    """
    statistics = system.statistics
    if statistics.training is None or statistics.law.correlation is None:
        return True
    A, F = (np.abs(matrices).max(axis=(2, 3)) for matrices in statistics.estimator_matrices())
    growth = ratio(A * F[:, statistics.pilot], np.sqrt(statistics.watts))
    snr = system.gains.T * _most_watts(system)
    return bool((growth * np.sqrt(snr)).max() < _MOST_GROWTH_OVER_NOISE)
