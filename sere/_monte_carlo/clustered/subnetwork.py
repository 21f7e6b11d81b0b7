"""The powers that one subnetwork delivers in each fading sample, at the precision each needs."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from sere import _checks
from sere._estimators.clustered.fixed_point import require_separable
from sere._model.request import RateRequest
from sere._monte_carlo.clustered import products
from sere._monte_carlo.clustered.powers import received_powers
from sere._monte_carlo.clustered.self_test import blas_works
from sere._monte_carlo.plain import regularized_inverse
from sere._numerics import blas
from sere._numerics.arrays import ratio
from sere._numerics.random import fading
from sere._numerics.threads import clock
from sere._types import Array, Indices, Vector

# A sample's relative error is about its conditioning times the unit roundoff.
_MOST_CONDITIONING = {np.float32: 2e3, np.float64: 1e8}
_SINGLE_RANGE = 1e12
_BATCH_ENTRIES = 2**16


def check_size(which: str, users: int, foreign: int, antennas: int) -> None:
    _checks.matrix_fits(f"simulating {which}", users + foreign, max(antennas, users), "raise M")


class SubnetworkSampler:
    """Subnetwork m of `request`. Its powers are laid out as `received_powers` says."""

    def __init__(self, request: RateRequest, m: int, key: np.uint64, zero_forcing: bool) -> None:
        net, stations = request.net, request.subnetworks.stations[m]
        self._key, self._users = key, request.subnetworks.users[m]
        self._foreign = request.users[request.foreign(m)]
        K, N, R = len(self._users), int(request.subnetworks.antenna_counts[m]), len(self._foreign)
        check_size(f"subnetwork {m}", K, R, N)
        counts = net.antennas[stations]
        first_antenna = np.cumsum(net.antennas)[stations] - counts
        self._antennas = np.repeat(first_antenna - (np.cumsum(counts) - counts), counts)
        self._antennas += np.arange(N)

        gains = request.own_gains(m, np.float64)
        if zero_forcing:
            require_separable(gains, request.antennas(m), m)
        in_range = gains.max(axis=1).min() > 1 / _SINGLE_RANGE and gains.max() < _SINGLE_RANGE
        self._dtype = request.dtype if in_range else np.float64
        self._station_of = np.repeat(np.arange(len(counts)), counts)
        self._own = np.sqrt(gains, out=gains).astype(self._dtype, copy=False)
        self._cross_gains = partial(request.gains.block, self._foreign, stations, self._dtype)
        self._amplitudes = self._tiled(self._dtype) if K < N and blas_works() else None
        self.batch = max(1, _BATCH_ENTRIES // ((K if self._amplitudes else max(K, N)) * (K + R)))
        """How many samples to ask for at a time, so that their products stay in cache."""

    def _tiled(self, dtype: type[np.floating]) -> products.Amplitudes:
        cross = np.sqrt(self._cross_gains())
        return products.Amplitudes.of(self._own, cross, self._station_of, dtype)

    @cached_property
    def _in_double(self) -> products.Amplitudes:
        """Made only if a sample needs it, as is `_cross`."""
        return self._tiled(np.float64)

    @cached_property
    def _cross(self) -> Array:
        return np.asarray(np.sqrt(self._cross_gains()))

    def powers(self, samples: range, regularizers: Sequence[float]) -> tuple[list[Vector], Vector]:
        """(sample, power) for each regulariser, and the seconds that each would take alone."""
        start = clock()
        shared = self._products(samples, self._amplitudes) if self._amplitudes else None
        results, seconds = [], np.full(len(regularizers), clock() - start)
        for index, a in enumerate(regularizers):
            start = clock()
            if shared is None:
                results.append(self._explicit(samples, a))
            else:
                results.append(self._guarded(samples, shared, a))
            seconds[index] += clock() - start
        return results, seconds

    def _products(self, samples: range, amplitudes: products.Amplitudes) -> tuple[Array, Array]:
        routines = blas.routines(amplitudes.own.dtype == np.float32)
        nodes = (self._users, self._foreign, self._antennas)
        return products.drawn(routines, self._key, samples, nodes, amplitudes)

    def _guarded(self, samples: range, shared: tuple[Array, Array], a: float) -> Vector:
        """Each sample decides its own precision, so that batching cannot change a result."""
        gram, cross = shared
        dtype = gram.dtype.type
        powers = np.empty((len(samples), 2 * len(self._users) + len(self._foreign)))
        conditioning = np.full(len(samples), np.inf)
        if dtype is np.float64 or a < _SINGLE_RANGE:
            received_powers(
                blas.routines(dtype is np.float32), gram, cross, a, powers, conditioning
            )
        for s in np.flatnonzero(conditioning > _MOST_CONDITIONING[dtype]).tolist():
            alone = samples[s : s + 1]
            if dtype is np.float32:
                powers[s] = self._guarded(alone, self._products(alone, self._in_double), a)[0]
            else:
                powers[s] = self._explicit(alone, a)[0]
        return powers

    def _channels(self, samples: range, users: Indices, amplitude: Array) -> Array:
        drawn = [fading(self._key, sample, users, self._antennas) for sample in samples]
        return np.asarray(amplitude[:, self._station_of] * np.array(drawn))

    def _explicit(self, samples: range, a: float) -> Vector:
        """For K ≥ N, a nearly singular Gram matrix or no usable BLAS."""
        G, diagonal = self._channels(samples, self._users, self._own), np.arange(len(self._users))
        F = regularized_inverse(G, a)
        own = np.abs(G @ F) ** 2
        signal, own[:, diagonal, diagonal] = own[:, diagonal, diagonal], 0
        leaked = np.abs(self._channels(samples, self._foreign, self._cross) @ F) ** 2
        powers = np.hstack([signal, own.sum(axis=2), leaked.sum(axis=2)])
        return ratio(powers, (np.abs(F) ** 2).reshape(len(F), -1).sum(axis=1, keepdims=True))
