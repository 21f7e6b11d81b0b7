"""A fading sample through every transmitter's own solve.

Complex matrices are real arrays of interleaved parts, by (antenna, user), so that a transmitter's
antennas are whole rows. BLAS reads them transposed: as (user, antenna). A direction v is held as
the conjugate of the book's, so that x_kb is a plain product.
"""

from typing import NamedTuple

import numpy as np

from sere._model.beams import Beams
from sere._monte_carlo.clustered.powers import one_and_zero
from sere._numerics.arrays import Ragged
from sere._numerics.blas import ADJOINT, GEMM, HERK, LOWER, PLAIN, POTRF, POTRS, fortran
from sere._numerics.jit import dot, kernel
from sere._types import Array, Indices, Vector


class Layout(NamedTuple):
    """The transmitters, by row."""

    beams: Ragged
    places: Indices
    """With `beams`: each one's user's place in `users`; under MR, that user."""
    antennas: Ragged
    users: Ragged
    """Ascending."""
    offsets: Vector
    v_starts: Indices
    """Where each beam's direction begins among all, and each link's part of it."""
    link_v_starts: Indices


@kernel
def _gather(source: Array, antennas: Indices, users: Indices, out: Array) -> None:
    """`users` ascend, so if there are as many as columns, the rows are copied whole."""
    whole = 2 * len(users) == source.shape[1]
    for j in range(len(antennas)):
        row, target = source[antennas[j]], out[j]
        if whole:
            for k in range(len(row)):
                target[k] = row[k]
        else:
            for k in range(len(users)):
                target[2 * k] = row[2 * users[k]]
                target[2 * k + 1] = row[2 * users[k] + 1]


@kernel
def _solve(blas: Array, gram: Array, offset: float, rhs: Array) -> float:
    """(gram + offset)⁻¹ rhs, in place. Returns the most that elimination shrank a pivot."""
    n, info, diagonal, worst = len(gram), np.zeros(1, np.int64), np.empty(len(gram)), 0.0
    for i in range(n):
        gram[i, 2 * i] += offset
        diagonal[i] = gram[i, 2 * i]
    fortran(blas[POTRF], (LOWER, n, gram, n, info))
    for i in range(n):
        ratio = diagonal[i] / np.float64(gram[i, 2 * i]) ** 2
        worst = max(worst, ratio) if info[0] == 0 and ratio > 0 else np.inf
    if worst < np.inf:
        fortran(blas[POTRS], (LOWER, n, len(rhs), gram, n, rhs, n, info))
    return worst


@kernel
def _cancellation(share: float, X: Array, place: int, v: Array) -> float:
    """How many times longer than the direction v its user's own term is.

    The pivots do not show this. It is large for a weak user whose estimate is parallel to a strong
    one's, as at one station on one pilot.
    """
    own = 0.0
    for j in range(len(X)):
        own += np.float64(X[j, 2 * place]) ** 2 + np.float64(X[j, 2 * place + 1]) ** 2
    return float(share * np.sqrt(own / dot(v, v))) if own > 0 else 0.0


@kernel
def _directions(blas: Array, X: Array, places: Indices, offset: float, v: Array) -> float:
    """Columns `places` of (XᴴX + offset)⁻¹ Xᴴ, by (stream, antenna), in the smaller dimension."""
    A, U, S = len(X), X.shape[1] // 2, len(places)
    one, zero = one_and_zero(X)
    n = min(A, U)
    gram = np.empty((n, 2 * n), X.dtype)
    if U <= A:
        fortran(blas[HERK], (LOWER, PLAIN, U, A, one, X, U, zero, gram, U))
        columns = np.zeros((S, 2 * U), X.dtype)
        for s in range(S):
            columns[s, 2 * places[s]] = 1
        conditioning = _solve(blas, gram, offset, columns)
        fortran(blas[GEMM], (ADJOINT, PLAIN, A, S, U, one, X, U, columns, U, zero, v, A))
        for s in range(S):
            share = columns[s, 2 * places[s]]
            conditioning = max(conditioning, _cancellation(share, X, places[s], v[s]))
        return conditioning
    fortran(blas[HERK], (LOWER, ADJOINT, A, U, one, X, U, zero, gram, A))
    for s in range(S):
        for j in range(A):
            v[s, 2 * j], v[s, 2 * j + 1] = X[j, 2 * places[s]], -X[j, 2 * places[s] + 1]
    return _solve(blas, gram, offset, v)


