"""The tuned sampler for Rayleigh and Rician fading: kernels, in single precision where it is safe.

A small network's samples go side by side through the vector registers, and a large one's one at a
time through BLAS. Either gives what `plain.PlainSampler` does.
"""

import math
from functools import cached_property

import numpy as np

from sere._model.support import FIXED_PHASES, OTHER_ESTIMATES, THE_BOOKS_MODEL, UNIT_BEAMS
from sere._model.system import SystemModel
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.general import kernels, simd_samples
from sere._monte_carlo.general.channels import Channels
from sere._monte_carlo.general.simd_samples import LaneValues
from sere._monte_carlo.plain import regularized_inverse
from sere._monte_carlo.samples import Sampler, Samples, Sums, check_size
from sere._numerics import blas, hermitian
from sere._numerics.arrays import Ragged
from sere._numerics.jit import aligned_empty
from sere._numerics.lanes import WIDTH
from sere._types import Array, Indices, Vector

SUPPORT = THE_BOOKS_MODEL.also(FIXED_PHASES | OTHER_ESTIMATES | UNIT_BEAMS)
# A direction's relative error is about its conditioning times the unit roundoff.
_MOST_CONDITIONING = {np.float32: 1e3, np.float64: 1e8}
# Rounding leaks a little of each stream, which must stay under the noise.
_MOST_SINGLE_SNR, _SINGLE_RANGE = 1e9, 1e12
_VALUES_AT_ONCE = 2**17
MOST_SIMD_CHANNELS, _MOST_SIMD_ROWS = 2**17, 100  # beyond these, caches and BLAS win


