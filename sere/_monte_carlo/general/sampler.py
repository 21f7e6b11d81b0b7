"""What every user receives of every unscaled stream in a fading sample."""

from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._model.plan import Plan
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.clustered.subnetwork import explicit_precoder
from sere._monte_carlo.general import kernels
from sere._numerics import blas
from sere._numerics.random import stream_key, subkey
from sere._types import Array, Indices, Vector

_PILOT_STREAM = -3
# A direction's relative error is about its conditioning times the unit roundoff.
_MOST_CONDITIONING = {np.float32: 1e3, np.float64: 1e8}
# Rounding leaks a little of each stream, which must stay under the noise.
_MOST_SINGLE_SNR, _SINGLE_RANGE = 1e9, 1e12
_VALUES_AT_ONCE = 2**17


class Samples(NamedTuple):
    own: Array
    """(sample, user): x_kk."""
    cross: Vector
    """(sample, stream, user): |x_ki|², and 0 for a user's own stream."""
    energy: Vector
    """(sample, link): ‖v_i‖² on one station, for `Sampler.links`."""


class _Channels(NamedTuple):
    amplitude: Array
    deviation: Array
    whitening: Array


class Sampler:
    def __init__(self, plan: Plan, seed: int, dtype: type[np.floating]) -> None:
        net, self._plan, key = plan.net, plan, stream_key(seed)
        _checks.matrix_fits("simulating this model", 8 * net.K, net.N, "use sere.estimate")
        self._keys = np.array([key, subkey(key, _PILOT_STREAM)], np.uint64)
        self._station_of = np.repeat(np.arange(len(net.antennas)), net.antennas)
        self._lay_out()
        self._dtype = dtype if self._suits_single() else np.float64
        self._channels: dict[type, _Channels] = {}
        self.batch = max(1, _VALUES_AT_ONCE // (net.K**2 + len(self.links[0])))
        """How many samples to ask for at a time."""

    def _lay_out(self) -> None:
        """As `kernels.transmit` takes the transmitters."""
        counts, empty = self._plan.net.antennas, np.zeros(0, np.int64)
        first, parts, whitening, bounds, links = (
            np.cumsum(counts) - counts,
            [empty],
            [np.zeros(0)],
            [],
            [(empty, empty)],
        )
        size = link_count = 0
        for streams, stations, users, scales, _ in self._plan.transmitters:
            each, users = counts[stations], np.sort(users)
            antennas = np.repeat(first[stations] - (np.cumsum(each) - each), each) + np.arange(
                each.sum()
            )
            own = [antennas, users, streams, users.searchsorted(streams)]
            ends = size + np.cumsum([0, *map(len, own)])
            whitening.append(np.pad(np.repeat(scales, each), (0, ends[-1] - ends[1])))
            links.append((np.repeat(streams, len(stations)), np.tile(stations, len(streams))))
            bounds.append([*ends, link_count])
            parts, size, link_count = parts + own, ends[-1], link_count + len(links[-1][0])
        self._indices, self._whitening = np.concatenate(parts), np.concatenate(whitening)
        self._bounds = np.array(bounds, np.int64).reshape(-1, 6)
        self._offsets = np.array([one.offset for one in self._plan.transmitters], float)
        self.links: tuple[Indices, ...] = tuple(map(np.concatenate, zip(*links, strict=True)))
        """The stream and the station of each link."""

    def _suits_single(self) -> bool:
        plan = self._plan
        watts = (
            plan.budget.watts.max() if isinstance(plan.allocation, str) else plan.allocation.max()
        )
        for streams, stations, _, whitening, _ in plan.transmitters:
            strongest = ((plan.knowledge.amplitude[streams][:, stations] * whitening) ** 2).max(
                axis=1
            )
            if strongest.min() < 1 / _SINGLE_RANGE or strongest.max() > _SINGLE_RANGE:
                return False
        return bool(
            1 / _SINGLE_RANGE
            < plan.gains.max()
            < min(_MOST_SINGLE_SNR / (watts or 1), _SINGLE_RANGE)
        )

    def _draw(self, sample: int, dtype: type) -> tuple[Array, Array]:
        knowledge, K = self._plan.knowledge, self._plan.net.K
        if dtype not in self._channels:
            deviation = np.zeros((K, 0)) if knowledge.error is None else np.sqrt(knowledge.error)
            arrays = (knowledge.amplitude.T, deviation.T, self._whitening)
            self._channels[dtype] = _Channels(*(np.ascontiguousarray(one, dtype) for one in arrays))
        known: Array = np.empty((len(self._station_of), 2 * K), dtype)
        true = known if knowledge.error is None else np.empty_like(known)
        nodes = (self._plan.pilot_numbers, self._station_of)
        kernels.draw(self._keys, sample, *nodes, *self._channels[dtype][:2], known, true)
        return known, true

    def _fill(self, sample: int, x: Vector, energy: Vector) -> None:
        """Each transmitter of each sample has the precision that it needs, whatever the batch."""
        left, conditioning = np.arange(len(self._bounds)), np.empty(len(self._bounds))
        for dtype in dict.fromkeys([self._dtype, np.float64]):
            known, true = self._draw(sample, dtype)
            if blas_works():
                layout = (
                    self._bounds,
                    self._indices,
                    self._channels[dtype].whitening,
                    self._offsets,
                )
                routines = blas.routines(dtype is np.float32)
                kernels.transmit(
                    routines, left, *layout, self._station_of, known, true, x, energy, conditioning
                )
                if not len(left := left[conditioning[left] > _MOST_CONDITIONING[dtype]]):
                    return
        for t in left.tolist():
            self._explicit(t, known.view(complex), true.view(complex), x.view(complex), energy)

    def _explicit(self, t: int, known: Array, true: Array, x: Array, energy: Vector) -> None:
        cut = self._bounds[t]
        antennas, users, streams, places = np.split(self._indices[: cut[4]], cut[:4])[1:]
        scales = self._whitening[cut[0] : cut[1], None]
        X = (known[antennas] * scales).T
        v = (
            explicit_precoder(X[users], self._offsets[t])[:, places]
            if len(users)
            else X[streams].conj().T
        )
        v = v * scales
        x[streams] = v.T @ true[antennas]
        firsts = np.flatnonzero(np.diff(self._station_of[antennas], prepend=-1))
        found = np.add.reduceat(np.abs(v) ** 2, firsts).T.ravel()
        energy[cut[5] : cut[5] + len(found)] = found

    def __call__(self, samples: range) -> Samples:
        K, everyone = self._plan.net.K, self._plan.everyone
        x, energy = np.zeros((len(samples), K, 2 * K)), np.empty((len(samples), len(self.links[0])))
        for place, sample in enumerate(samples):
            self._fill(sample, x[place], energy[place])
        own = x.view(complex)[:, everyone, everyone]
        np.square(x, out=x)
        cross = x[..., ::2] + x[..., 1::2]
        cross[:, everyone, everyone] = 0
        return Samples(own, cross, energy)
