"""The matrix products of `matrix_kernels` by BLAS, for stations with many antennas.

A stack's registers run along a matrix's columns here: it is real, by (user, station, row, group of
columns, real or imaginary part, column in its group). Kernels that take a user's row as one long
vector work on it as on a `grouped` one.
"""

import numpy as np

from sere._estimators.general import grouped, matrix_kernels
from sere._estimators.general.matrix_passes import diagonal_sum, transposed
from sere._numerics import hermitian
from sere._numerics.hermitian import Size
from sere._numerics.jit import kernel
from sere._numerics.lanes import FEW
from sere._types import Array, Indices, Vector


@kernel
def _in_lanes(matrices: Array) -> Vector:
    K, L, N, W = matrices.shape
    out = np.zeros((K, L, N, -(-W // FEW), 2, FEW))
    rows, parts = matrices.reshape((K * L * N, W)), out.reshape((K * L * N, -1, 2, FEW))
    for r in range(len(rows)):
        for c in range(W):
            parts[r, c // FEW, 0, c % FEW] = rows[r, c].real
            parts[r, c // FEW, 1, c % FEW] = rows[r, c].imag
    return out


@kernel
def ungrouped(stack: Vector, rows: Indices, L: int) -> Array:
    N = stack.shape[2]
    out = np.empty((len(rows), L, N, N), np.complex128)
    for s in range(len(rows)):
        for j in range(L):
            for a in range(N):
                parts, row = stack[rows[s], j, a], out[s, j, a]
                for c in range(N):
                    row[c] = complex(parts[c // FEW, 0, c % FEW], parts[c // FEW, 1, c % FEW])
    return out


def stacked(by_station: Array, stations: Indices, size: Size) -> Vector:
    return _in_lanes(np.ascontiguousarray(by_station[stations].swapaxes(0, 1)))


def _gram(rows: Array) -> Array:
    """The lower triangle of rows rowsᴴ, which is half the work of all of it."""
    from scipy.linalg.blas import zherk

    return np.asarray(zherk(1.0, rows.T, trans=2).T)


@kernel
def _pack_pairs(gram: Array, n: int, out: Vector) -> None:
    """From the lower triangle for n users, into (pair, component)."""
    N = len(gram) // n
    for k in range(n):
        for i in range(k + 1):
            ours, theirs = out[k * n + i], out[i * n + k]
            for a in range(N):
                for b in range(a + 1):
                    below = gram[k * N + a, i * N + b]
                    above = gram[k * N + b, i * N + a] if i < k else below.conjugate()
                    theirs[a * N + b] = above.real + below.imag
                    theirs[b * N + a] = below.real + above.imag
                    ours[a * N + b] = below.real - above.imag
                    ours[b * N + a] = above.real - below.imag


def pair_rows(stack: Vector, streams: Indices, starts: Indices, L: int, size: Size) -> Vector:
    N, counts = len(size), np.diff(starts)
    W, row = np.empty((L, counts @ counts, N * N)), 0
    for first, n in zip(starts.tolist(), counts.tolist(), strict=False):
        of_pilot = ungrouped(stack, streams[first : first + n], L)
        for j in range(L):
            _pack_pairs(_gram(of_pilot[:, j].reshape(n * N, -1)), n, W[j, row : row + n * n])
        row += n * n
    return np.ascontiguousarray(W.transpose(1, 2, 0)).reshape(row, -1)


def squares(stack: Vector, L: int, size: Size) -> Vector:
    N, out = len(size), np.empty((len(stack), L, len(size) ** 2))
    for k in range(len(stack)):
        for j, matrix in enumerate(ungrouped(stack, np.array([k]), L)[0]):
            _pack_pairs(_gram(matrix), 1, out[k, j : j + 1])
    return out.reshape(len(stack), L * N * N)


def by_factors(F: Array, stack: Vector, size: Size) -> Vector:
    from scipy.linalg.blas import ztrmm

    out = np.empty(stack.shape)
    for k in range(len(stack)):  # one stream at a time stays in the cache
        matrices = ungrouped(stack, np.array([k]), len(F))
        for factor, matrix in zip(F, matrices[0], strict=True):
            ztrmm(1.0, factor.T, matrix.T, side=1, overwrite_b=True)
        out[k] = _in_lanes(matrices)[0]
    return out


def congruent(factors: Array, rows: Vector, size: Size) -> Vector:
    matrices = hermitian.unpacked(rows, len(size))
    return hermitian.packed(factors @ matrices @ factors.conj().mT).reshape(rows.shape)


def to_modes(stack: Array, size: Size) -> Vector:
    norms, vectors = np.linalg.eigh(stack @ stack.conj().mT)
    norms = norms.clip(0)
    stack[:] = vectors * np.sqrt(norms)[..., None, :]
    return np.asarray(norms.reshape(len(stack), -1))


def mode_squares(modes: Array, size: Size) -> Vector:
    return hermitian.packed(modes @ modes.conj().mT).reshape(len(modes), -1)


def equations(
    X: Vector, Z: Vector, A: Vector, streams: Indices, starts: Indices, offset: float, size: Size
) -> tuple[Array, Array, Vector, Vector, Array, Vector, Vector, Vector]:
    N, L = len(size), A.shape[1]
    inverse, F = hermitian.factors(X.reshape(L, -1), N)
    H = by_factors(F, A, size)
    G = grouped.rows_of(H, streams)
    mixing = matrix_kernels.orthonormalize(G, starts, offset)
    W = pair_rows(G, np.arange(len(streams)), starts, L, size)
    load = transposed(diagonal_sum(W, starts), N * N)
    step = load + congruent(F, (Z - X)[None], size)[0]
    return F, inverse, H, G, matrix_kernels.unmix(G, mixing, starts), W, load, step