class TunedSampler(Sampler):
    def __init__(self, system: SystemModel, seed: int, dtype: type[np.floating]) -> None:
        self._system, self._antennas, K = system, system.all_antennas, system.net.K
        check_size(K, self._antennas.count)
        self._channels = Channels(system, seed)
        self.layout, whitening = self._laid_out(), self._whitening().view(float)
        self._dtype = dtype if dtype is np.float32 and self._is_in_single_range() else np.float64
        self._factors = {one: whitening.astype(one) for one in {self._dtype, np.float64}}
        values = K * len(system.beams.stream) + len(system.beams.link_station) + 1
        self.batch, self._uses_simd = max(1, _VALUES_AT_ONCE // values), self._suits_simd()
        self.block_size = WIDTH if self._uses_simd else self.batch

    def _suits_simd(self) -> bool:
        antennas, users = (np.diff(one.starts) for one in (self.layout.antennas, self.layout.users))
        channels = self._system.net.K * max(self._antennas.count, len(self._system.beams.stream))
        rows = np.minimum(antennas, users).max(initial=0)
        return bool(channels <= MOST_SIMD_CHANNELS and rows <= _MOST_SIMD_ROWS)

    @cached_property
    def _suppresses_copilot_users(self) -> bool:
        """Whether a transmitter has two users of one pilot, whose estimates may be parallel.

        Rounding would part those, so a solve in double precision then needs its channels so too.
        """
        users, pilot = self.layout.users, self._system.statistics.number
        return len(np.unique(users.rows() * len(pilot) + pilot[users.values])) < len(users.values)

    def _laid_out(self) -> kernels.Layout:
        all_of = self._system.transmitters
        beams = self._system.beams
        counts = self._antennas.counts
        K = self._system.net.K
        each = counts[all_of.stations.values]
        ends = np.append(0, each.cumsum())
        firsts = self._antennas.firsts[all_of.stations.values]
        antennas = np.repeat(firsts - ends[:-1], each) + np.arange(ends[-1])
        keys, places = np.sort(all_of.users.rows() * K + all_of.users.values), all_of.streams
        if len(keys):
            rows = all_of.beams.rows()
            places = keys.searchsorted(rows * K + all_of.streams) - all_of.users.starts[rows]
        link_v_starts = np.append(0, counts[beams.link_station].cumsum())
        return kernels.Layout(
            all_of.beams,
            places,
            Ragged(antennas, ends[all_of.stations.starts]),
            Ragged(keys % K, all_of.users.starts),
            all_of.offsets,
            link_v_starts[beams.link_starts],
            link_v_starts,
        )

    def _whitening(self) -> Array:
        """With the layout's antennas: that row of its station's lower F, for which F Z Fᴴ = I."""
        all_of, spatial = self._system.transmitters, self._system.statistics.spatial
        if spatial:
            return hermitian.factors(all_of.Z, spatial.N)[1].reshape(-1, spatial.N)
        counts = self._antennas.counts[all_of.stations.values]
        return np.repeat(all_of.Z**-0.5, counts, 0).astype(complex)

    def _is_in_single_range(self) -> bool:
        system, all_of = self._system, self._system.transmitters
        watts = system.allocation if system.model.has_given_watts else system.limits.watts
        if not len(all_of.offsets):
            return False
        amplitude = system.statistics.amplitude[system.beams.link_stream, system.beams.link_station]
        strongest = np.maximum.reduceat(amplitude**2, system.beams.link_starts[:-1])[
            all_of.beams.values
        ]
        z, rows = all_of.Z[:, 0], all_of.beams.rows()
        least, most = (
            one.reduceat(z, all_of.stations.starts[:-1])[rows] for one in (np.minimum, np.maximum)
        )
        return bool(
            (strongest / most).min() > 1 / _SINGLE_RANGE
            and (strongest / least).max() < _SINGLE_RANGE
            and 1 / _SINGLE_RANGE
            < system.gains.max()
            < min(_MOST_SINGLE_SNR / (watts.max() or 1), _SINGLE_RANGE)
        )

    def _fill(self, sample: int, x: Vector, v: Vector, of_estimates: bool) -> None:
        """Each transmitter of each sample has the precision that it needs, whatever the batch."""
        left, conditioning = np.arange(len(self.layout.offsets)), np.empty(len(self.layout.offsets))
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            known, true = self._channels.draw(sample, dtype)
            rated = known if of_estimates else true
            if blas_works():
                routines, factors = blas.routines(dtype is np.float32), self._factors[dtype]
                kernels.transmit(
                    routines, left, self.layout, factors, known, rated, x, v, conditioning
                )
                if not len(left := left[conditioning[left] > _MOST_CONDITIONING[dtype]]):
                    return
        for t in left.tolist():
            self._explicit(t, *(one.view(complex) for one in (known, rated, x, v)))

    def _explicit(self, t: int, known: Array, rated: Array, x: Array, directions: Array) -> None:
        layout = self.layout
        antennas, users, own = layout.antennas.row(t), layout.users.row(t), layout.beams.span(t)
        if len(users):
            F = self._factors[np.float64][layout.antennas.span(t)].view(complex)
            F = F.reshape(-1, F.shape[1], F.shape[1])
            X = (F @ known[np.ix_(antennas, users)].reshape(*F.shape[:2], -1)).reshape(
                len(antennas), -1
            )
            v = regularized_inverse(X.T, layout.offsets[t])[:, layout.places[own]]
            v = (F.swapaxes(1, 2) @ v.reshape(*F.shape[:2], -1)).reshape(v.shape).T
        else:
            v = known[np.ix_(antennas, layout.places[own])].conj().T
        beams = layout.beams.values[own]
        x[beams] = v @ rated[antennas]
        directions[layout.v_starts[beams, None] + np.arange(len(antennas))] = v

    def _room_for(self, samples: int) -> LaneValues:
        beams = self._system.beams
        x = np.empty((samples, len(beams.stream), 2 * self._system.net.K))
        return LaneValues(x, np.zeros((samples, len(beams.link_station))))

    def sums(self, first: int, group: Indices, shift: Array) -> Sums | None:
        if not self._uses_simd:
            return None
        into = Sums.zeros(self._system.beams, group[-1] + 1)
        return into if self._filled_by_simd(first, group, shift, into, self._room_for(0)) else None

    def block(self, samples: range, of_estimates: bool = False) -> Samples:
        if self._uses_simd and not of_estimates:
            kept, no_sums = self._room_for(len(samples)), Sums.zeros(self._system.beams, 0)
            no_groups, no_shift = np.zeros(0, np.int64), np.zeros((0, 0), complex)
            if self._filled_by_simd(samples.start, no_groups, no_shift, no_sums, kept):
                return Samples(kept.x.view(complex), kept.energy, None)
        return self(samples, of_estimates)

    def _filled_by_simd(
        self, first: int, group: Indices, shift: Array, into: Sums, kept: LaneValues
    ) -> bool:
        """False if a matrix is ill-conditioned; the caller then uses BLAS."""
        shape = 2, self._antennas.count, 2, self._system.net.K * WIDTH
        draws = simd_samples.draw_estimates_first, simd_samples.draw_channels_first
        left = np.ones(len(self.layout.offsets), bool)
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            if dtype is self._dtype or self._suppresses_copilot_users:
                space = aligned_empty(math.prod(shape), np.dtype(dtype)).reshape(shape)
                channels = self._channels.drawn_by(*draws, first, *space)
            masks = np.zeros((len(into.power), WIDTH), dtype)
            masks[group, np.arange(len(group))] = 1
            nodes = self.layout, self._system.beams, self._factors[dtype]
            most = _MOST_CONDITIONING[dtype]
            simd_samples.transmit(left, *nodes, *channels, most, shift, masks, into, kept)
            if not left.any():
                return True
        return False

    def __call__(self, samples: range, of_estimates: bool = False) -> Samples:
        beams, starts = self._system.beams, self.layout.link_v_starts
        (x, energy), v = self._room_for(len(samples)), np.empty(2 * self.layout.v_starts[-1])
        covariances = self._system.statistics.error_by_station() if of_estimates else None
        error = np.zeros(x.view(complex).shape if covariances is not None else 0)
        for place, sample in enumerate(samples):
            self._fill(sample, x[place], v, of_estimates)
            kernels.add_energies(v, starts, energy[place])
            if covariances is not None:
                kernels.error_powers(beams, v.view(complex), starts, covariances, error[place])
        return Samples(x.view(complex), energy, None if covariances is None else error)
