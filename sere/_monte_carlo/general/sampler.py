"""What every user's channel makes of every unscaled beam in a fading sample."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._model.system import SystemModel
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.clustered.subnetwork import explicit_precoder
from sere._monte_carlo.general import kernels, simd_samples
from sere._monte_carlo.general.channels import Channels
from sere._monte_carlo.general.simd_samples import LaneValues, Sums
from sere._monte_carlo.own_precoder import Dependence, dependence_of
from sere._network import read_only_copy
from sere._numerics import blas, hermitian
from sere._numerics.jit import aligned_empty
from sere._numerics.lanes import WIDTH
from sere._numerics.ragged import Ragged
from sere._own import OwnFunction, generator
from sere._types import Array, Indices, Vector

# A direction's relative error is about its conditioning times the unit roundoff.
_MOST_CONDITIONING = {np.float32: 1e3, np.float64: 1e8}
# Rounding leaks a little of each stream, which must stay under the noise.
_MOST_SINGLE_SNR, _SINGLE_RANGE = 1e9, 1e12
_LEAST_SINGLE_BETA = 2
_VALUES_AT_ONCE = 2**17
MOST_SIMD_CHANNELS, _MOST_SIMD_ROWS = 2**17, 100  # beyond these, caches and BLAS win


class Samples(NamedTuple):
    x: Array
    """(sample, beam, user)."""
    energy: Vector
    """(sample, link): ‖v‖² on one station."""
    error: Vector | None
    """(sample, beam, user): vᴴ C_k v, where x is that of the estimates."""


def check_size(K: int, antennas: int) -> None:
    _checks.matrix_fits("simulating this model", 8 * K, antennas, "use sere.estimate")


class Sampler:
    def __init__(self, system: SystemModel, seed: int, dtype: type[np.floating]) -> None:
        self._system, self._channels, K = system, Channels(system, seed), system.net.K
        self._seed, self._own = seed, OwnFunction.of("precoder", system.model.precoder)
        check_size(K, len(self._channels.station_of))
        self.layout, whitening = self._laid_out(), self._whitening()
        self._dtype = dtype if not self._own and self._suits_single() else np.float64
        self._factors = {
            one: whitening.view(float).astype(one) for one in {self._dtype, np.float64}
        }
        self.batch = max(
            1,
            _VALUES_AT_ONCE // (K * len(system.beams.stream) + len(system.beams.link_station) + 1),
        )
        """How many samples to ask for at a time."""
        self._uses_simd = not self._own and self._suits_simd()
        self.block_size = WIDTH if self._uses_simd else self.batch

    def _suits_simd(self) -> bool:
        antennas, users = (np.diff(one.starts) for one in (self.layout.antennas, self.layout.users))
        channels = self._system.net.K * max(
            len(self._channels.station_of), len(self._system.beams.stream)
        )
        rows = np.minimum(antennas, users).max(initial=0)
        return bool(channels <= MOST_SIMD_CHANNELS and rows <= _MOST_SIMD_ROWS)

    @cached_property
    def _suppresses_copilot_users(self) -> bool:
        """Whether a transmitter has two users of one pilot, whose estimates may be parallel.

        Rounding would part those, so a solve in double precision then needs its channels so too.
        """
        users, pilot = self.layout.users, self._system.knowledge.number
        return len(np.unique(users.rows() * len(pilot) + pilot[users.values])) < len(users.values)

    def _laid_out(self) -> kernels.Layout:
        all_of = self._system.transmitters
        beams = self._system.beams
        counts = self._channels.counts
        K = self._system.net.K
        each = counts[all_of.stations.values]
        ends = np.append(0, each.cumsum())
        firsts = (counts.cumsum() - counts)[all_of.stations.values]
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
        all_of, spatial = self._system.transmitters, self._system.knowledge.spatial
        if spatial:
            return hermitian.factors(all_of.Z, spatial.N)[1].reshape(-1, spatial.N)
        return np.repeat(all_of.Z**-0.5, self._channels.counts[all_of.stations.values], 0).astype(
            complex
        )

    def _suits_single(self) -> bool:
        system, all_of = self._system, self._system.transmitters
        watts = system.allocation if system.model.has_given_watts else system.limits.watts
        # Optimised powers magnify rounding, and so do the low rates of a crowded network.
        is_delicate = system.model.optimizes or system.net.N < _LEAST_SINGLE_BETA * system.net.K
        if is_delicate or not len(all_of.offsets):
            return False
        amplitude = system.knowledge.amplitude[system.beams.link_stream, system.beams.link_station]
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

    def buffers(self) -> tuple[Vector, Vector]:
        """For `fill`."""
        shape = len(self._system.beams.stream), 2 * self._system.net.K
        return np.empty(shape), np.empty(2 * self.layout.v_starts[-1])

    def fill(self, sample: int, x: Vector, v: Vector, of_estimates: bool = False) -> None:
        """Each transmitter of each sample has the precision that it needs, whatever the batch."""
        left, conditioning = np.arange(len(self.layout.offsets)), np.empty(len(self.layout.offsets))
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            known, true = self._channels.draw(sample, dtype)
            heard = known if of_estimates else true
            known = self._own_directions(self._own, sample, known) if self._own else known
            if blas_works():
                routines, factors = blas.routines(dtype is np.float32), self._factors[dtype]
                kernels.transmit(
                    routines, left, self.layout, factors, known, heard, x, v, conditioning
                )
                if not len(left := left[conditioning[left] > _MOST_CONDITIONING[dtype]]):
                    return
        for t in left.tolist():
            self._explicit(t, *(one.view(complex) for one in (known, heard, x, v)))

    def _own_directions(self, own: OwnFunction, sample: int, known: Array) -> Array:
        """Laid out as the estimates, which MR sends as they are."""
        directions = np.zeros(known.shape)
        found = self._call(own, self._channels.for_users(known), sample)
        directions.view(complex)[self._channels.exists] = found.T
        return directions

    def _call(self, own: OwnFunction, estimates: Array, sample: int) -> Array:
        """One sample a call, so that the function's random numbers do not depend on a batch."""
        arguments = (
            read_only_copy(self._system.net),
            estimates[None].copy(),
            generator(own.key, self._seed, sample),
        )
        return np.asarray(
            own.array(arguments, (1, *estimates.shape), "iufc", "sample, user, antenna")[0]
        )

    @cached_property
    def dependence(self) -> Dependence:
        """Between the beams of one stream."""
        system, channels = self._system, self._channels
        if not (self._own and system.model.is_local and np.diff(system.beams.starts).max() > 1):
            return Dependence.NONE
        first, second = (channels.for_users(channels.draw(one, np.float64)[0]) for one in (0, 1))
        return dependence_of(system, first, second, partial(self._call, self._own))

    def _explicit(self, t: int, known: Array, heard: Array, x: Array, directions: Array) -> None:
        layout = self.layout
        antennas, users, own = layout.antennas.row(t), layout.users.row(t), layout.beams.span(t)
        if len(users):
            F = self._factors[np.float64][layout.antennas.span(t)].view(complex)
            F = F.reshape(-1, F.shape[1], F.shape[1])
            X = (F @ known[np.ix_(antennas, users)].reshape(*F.shape[:2], -1)).reshape(
                len(antennas), -1
            )
            v = explicit_precoder(X.T, layout.offsets[t])[:, layout.places[own]]
            v = (F.swapaxes(1, 2) @ v.reshape(*F.shape[:2], -1)).reshape(v.shape).T
        else:
            v = known[np.ix_(antennas, layout.places[own])].conj().T
        beams = layout.beams.values[own]
        x[beams] = v @ heard[antennas]
        directions[layout.v_starts[beams, None] + np.arange(len(antennas))] = v

    def _no_sums(self, groups: int) -> Sums:
        beams = self._system.beams
        of_copilots = groups, len(beams.stream), beams.copilot_users.shape[1]
        return Sums(
            mean=np.zeros(of_copilots, complex),
            square=np.zeros(of_copilots),
            power=np.zeros((groups, len(beams.stream), len(beams.copilot_users))),
            energy=np.zeros((groups, len(beams.link_station))),
        )

    def _room_for(self, samples: int) -> LaneValues:
        beams = self._system.beams
        x = np.empty((samples, len(beams.stream), 2 * self._system.net.K))
        return LaneValues(x, np.zeros((samples, len(beams.link_station))))

    def sums(self, first: int, group: Indices, shift: Array) -> Sums:
        """Of up to `WIDTH` samples from `first` on, by their `group`, which ascends from 0."""
        beams, into = self._system.beams, self._no_sums(group[-1] + 1)
        if self._uses_simd and self._filled_by_simd(first, group, shift, into, self._room_for(0)):
            return into
        into, (x, v) = Sums(*map(np.zeros_like, into)), self.buffers()
        for sample, own in enumerate(group.tolist(), first):
            self.fill(sample, x, v)
            kernels.add_moments(beams, x, shift, into.mean[own], into.square[own], into.power[own])
            kernels.add_energies(v, self.layout.link_v_starts, into.energy[own])
        return into

    def block(self, samples: range) -> Samples:
        """As a call, for up to `block_size` samples, whose precision may depend on each other."""
        if self._uses_simd and self._system.model.bound != "estimated":
            kept, no_sums = self._room_for(len(samples)), self._no_sums(0)
            no_groups, no_shift = np.zeros(0, np.int64), np.zeros((0, 0), complex)
            if self._filled_by_simd(samples.start, no_groups, no_shift, no_sums, kept):
                return Samples(kept.x.view(complex), kept.energy, None)
        return self(samples)

    def _filled_by_simd(
        self, first: int, group: Indices, shift: Array, into: Sums, kept: LaneValues
    ) -> bool:
        """False if some sample needs the care that only one at a time can have."""
        shape = 2, len(self._channels.station_of), 2, self._system.net.K * WIDTH
        draws = simd_samples.draw_estimates_first, simd_samples.draw_channels_first
        left = np.ones(len(self.layout.offsets), bool)
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            if dtype is self._dtype or self._suppresses_copilot_users:
                space = aligned_empty(int(np.prod(shape)), np.dtype(dtype)).reshape(shape)
                channels = self._channels.drawn_by(*draws, first, *space)
            masks = np.zeros((len(into.power), WIDTH), dtype)
            masks[group, np.arange(len(group))] = 1
            nodes = self.layout, self._system.beams, self._factors[dtype]
            most = _MOST_CONDITIONING[dtype]
            simd_samples.transmit(left, *nodes, *channels, most, shift, masks, into, kept)
            if not left.any():
                return True
        return False

    def __call__(self, samples: range) -> Samples:
        """For the rates of single samples, which under `estimated` go by the estimates."""
        beams, (_, v), starts = self._system.beams, self.buffers(), self.layout.link_v_starts
        x, energy = self._room_for(len(samples))
        of_estimates = self._system.model.bound == "estimated"
        covariances = self._system.knowledge.error_by_station() if of_estimates else None
        error = np.zeros(x.view(complex).shape if covariances is not None else 0)
        for place, sample in enumerate(samples):
            self.fill(sample, x[place], v, of_estimates)
            kernels.add_energies(v, starts, energy[place])
            if covariances is not None:
                kernels.error_powers(beams, v.view(complex), starts, covariances, error[place])
        return Samples(x.view(complex), energy, None if covariances is None else error)
