"""One transmitter under uncorrelated fading, where each station has one unknown.

All is whitened here: amplitudes are over √z.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sere._estimators import newton
from sere._estimators.general import scalar_kernels as kernels
from sere._estimators.general.limit import (
    NO_ERROR,
    Limit,
    require_solved,
    solve_response,
)
from sere._estimators.general.own_gain import OwnGain
from sere._model.precoders import Transmitter
from sere._model.system import SystemModel
from sere._numerics.arrays import ratio
from sere._types import Indices, Vector

_MOST_SMALL_STATIONS = 48
_MOST_PAIRS_PER_USER = 8


class Solution(NamedTuple):
    limit: Limit
    antennas: Vector
    p: Vector
    H: Vector
    """(beam, station), as is V."""
    V: Vector
    phi: Vector
    """Per beam, Φ_ii; under MR that is 1."""

    def unexplained(self, covariance: Vector) -> Vector:
        """Per beam, the variance of vᴴ C v that its Y leaves, for C with these components."""
        squares, by_gain = self.limit.q**2 / self.antennas, 1 / self.p
        explained = ratio((squares @ (covariance * by_gain)) ** 2, squares @ by_gain**2)
        return np.asarray(squares @ covariance**2 - explained)

    def ergodic_terms(self) -> tuple[Limit, OwnGain, Callable[[Vector], Vector]]:
        """`corrected`, with what the ergodic rate needs too."""
        return *self.corrected(), self.unexplained

    def corrected(self) -> tuple[Limit, OwnGain]:
        """Each beam's norm, gain and leakage, averaged over its own Y. This spoils `limit`."""
        limit, one = self.limit, self.limit.transmitter
        solved = (self.antennas, self.p, self.H, self.V)
        moments = (limit.q, limit.y_squared, limit.error)
        law, diffuse, together = kernels.correct(
            solved, self.phi, one.offset, not len(one.suppressed), one.streams, limit.u, moments
        )
        return limit, OwnGain(law, law.t, self.antennas, diffuse, together)


class Response(NamedTuple):
    """The linearised equations, diag(d) - Σ_t (G_tᵀ G_t)∘², which are positive definite."""

    G: Vector
    starts: Indices

    def solve(self, diagonal: Vector, rhs: Vector) -> Vector:
        """For each row of `rhs`; among stations or among pairs of users, whichever are fewer."""
        sizes = self.starts[1:] - self.starts[:-1]
        pairs, stations = int(sizes @ (sizes + 1)) // 2, len(diagonal)
        if pairs < stations:
            W = kernels.pair_products(self.G, self.starts)
            scaled = W / diagonal
            return np.asarray(
                rhs / diagonal + _solved(np.ones(pairs), scaled @ W.T, rhs @ scaled.T) @ scaled
            )
        if pairs <= _MOST_PAIRS_PER_USER * len(self.G):
            W = kernels.pair_products(self.G, self.starts)
            return _solved(diagonal, W.T @ W, rhs)
        blocks = np.split(self.G, self.starts[1:-1])
        return _solved(diagonal, np.asarray(sum((block.T @ block) ** 2 for block in blocks)), rhs)


def _solved(diagonal: Vector, coupling: Vector, rhs: Vector) -> Vector:
    return require_solved(solve_response(diagonal, coupling, rhs))


def _point(H: Vector, starts: Indices, antennas: Vector, offset: float, p: Vector) -> newton.Point:
    G, inverse, _, _ = kernels.solve(H, starts, antennas, offset, p, np.inf, 1)
    pivots = inverse[np.arange(len(H)), np.arange(len(H)) - np.repeat(starts[:-1], np.diff(starts))]

    def solve(diagonal: Vector, rhs: Vector, residual: float) -> tuple[Vector, int]:
        return Response(G, starts).solve(diagonal, rhs[None])[0], 0

    return newton.Point((G**2).sum(axis=0), -2 * np.log(pivots).sum(), solve, (G, inverse))


def solve(system: SystemModel, transmitter: Transmitter, tolerance: float) -> Solution:
    _, streams, stations, users, _, offset = transmitter
    statistics, pilot = system.statistics, system.statistics.pilot
    error = NO_ERROR if statistics.error is None else statistics.error
    amplitudes, unknown, identity = kernels.whitened(
        statistics.amplitude, error, stations, transmitter.Z
    )
    if not len(users):  # MR suppresses nobody, so p = 1 and V = H
        H, antennas = amplitudes[streams], system.antennas[stations]
        sent = antennas * H**2
        u = (amplitudes * antennas) @ H.T * (pilot[:, None] == pilot[streams])
        limit = Limit(
            transmitter, u, sent, amplitudes**2, unknown, identity, np.zeros(len(pilot)), 0, 0.0
        )
        return Solution(limit, antennas, np.ones(len(stations)), H, H, np.ones(len(streams)))
    starts, antennas, p, G, inverse, passes, residual = kernels.fixed_point(
        amplitudes, pilot, system.antennas, stations, users, offset, tolerance
    )
    if not residual <= tolerance:
        point_at = partial(_point, amplitudes[users], starts, antennas, offset)
        p = np.full(len(p), 0.5)
        p, (G, inverse), more, residual = newton.solve(point_at, antennas, p, tolerance)
        G, passes = require_solved(G, residual), passes + more
    weight = antennas * p
    H, V, phi, u, suppression = kernels.first_moments(
        amplitudes, pilot, streams, users, starts, weight, G, inverse, offset
    )
    q: Vector | None = None
    if len(stations) <= _MOST_SMALL_STATIONS and inverse.shape[1] <= 2 * _MOST_PAIRS_PER_USER:
        W = kernels.pair_products(G, starts)  # at this size LAPACK's set-up would take longer
        q = kernels.small_response(W.T.dot(W), weight, p, V)
    if q is None or not q.item(0) >= 0:
        q = Response(G, starts).solve(1 / (weight * p), V * V)
    limit = Limit(transmitter, u, q, amplitudes, unknown, identity, suppression, passes, residual)
    return Solution(limit, antennas, p, H, V, phi)
