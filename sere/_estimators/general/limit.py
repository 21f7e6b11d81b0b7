"""The large-system limit of each transmitter, and the moments that follow from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sere._errors import ConvergenceError
from sere._estimators.general import kernels
from sere._model.plan import Plan
from sere._model.power import Moments
from sere._model.precoders import Transmitter
from sere._types import Indices, Vector

TOLERANCE = {np.float32: 2e-6, np.float64: 1e-11}
"""By the precision asked for. Transmitters are small, so the work is always in double."""

_MOST_NEWTON_STEPS, _ACCEPTED_RESIDUAL = 300, 1e-5
_MOST_SMALL_STATIONS = 48
_MOST_PAIRS_PER_USER = 8


class Limit(NamedTuple):
    """Stations are the transmitter's own, and all is whitened: divided by √z."""

    transmitter: Transmitter
    p: Vector
    H: Vector
    """(stream, station), as are V and q."""
    V: Vector
    phi: Vector
    """Per stream, Φ_ii; under MR that is 1."""
    q: Vector
    """E|v_ji|² z_j, summed over the station's antennas."""
    u: Vector
    """(user, stream): E x_ki."""
    y_squared: Vector
    """(user, station): what is left of each user's estimate after its pilot's suppression."""
    error: Vector | None
    """(user, station): c / z."""
    suppression: Vector
    """Per user, the share 1 - Φ_kk of its channel that the precoder inverts."""
    passes: int
    residual: float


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
                rhs / diagonal + _solve(np.ones(pairs), scaled @ W.T, rhs @ scaled.T) @ scaled
            )
        if pairs <= _MOST_PAIRS_PER_USER * len(self.G):
            W = kernels.pair_products(self.G, self.starts)
            return _solve(diagonal, W.T @ W, rhs)
        blocks = np.split(self.G, self.starts[1:-1])
        return _solve(diagonal, np.asarray(sum((block.T @ block) ** 2 for block in blocks)), rhs)


def _solve(diagonal: Vector, coupling: Vector, rhs: Vector) -> Vector:
    np.negative(coupling, out=coupling).flat[:: len(diagonal) + 1] += diagonal
    from scipy.linalg.lapack import dposv

    _, solution, failed = dposv(coupling.T, rhs.T, overwrite_a=True)
    if failed:
        raise ConvergenceError("a transmitter's channel is nearly singular; raise the regularizer")
    return np.ascontiguousarray(solution.T)


def _newton(
    H: Vector, starts: Indices, antennas: Vector, offset: float, p: Vector, tolerance: float
) -> tuple[Vector, Vector, int, float]:
    """For as many users as antennas, where iteration crawls: on a potential convex in ln p."""
    diagonal_of = np.arange(len(H)), np.arange(len(H)) - np.repeat(starts[:-1], np.diff(starts))

    def evaluate(p: Vector) -> tuple[Vector, Vector, float, float]:
        G, inverse, _, error = kernels.solve(H, starts, antennas, offset, p, np.inf, 1)
        return (
            G,
            inverse,
            error,
            antennas @ (p - np.log(p)) - 2 * np.log(inverse[diagonal_of]).sum(),
        )

    p[:] = 0.5
    G, inverse, error, level = evaluate(p)
    for passes in range(_MOST_NEWTON_STEPS):  # noqa: B007
        if error <= tolerance:
            break
        ratio = p * (1 + (G**2).sum(axis=0))
        diagonal = ratio * (1 + 1e-13) / (antennas * p**2)  # definite despite rounding
        step = Response(G, starts).solve(diagonal, ((1 - ratio) / p)[None])[0] / (antennas * p)
        step *= min(1.0, 4 / np.abs(step).max())
        while (found := evaluate(p * np.exp(step)))[3] > level and np.abs(step).max() > 0.1:
            step /= 2
        p *= np.exp(step)
        G, inverse, error, level = found
    if not error <= _ACCEPTED_RESIDUAL:
        raise ConvergenceError(
            f"a transmitter's fixed point stopped at a residual of {error:.1e}; its channel is "
            "nearly singular, so raise the regularizer"
        )
    return G, inverse, passes, error


def limit_of(plan: Plan, transmitter: Transmitter, tolerance: float) -> Limit:
    streams, stations, users, whitening, offset = transmitter
    pilot, amplitude, error, _ = plan.knowledge
    heard = kernels.whitened(amplitude, plan.everyone, stations, whitening)
    if error is not None:
        error = kernels.whitened(error, plan.everyone, stations, whitening * whitening)
    if not len(users):
        return _matched(plan, transmitter, heard, error)
    H, starts, antennas, p, G, inverse, passes, residual = kernels.fixed_point(
        amplitude, pilot, plan.antennas, stations, users, whitening, offset, tolerance
    )
    if not residual <= tolerance:
        G, inverse, more, residual = _newton(H, starts, antennas, offset, p, tolerance)
        passes += more
    weight = antennas * p
    H, V, phi, u, suppression = kernels.first_moments(
        heard, plan.pilot_numbers, streams, users, starts, weight, G, inverse, offset
    )
    q = None
    if len(stations) <= _MOST_SMALL_STATIONS and inverse.shape[1] <= 2 * _MOST_PAIRS_PER_USER:
        W = kernels.pair_products(G, starts)  # at this size LAPACK's set-up would take longer
        q = kernels.small_response(W.T @ W, weight, p, V)
    if q is None or not q[0, 0] >= 0:
        q = Response(G, starts).solve(1 / (weight * p), V * V)
    return Limit(transmitter, p, H, V, phi, q, u, heard, error, suppression, passes, residual)


def _matched(plan: Plan, transmitter: Transmitter, heard: Vector, error: Vector | None) -> Limit:
    """MR suppresses nobody, so p = 1 and V = H."""
    streams, antennas, pilot = (
        transmitter.streams,
        plan.antennas[transmitter.stations],
        plan.pilot_numbers,
    )
    H, p, phi = heard[streams], np.ones(len(antennas)), np.ones(len(streams))
    q, u = antennas * H**2, (heard * antennas) @ H.T * (pilot[:, None] == pilot[streams])
    return Limit(transmitter, p, H, H, phi, q, u, heard**2, error, np.zeros(len(pilot)), 0, 0.0)


def moments_of(plan: Plan, limits: Iterable[Limit]) -> tuple[Moments, int, float]:
    """With the most passes and the largest residual of any transmitter."""
    K, passes, residual = plan.net.K, 0, 0.0
    own, by_stream, energy = np.zeros(K), np.zeros((K, K)), np.zeros(plan.gains.shape)
    for limit in limits:
        streams, stations, _, whitening, _ = limit.transmitter
        spread = limit.y_squared if limit.error is None else limit.y_squared + limit.error
        found = (limit.q, limit.u, limit.q @ spread.T)
        kernels.place_moments(streams, stations, whitening, *found, own, by_stream, energy)
        passes, residual = max(passes, limit.passes), max(residual, limit.residual)
    return Moments(own, by_stream.T, energy), passes, residual
