"""Fading samples through every transmitter's own solve.

Complex matrices are real arrays of interleaved parts, by (antenna, user), so that a transmitter's
antennas are whole rows. BLAS reads them transposed: as (user, antenna).
"""

import numpy as np

from sere._monte_carlo.clustered.powers import one_and_zero
from sere._numerics.blas import ADJOINT, GEMM, HERK, LOWER, PLAIN, POTRF, POTRS, fortran
from sere._numerics.jit import exact_kernel, kernel
from sere._numerics.lanes import padded
from sere._numerics.random import counter, draw_row, subkey
from sere._types import Array, Indices, Vector


@exact_kernel
def draw(
    keys: Array,
    sample: int,
    pilot: Indices,
    station_of: Indices,
    amplitude: Array,
    deviation: Array,
    known: Array,
    true: Array,
) -> None:
    """The estimates a w and the channels. Without errors, w is the paper's model's own fading.

    `amplitude` and `deviation` are by (station, user); the latter is empty for perfect knowledge.
    """
    K = len(pilot)
    own_keys, pilot_keys = (
        np.empty(padded(K), np.uint64),
        np.empty(padded(pilot.max() + 1), np.uint64),
    )
    for k in range(len(own_keys)):
        own_keys[k] = subkey(subkey(keys[0], sample), k)
    for t in range(len(pilot_keys)):
        pilot_keys[t] = subkey(subkey(keys[1], sample), t)
    x, y = np.empty(len(own_keys), np.float32), np.empty(len(own_keys), np.float32)
    u, v = np.empty(len(pilot_keys), np.float32), np.empty(len(pilot_keys), np.float32)
    for j in range(len(station_of)):
        a, estimate, channel = amplitude[station_of[j]], known[j], true[j]
        draw_row(counter(j), own_keys, x, y)
        if len(deviation) == 0:
            for k in range(K):
                estimate[2 * k], estimate[2 * k + 1] = a[k] * x[k], a[k] * y[k]
            continue
        draw_row(counter(j), pilot_keys, u, v)
        c = deviation[station_of[j]]
        for k in range(K):
            real, imaginary = a[k] * u[pilot[k]], a[k] * v[pilot[k]]
            estimate[2 * k], estimate[2 * k + 1] = real, imaginary
            channel[2 * k], channel[2 * k + 1] = real + c[k] * x[k], imaginary + c[k] * y[k]


@kernel
def _gather(source: Array, antennas: Indices, users: Indices, scales: Array, out: Array) -> None:
    """`users` ascend, so if there are as many as columns, the rows are copied whole."""
    whole = 2 * len(users) == source.shape[1]
    for j in range(len(antennas)):
        row, target, scale = source[antennas[j]], out[j], scales[j]
        if whole:
            for k in range(len(row)):
                target[k] = scale * row[k]
        else:
            for k in range(len(users)):
                target[2 * k], target[2 * k + 1] = (
                    scale * row[2 * users[k]],
                    scale * row[2 * users[k] + 1],
                )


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
        return conditioning
    fortran(blas[HERK], (LOWER, ADJOINT, A, U, one, X, U, zero, gram, A))
    for s in range(S):
        for j in range(A):
            v[s, 2 * j], v[s, 2 * j + 1] = X[j, 2 * places[s]], -X[j, 2 * places[s] + 1]
    return _solve(blas, gram, offset, v)


@kernel
def transmit(
    blas: Array,
    chosen: Indices,
    bounds: Indices,
    indices: Indices,
    whitening: Array,
    offsets: Vector,
    station_of: Indices,
    known: Array,
    true: Array,
    x: Array,
    energy: Vector,
    conditioning: Vector,
) -> None:
    """For the chosen transmitters: x by (stream, user), and `energy` by stream and station.

    Row t of `bounds` cuts `indices` into transmitter t's antennas, users, streams and the streams'
    places among the users, and ends with where its energies begin. `whitening` is laid out alike.
    """
    K = true.shape[1] // 2
    one, zero = one_and_zero(true)
    everyone = np.arange(K)
    for t in chosen:
        cut = bounds[t]
        antennas, users = indices[cut[0] : cut[1]], indices[cut[1] : cut[2]]
        streams, places, scales = (
            indices[cut[2] : cut[3]],
            indices[cut[3] : cut[4]],
            whitening[cut[0] : cut[1]],
        )
        A, S = len(antennas), len(streams)
        v = np.empty((S, 2 * A), true.dtype)
        if len(users):
            X = np.empty((A, 2 * len(users)), true.dtype)
            _gather(known, antennas, users, scales, X)
            conditioning[t] = _directions(blas, X, places, offsets[t], v)
        else:
            conditioning[t] = 1
            for s in range(S):
                for j in range(A):
                    v[s, 2 * j] = known[antennas[j], 2 * streams[s]]
                    v[s, 2 * j + 1] = -known[antennas[j], 2 * streams[s] + 1]
        G, received = np.empty((A, 2 * K), true.dtype), np.empty((S, 2 * K), true.dtype)
        _gather(true, antennas, everyone, scales, G)
        fortran(blas[GEMM], (PLAIN, PLAIN, K, S, A, one, G, K, v, A, zero, received, K))
        place = cut[5] - 1
        for s in range(S):
            for k in range(2 * K):
                x[streams[s], k] = received[s, k]
            for j in range(A):
                if j == 0 or station_of[antennas[j]] != station_of[antennas[j - 1]]:
                    place += 1
                    energy[place] = 0
                energy[place] += (
                    np.float64(v[s, 2 * j]) ** 2 + np.float64(v[s, 2 * j + 1]) ** 2
                ) * np.float64(scales[j]) ** 2
