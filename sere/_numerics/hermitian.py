"""Small Hermitian matrices, *packed* as the N² reals Re + Im.

Packing keeps inner products: tr(A B) is the dot product of the packed A and B.
"""

import numpy as np

from sere._numerics.jit import inlined_kernel, kernel
from sere._types import Array, Vector

Size = tuple[int, ...]
"""A tuple of length N: each N then has its own machine code, with its loops over N unrolled."""

FEWEST_FOR_BLAS = 24
"""From this size on, BLAS and LAPACK are faster than our loops."""
_LEAST_PIVOT = 1e-15  # of its diagonal entry; anything less is rounding


def unpacked(components: Vector, N: int) -> Array:
    """The last axis, of several packed matrices, becomes (matrix, N, N)."""
    x = components.reshape(*components.shape[:-1], -1, N, N)
    return np.asarray((0.5 + 0.5j) * x + (0.5 - 0.5j) * x.swapaxes(-1, -2))


def packed(matrices: Array) -> Vector:
    """The last two axes become one."""
    parts = matrices.real + matrices.imag if matrices.dtype.kind == "c" else matrices
    return np.asarray(parts.reshape(*matrices.shape[:-2], -1))


def packed_identity(N: int) -> Vector:
    return np.eye(N).ravel()


@inlined_kernel
def unpack(x: Vector, first: int, n: int, out: Array) -> None:
    """The n × n matrix that begins at `first`."""
    for a in range(n):
        for b in range(n):
            above, below = x[first + a * n + b], x[first + b * n + a]
            out[a, b] = complex(0.5 * (above + below), 0.5 * (above - below))


@kernel
def factorize(H: Array, n: int) -> bool:
    """In place to the lower L with L Lᴴ = H. False if H is not definite: a pivot is then lifted."""
    definite = True
    for b in range(n):
        least, pivot = _LEAST_PIVOT * abs(H[b, b].real) + 1e-300, H[b, b].real
        for c in range(b):
            pivot -= H[b, c].real ** 2 + H[b, c].imag ** 2
        kept = pivot > least
        definite &= kept
        root = np.sqrt(pivot if kept else least)
        H[b, b], scale = root, kept / root
        for a in range(b + 1, n):
            entry = H[a, b]
            for c in range(b):
                entry -= H[a, c] * H[b, c].conjugate()
            H[a, b], H[b, a] = complex(entry.real * scale, entry.imag * scale), 0
    return definite


@kernel
def invert_lower(L: Array, n: int) -> None:
    """In place."""
    for a in range(n):
        scale = 1 / L[a, a].real
        for b in range(a):
            entry = 0j
            for c in range(b, a):
                entry -= L[a, c] * L[c, b]
            L[a, b] = complex(entry.real * scale, entry.imag * scale)
        L[a, a] = scale


@kernel
def factors(matrices: Vector, N: int) -> tuple[Array, Array]:
    """For each packed row X, the lower L with L Lᴴ = X, and its inverse."""
    out = np.empty((2, len(matrices), N, N), np.complex128)
    for j in range(len(matrices)):
        lower, inverse = out[0, j], out[1, j]
        unpack(matrices[j], 0, N, lower)
        factorize(lower, N)
        for a in range(N):
            for b in range(N):
                inverse[a, b] = lower[a, b]
        invert_lower(inverse, N)
    return out[0], out[1]


def to_factors(matrices: Array) -> None:
    """Each of a stack (matrix, N, N) to its lower factor, in place, from its lower triangle."""
    if matrices.shape[1] < FEWEST_FOR_BLAS:
        _factorize_each(matrices)
        return
    from scipy.linalg.lapack import zpotrf

    for place, matrix in enumerate(matrices):  # LAPACK sees each one transposed
        factor, is_singular = zpotrf(matrix.T)
        if is_singular:
            _factorize_each(matrices[place : place + 1])
        else:
            matrix[:] = factor.T


def to_whitening(matrices: Array) -> None:
    """Likewise to the inverse F of that factor, for which F H Fᴴ = I."""
    to_factors(matrices)
    if matrices.shape[1] < FEWEST_FOR_BLAS:
        _invert_each(matrices)
        return
    from scipy.linalg.lapack import ztrtri

    for matrix in matrices:
        ztrtri(matrix.T, overwrite_c=True)


@kernel
def _factorize_each(matrices: Array) -> None:
    for j in range(len(matrices)):
        factorize(matrices[j], matrices.shape[1])


@kernel
def _invert_each(factors: Array) -> None:
    for j in range(len(factors)):
        invert_lower(factors[j], factors.shape[1])