@kernel
def _whiten(factors: Array, X: Array) -> None:
    """Each station's rows times its lower factor, in place. `factors` has a row per antenna."""
    N = factors.shape[1] // 2
    for j in range(len(X) - 1, -1, -1):
        a, row = j % N, X[j]
        for k in range(len(row)):
            row[k] *= factors[j, 2 * a]
        for b in range(a):
            c, s, other = factors[j, 2 * b], factors[j, 2 * b + 1], X[j - a + b]
            for k in range(len(row) // 2):
                row[2 * k] += c * other[2 * k] - s * other[2 * k + 1]
                row[2 * k + 1] += c * other[2 * k + 1] + s * other[2 * k]


@kernel
def _unwhiten(factors: Array, v: Array) -> None:
    """Each row of v times those factors, in place."""
    N = factors.shape[1] // 2
    for first in range(0, len(factors), N):
        for s in range(len(v)):
            for b in range(N):
                real = imaginary = v.dtype.type(0)
                for j in range(first + b, first + N):
                    real += (
                        v[s, 2 * j] * factors[j, 2 * b] - v[s, 2 * j + 1] * factors[j, 2 * b + 1]
                    )
                    imaginary += (
                        v[s, 2 * j] * factors[j, 2 * b + 1] + v[s, 2 * j + 1] * factors[j, 2 * b]
                    )
                v[s, 2 * (first + b)], v[s, 2 * (first + b) + 1] = real, imaginary


@kernel
def transmit(
    blas: Array,
    chosen: Indices,
    layout: Layout,
    whitening: Array,
    known: Array,
    rated: Array,
    x: Vector,
    directions: Vector,
    conditioning: Vector,
) -> None:
    """For the chosen transmitters' beams: x by (beam, user) for the channels `rated`, and v."""
    K = rated.shape[1] // 2
    one, zero = one_and_zero(rated)
    everyone = np.arange(K)
    for t in chosen:
        first, end = layout.antennas.starts[t], layout.antennas.starts[t + 1]
        antennas, factors = layout.antennas.values[first:end], whitening[first:end]
        first, end = layout.beams.starts[t], layout.beams.starts[t + 1]
        beams, places = layout.beams.values[first:end], layout.places[first:end]
        users = layout.users.values[layout.users.starts[t] : layout.users.starts[t + 1]]
        A, S = len(antennas), len(beams)
        v = np.empty((S, 2 * A), rated.dtype)
        if len(users):
            X = np.empty((A, 2 * len(users)), rated.dtype)
            _gather(known, antennas, users, X)
            _whiten(factors, X)
            conditioning[t] = _directions(blas, X, places, layout.offsets[t], v)
            _unwhiten(factors, v)
        else:
            conditioning[t] = 1
            for s in range(S):
                for j in range(A):
                    v[s, 2 * j] = known[antennas[j], 2 * places[s]]
                    v[s, 2 * j + 1] = -known[antennas[j], 2 * places[s] + 1]
        G, received = np.empty((A, 2 * K), rated.dtype), np.empty((S, 2 * K), rated.dtype)
        _gather(rated, antennas, everyone, G)
        fortran(blas[GEMM], (PLAIN, PLAIN, K, S, A, one, G, K, v, A, zero, received, K))
        for s in range(S):
            row, direction = x[beams[s]], directions[2 * layout.v_starts[beams[s]] :]
            for k in range(2 * K):
                row[k] = received[s, k]
            for j in range(2 * A):
                direction[j] = v[s, j]


@kernel
def add_energies(directions: Vector, link_v_starts: Indices, energy: Vector) -> None:
    for link in range(len(energy)):
        part = directions[2 * link_v_starts[link] : 2 * link_v_starts[link + 1]]
        energy[link] += dot(part, part)


@kernel
def add_moments(
    beams: Beams, x: Vector, shift: Array, mean: Array, square: Vector, power: Vector
) -> None:
    """Add the co-pilot users' x less `shift`, and its square, and all users' |x|²."""
    for b in range(len(x)):
        row, total = x[b], power[b]
        for k in range(len(total)):
            total[k] += row[2 * k] ** 2 + row[2 * k + 1] ** 2
        for place in range(beams.copilot_users.shape[1]):
            k = max(beams.copilot_users[beams.stream[b], place], 0)
            apart = complex(row[2 * k], row[2 * k + 1]) - shift[b, place]
            mean[b, place] += apart
            square[b, place] += apart.real**2 + apart.imag**2


@kernel
def error_powers(
    beams: Beams, v: Array, link_v_starts: Indices, error: Vector, out: Vector
) -> None:
    """(beam, user): add vᴴ C_k v, for the covariances `error` by (station, user, component)."""
    N, outer = round(error.shape[2] ** 0.5), np.empty(error.shape[2])
    for b in range(len(out)):
        for link in range(beams.link_starts[b], beams.link_starts[b + 1]):
            for c in range(N * N):
                outer[c] = 0.0
            for first in range(link_v_starts[link], link_v_starts[link + 1], N):
                for c in range(N * N):
                    entry = v[first + c // N].conjugate() * v[first + c % N]
                    outer[c] += entry.real + entry.imag
            covariances = error[beams.link_station[link]]
            for k in range(out.shape[1]):
                total = 0.0
                for c in range(N * N):
                    total += covariances[k, c] * outer[c]
                out[b, k] += total
