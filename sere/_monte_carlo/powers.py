"""One subnetwork's fading samples through its Gram matrix; the precoder is never formed.

With W = G Gᴴ, a = N α and Q = (W + a I)⁻¹, the own users receive G F = I - a Q and foreign users
(G_cross Gᴴ) Q. Complex matrices are real arrays of interleaved parts, so that loops vectorise.
BLAS reads them transposed, which conjugates the whole channel and changes no power.
"""

import numpy as np

from sere._numerics.blas import (
    ADJOINT,
    GEMM,
    HERK,
    LAUUM,
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    POTRF,
    RIGHT,
    TRMM,
    TRTRI,
    fortran,
)
from sere._numerics.jit import kernel
from sere._numerics.random import draw_channel
from sere._types import Array, Indices, Vector

_TRIANGLE_BLOCK = 16
_CROSS_ROWS = 512  # foreign users drawn at a time


@kernel
def one_and_zero(like: Array) -> tuple[Array, Array]:
    one, zero = np.zeros(2, like.dtype), np.zeros(2, like.dtype)
    one[0] = 1
    return one, zero


@kernel
def draw_products(
    blas: Array,
    key: np.uint64,
    first_sample: int,
    users: Indices,
    foreign: Indices,
    antennas: Indices,
    own_amplitude: Array,
    cross_amplitude: Array,
    gram: Array,
    cross: Array,
) -> None:
    """G Gᴴ (one triangle) and G_cross Gᴴ for consecutive samples: what all precoders share."""
    K, N = own_amplitude.shape
    one, zero = one_and_zero(gram)
    own = np.empty((K, 2 * N), gram.dtype)
    other = np.empty((min(len(foreign), _CROSS_ROWS), 2 * N), gram.dtype)
    for s in range(len(gram)):
        draw_channel(key, first_sample + s, users, antennas, own_amplitude, own)
        fortran(blas[HERK], (LOWER, ADJOINT, K, N, one, own, N, zero, gram[s], K))
        for low in range(0, len(foreign), _CROSS_ROWS):
            high = min(low + _CROSS_ROWS, len(foreign))
            amplitude, out = cross_amplitude[low:high], cross[s, low:high]
            draw_channel(key, first_sample + s, foreign[low:high], antennas, amplitude, other)
            fortran(
                blas[GEMM], (ADJOINT, PLAIN, K, high - low, N, one, own, N, other, N, zero, out, K)
            )


@kernel
def _energy(row: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += float(np.float64(row[j]) * np.float64(row[j]))
    return total


@kernel
def _invert_triangle(blas: Array, factor: Array, info: Array) -> None:
    """In place, by doubling blocks: `trtri` alone uses slow vector operations at these sizes."""
    K, size = len(factor), _TRIANGLE_BLOCK
    one, minus_one = one_and_zero(factor)
    minus_one[0] = -1
    for low in range(0, K, size):
        fortran(blas[TRTRI], (LOWER, NON_UNIT, min(size, K - low), factor[low, 2 * low :], K, info))
    while size < K:
        for low in range(0, K - size, 2 * size):  # [A 0; B C]⁻¹ has -C⁻¹ B A⁻¹ in place of B
            mid, rows = low + size, min(size, K - low - size)
            A, B, C = factor[low, 2 * low :], factor[low, 2 * mid :], factor[mid, 2 * mid :]
            fortran(blas[TRMM], (RIGHT, LOWER, PLAIN, NON_UNIT, rows, size, one, A, K, B, K))
            fortran(blas[TRMM], (LEFT, LOWER, PLAIN, NON_UNIT, rows, size, minus_one, C, K, B, K))
        size *= 2


@kernel
def _invert(blas: Array, gram: Array, a: float, inverse: Array) -> float:
    """Fill `inverse` with Q, and return max (W + a I)_kk Q_kk.

    That is the conditioning which Cholesky feels, since it is blind to the users' scales.
    """
    K, info = len(gram), np.zeros(1, np.int64)
    for k in range(K):
        source, target = gram[k, 2 * k :], inverse[k, 2 * k :]
        for j in range(len(source)):
            target[j] = source[j]
        target[0] += a
    fortran(blas[POTRF], (LOWER, K, inverse, K, info))
    if info[0] == 0:
        _invert_triangle(blas, inverse, info)
        fortran(blas[LAUUM], (LOWER, K, inverse, K, info))
    worst = 0.0
    for k in range(K):
        for j in range(k + 1, K):
            inverse[j, 2 * k], inverse[j, 2 * k + 1] = inverse[k, 2 * j], -inverse[k, 2 * j + 1]
        conditioning = (gram[k, 2 * k] + a) * inverse[k, 2 * k]
        worst = max(worst, conditioning) if conditioning > 0 else np.inf
    return worst if info[0] == 0 else np.inf


@kernel
def _own_gain(gram: Array, inverse: Array, a: float, k: int) -> float:
    """(G F)_kk: 1 - a Q_kk, or (W Q)_kk at low SNR, where that difference cancels."""
    if a * inverse[k, 2 * k] < 0.5:
        return float(1 - a * inverse[k, 2 * k])
    total = 0.0
    for j in range(len(gram)):
        row, column = min(j, k), 2 * max(j, k)
        for part in (column, column + 1):
            total += float(np.float64(gram[row, part]) * inverse[row, part])
    return total


@kernel
def received_powers(
    blas: Array, gram: Array, cross: Array, a: float, powers: Vector, conditioning: Vector
) -> None:
    """Per sample and per unit of transmit power: K signals, K intra, then the foreign users'."""
    K, R = gram.shape[1], cross.shape[1]
    one, zero = one_and_zero(gram)
    inverse, leaked = np.empty((K, 2 * K), gram.dtype), np.empty((R, 2 * K), gram.dtype)
    for s in range(len(gram)):
        conditioning[s] = _invert(blas, gram[s], a, inverse)
        out, trace = powers[s], 0.0  # of F Fᴴ, which is that of (G F) Q
        for k in range(K):
            own = _own_gain(gram[s], inverse, a, k)
            others = _energy(inverse[k, : 2 * k]) + _energy(inverse[k, 2 * k + 2 :])
            out[k], out[K + k] = own * own, a * a * others
            trace += own * inverse[k, 2 * k] - a * others
        if R:
            fortran(
                blas[GEMM], (PLAIN, PLAIN, K, R, K, one, inverse, K, cross[s], K, zero, leaked, K)
            )
        for r in range(R):
            out[2 * K + r] = _energy(leaked[r])
        for j in range(len(out)):
            out[j] = out[j] / trace if trace > 0 else 0.0
