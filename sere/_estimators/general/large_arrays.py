"""The matrix products of `matrix_kernels` by BLAS, for stations with many antennas.

A stack's registers run along a matrix's columns here: it is real, by (user, station, row, group of
columns, real or imaginary part, column in its group). Kernels that take a user's row as one long
vector work on it as on a `grouped` one.

Where all products are real, as in `real_basis`, BLAS takes a row's real and imaginary parts as so
many real columns.
"""

from typing import NamedTuple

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
    from scipy.linalg.blas import dsyrk, zherk

    product = zherk if rows.dtype.kind == "c" else dsyrk
    return np.asarray(product(1.0, rows.T, trans=2).T)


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


class Blas(NamedTuple):
    """Its methods are those of `Products`."""

    is_real: bool

    def _matrices(self, stack: Vector, rows: Indices) -> Array:
        """A copy, by (row, station, N, column)."""
        if self.is_real:
            return stack[rows].reshape(len(rows), *stack.shape[1:3], -1)
        return ungrouped(stack, rows, stack.shape[1])

    def pair_rows(
        self, stack: Vector, users: Indices, starts: Indices, L: int, size: Size
    ) -> Vector:
        N, counts = len(size), np.diff(starts)
        W, row = np.empty((L, counts @ counts, N * N)), 0
        for first, n in zip(starts.tolist(), counts.tolist(), strict=False):
            of_pilot = self._matrices(stack, users[first : first + n])
            for j in range(L):
                _pack_pairs(_gram(of_pilot[:, j].reshape(n * N, -1)), n, W[j, row : row + n * n])
            row += n * n
        return np.ascontiguousarray(W.transpose(1, 2, 0)).reshape(row, -1)

    def squares(self, stack: Vector, L: int, size: Size) -> Vector:
        each = np.arange(len(stack))
        N, out = len(size), np.empty((len(stack), L, len(size) ** 2))
        for k in each:
            for j, matrix in enumerate(self._matrices(stack, each[k : k + 1])[0]):
                _pack_pairs(_gram(matrix), 1, out[k, j : j + 1])
        return out.reshape(len(stack), L * N * N)

    def by_factors(self, F: Array, stack: Vector, size: Size) -> Vector:
        from scipy.linalg.blas import dtrmm, ztrmm

        product, F = (dtrmm, F.real.copy()) if self.is_real else (ztrmm, F)
        out, each = np.empty(stack.shape), np.arange(len(stack))
        for k in each:  # one user at a time stays in the cache
            matrices = self._matrices(stack, each[k : k + 1])
            for factor, matrix in zip(F, matrices[0], strict=True):
                matrix[:] = product(1.0, factor.T, matrix.T, side=1, overwrite_b=True).T
            out[k] = matrices.reshape(stack.shape[1:]) if self.is_real else _in_lanes(matrices)[0]
        return out

    def congruent(self, factors: Array, rows: Vector, size: Size) -> Vector:
        if self.is_real:  # packing leaves a real matrix as it is
            factors, matrices = factors.real.copy(), rows.reshape(len(rows), *factors.shape)
        else:
            matrices = hermitian.unpacked(rows, len(size))
        return hermitian.packed(factors @ matrices @ factors.conj().mT).reshape(rows.shape)

    def to_modes(self, stack: Array, size: Size) -> Vector:
        columns = stack.view(float) if self.is_real else stack
        norms, vectors = np.linalg.eigh(columns @ columns.conj().mT)
        norms = norms.clip(0)
        stack[:] = vectors * np.sqrt(norms)[..., None, :]
        return np.asarray(norms.reshape(len(stack), -1))

    def mode_squares(self, modes: Array, size: Size) -> Vector:
        columns = modes.real.copy() if self.is_real else modes
        return hermitian.packed(columns @ columns.conj().mT).reshape(len(modes), -1)

    def equations(
        self,
        X: Vector,
        Z: Vector,
        A: Vector,
        users: Indices,
        starts: Indices,
        offset: float,
        size: Size,
    ) -> tuple[Array, Array, Vector, Vector, Array, Vector, Vector, Vector]:
        N, L = len(size), A.shape[1]
        inverse, F = hermitian.factors(X.reshape(L, -1), N)
        H = self.by_factors(F, A, size)
        G = grouped.rows_of(H, users)
        mixing = matrix_kernels.orthonormalize(G, starts, offset)
        W = self.pair_rows(G, np.arange(len(users)), starts, L, size)
        load = transposed(diagonal_sum(W, starts), N * N)
        step = load + self.congruent(F, (Z - X)[None], size)[0]
        return F, inverse, H, G, matrix_kernels.unmix(G, mixing, starts), W, load, step
