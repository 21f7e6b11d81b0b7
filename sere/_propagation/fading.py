"""Small-scale fading: each channel over the root of its gain. A new kind subclasses `Fading`.

Vectors go by (..., user, antenna). A user's covariance is block-diagonal, and is held by (user,
block, n, n). With correlation a block is a station, padded to the n antennas of the largest.
Without it every antenna is a block, and n is 1.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sere._numerics import hermitian
from sere._numerics.random import fading as standard_normals
from sere._numerics.random import stream_key, subkey
from sere._propagation.correlation import Correlation
from sere._types import Array, Indices

# `gains` has the other negative streams.
PILOT_STREAM, FIXED_PHASE_STREAM, PHASE_STREAM, _FURTHER_STREAMS = -3, -7, -8, -100
PHASE_OFFSET = 1e-15  # so that a normal number of exactly 0 has a phase too


def times(matrices: Array, vectors: Array) -> Array:
    """Block-diagonal matrices times vectors."""
    n = matrices.shape[-1]
    blocks = vectors.reshape(*vectors.shape[:-1], -1, n)
    product = matrices[..., 0] * blocks[..., :1]
    for column in range(1, n):
        product += matrices[..., column] * blocks[..., column, None]
    return np.asarray(product.reshape(vectors.shape))


def to_unit(normals: Array) -> Array:
    """Their phases e^(iφ), which are uniform."""
    return np.asarray((moved := normals + PHASE_OFFSET) / np.abs(moved))


class Antennas:
    """A network's antennas, station by station, with the padding that correlation needs."""

    def __init__(self, K: int, per_station: Indices, correlation: Correlation | None) -> None:
        self.K, self._correlation = K, correlation
        self.n = correlation.N if correlation else 1
        self.counts = np.full(len(per_station), self.n) if correlation else per_station
        self.firsts = self.counts.cumsum() - self.counts
        self.station_of = np.repeat(np.arange(len(per_station)), self.counts)
        self.count = len(self.station_of)
        place = np.arange(self.count) - self.firsts[self.station_of]
        self.exists = place < per_station[self.station_of]
        """False for the padding, whose channels are 0."""

    def of_stations(self, stations: Indices) -> Indices:
        """Their antennas, end to end."""
        counts = self.counts[stations]
        return (self.firsts[stations] - (counts.cumsum() - counts)).repeat(counts) + np.arange(
            counts.sum()
        )

    def padded(self, vectors: Array) -> Array:
        """From (..., antenna that exists). Where all do, it is the same array."""
        if vectors.shape[-1] == self.count:
            return vectors
        padded = np.zeros((*vectors.shape[:-1], self.count), vectors.dtype)
        padded[..., self.exists] = vectors
        return padded

    def unpadded(self, vectors: Array) -> Array:
        return vectors if self.exists.all() else vectors.compress(self.exists, axis=-1)

    def correlation(self) -> Array:
        """(user, block, n, n): each link's R over its gain."""
        if self._correlation is None:
            return np.ones((self.K, self.count, 1, 1))
        pieces = map(self._correlation.definite, self._correlation.pieces())
        return np.concatenate([piece.swapaxes(0, 1) for piece in pieces], axis=1)

    @cached_property
    def correlation_root(self) -> Array:
        """The lower triangular F for which F Fᴴ is the correlation."""
        if self._correlation is None:
            return np.ones((1, 1, 1, 1))
        root = np.ascontiguousarray(self.correlation(), complex)
        hermitian.to_factors(root.reshape(-1, self.n, self.n))
        return root


class Draws(NamedTuple):
    """Some samples' random numbers. Each depends only on the seed and on its own indices."""

    seed: int
    samples: range
    antennas: Antennas

    def normals(self, stream: int = 0) -> Array:
        """CN(0, 1) by (sample, user, antenna). Each `stream` gives independent ones."""
        key = stream_key(self.seed)
        return self._rows(
            subkey(key, _FURTHER_STREAMS - stream) if stream else key, self.antennas.K
        )

    def pilot_normals(self, pilots: int) -> Array:
        """CN(0, 1) by (sample, pilot, antenna)."""
        return self._rows(subkey(stream_key(self.seed), PILOT_STREAM), pilots)

    def phases(self) -> Array:
        """A uniform e^(iφ) by (sample, user, antenna), which a station's antennas share."""
        key, antennas = subkey(stream_key(self.seed), PHASE_STREAM), self.antennas
        by_link = self._rows(key, antennas.K, len(antennas.counts))
        return to_unit(by_link)[:, :, antennas.station_of]

    def _rows(self, key: np.uint64, count: int, width: int | None = None) -> Array:
        rows, columns = np.arange(count), np.arange(width or self.antennas.count)
        return np.stack([standard_normals(np.uint64(key), s, rows, columns) for s in self.samples])


class Fading(ABC):
    """A mean and a covariance are all that channel estimation knows of it."""

    has_random_phases = False
    """Whether each link's mean has a new phase in every sample, as `Draws.phases` gives it."""
    has_fixed_phases = False
    """Whether it keeps one, so that every beam has a mean at every user."""
    samples: int | None = None
    """How many it has, if they have an end."""
    is_constant = False
    """Whether all samples are the same."""
    has_gains = False
    """Whether `draw` gives the channels themselves, with their gains and with no padding."""

    @property
    def features(self) -> dict[str, Any]:
        """What a fast path must list to take it."""
        return {"fading": type(self).__name__}

    def couples_antennas(self, with_pilots: bool) -> bool:
        """Whether a block must be a station, even if the network has no correlation."""
        return with_pilots

    @abstractmethod
    def draw(self, draws: Draws) -> Array:
        """Complex (sample, user, antenna), with a mean power of 1 at each antenna."""

    def mean(self, antennas: Antennas) -> Array:
        """(user, antenna), given the phases."""
        return np.zeros((antennas.K, antennas.count))

    def covariance(self, antennas: Antennas) -> Array:
        """(user, block, n, n), about the mean."""
        return antennas.correlation()


class Rayleigh(Fading):
    """h ~ CN(0, R)."""

    def couples_antennas(self, with_pilots: bool) -> bool:
        return False

    def draw(self, draws: Draws) -> Array:
        return times(draws.antennas.correlation_root, draws.normals())
