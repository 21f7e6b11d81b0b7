"""The powers of a fading sample, from its `products`; the precoder is never formed.

With W = G Gᴴ, a = N α and Q = (W + a I)⁻¹, the own users receive G F = I - a Q and foreign users
(G_cross Gᴴ) Q. W and Q are real arrays of interleaved parts, so that loops vectorise. LAPACK reads
them transposed, which conjugates both and comes to the same.
"""

import numpy as np

from sere._monte_carlo.clustered.products import depth_for, multiply, planes, rounded, tile_for
from sere._numerics.blas import (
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
from sere._numerics.lanes import WIDTH, cast, load, store
from sere._types import Array, Vector

_TRIANGLE_BLOCK = 16


@kernel
def one_and_zero(like: Array) -> tuple[Array, Array]:
    one, zero = np.zeros(2, like.dtype), np.zeros(2, like.dtype)
    one[0] = 1
    return one, zero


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
def _leak(blas: Array, Q: Array, cross: Array, tile: int, K: int, sums: Array, out: Vector) -> None:
    """Each foreign user's energy in (G_cross Gᴴ) Q."""
    betas, depth = np.ones(3, Q.dtype), depth_for(tile, K)
    betas[0], plane, energies = 0, sums.shape[1], np.empty(tile + WIDTH, Q.dtype)
    for low in range(0, len(out), tile):
        count = min(tile, len(out) - low)
        width = rounded(count)
        for p in range(3):
            for k in range(0, K, depth):
                shape, beta = (width, K, min(depth, K - k)), betas[min(k, 1) :]
                multiply(
                    blas, cross[p, low * K + k * width :], Q[p, k * K :], shape, K, beta, sums[p]
                )
        for r in range(0, count, WIDTH):
            energy = cast(0, Q.dtype)
            for j in range(r, K * width, width):
                first, second = load(sums, j), load(sums, plane + j)
                real, imaginary = first - second, load(sums, 2 * plane + j) - first - second
                energy += real * real + imaginary * imaginary
            store(energies, r, energy)
        for r in range(count):
            out[low + r] = energies[r]


@kernel
def received_powers(
    blas: Array, gram: Array, cross: Array, a: float, powers: Vector, conditioning: Vector
) -> None:
    """Per sample and per unit of transmit power: K signals, K intra, then the foreign users'."""
    K = gram.shape[1]
    tile = tile_for(K)
    inverse, Q, sums = np.empty((K, 2 * K), gram.dtype), planes(K * K, gram), planes(K * tile, gram)
    for s in range(len(gram)):
        conditioning[s] = _invert(blas, gram[s], a, inverse)
        out, trace = powers[s], 0.0  # of F Fᴴ, which is that of (G F) Q
        for k in range(K):
            own, row = _own_gain(gram[s], inverse, a, k), inverse[k]
            others = _energy(row[: 2 * k]) + _energy(row[2 * k + 2 :])
            out[k], out[K + k] = own * own, a * a * others
            trace += own * row[2 * k] - a * others
            real, imaginary, both = Q[0, k * K :], Q[1, k * K :], Q[2, k * K :]
            for j in range(K):
                real[j] = row[2 * j]
                imaginary[j] = row[2 * j + 1]
                both[j] = row[2 * j] + row[2 * j + 1]
        _leak(blas, Q, cross[s], tile, K, sums, out[2 * K :])
        for j in range(len(out)):
            out[j] = out[j] / trace if trace > 0 else 0.0
