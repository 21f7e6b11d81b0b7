"""Kernels of the stabilised fixed point.

A block's gains may be single precision; every vector outside a pass is double. The unknowns live
on stations, so that one pass along the rows (long, and contiguous) applies both equations. A block
may have more columns than there are stations: that padding fills a vector and weighs nothing.
"""

import numpy as np

from sere._numerics.jit import aligned_empty, kernel
from sere._types import Array, Block, Vector

ANDERSON_DEPTH = 8


@kernel
def _row_buffer(gains: Block) -> Array:
    buffer = aligned_empty(gains.shape[1], gains.dtype)
    for j in range(len(buffer)):
        buffer[j] = 0
    return buffer


@kernel
def matvec(gains: Block, vector: Vector) -> Vector:
    """T v, without BLAS, whose threads and set-up cost more than a small block's product."""
    operand, out = _row_buffer(gains), np.empty(len(gains))
    for j in range(len(vector)):
        operand[j] = vector[j]
    for i in range(len(gains)):
        row, total = gains[i], gains.dtype.type(0)
        for j in range(len(operand)):
            total += row[j] * operand[j]
        out[i] = total
    return out


@kernel
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def fused_pass(
    gains: Block, v: Array, offset: float, scale: Vector, invert: bool, rows: Vector, out: Array
) -> None:
    """rows = T v, and out = Tᵀ c with c = 1 / (offset + rows), or scale (offset + rows).

    Four rows share each load of `v` and `out`. One loop takes the dot products of the next four
    rows and adds the previous four, which are still in cache, so arithmetic hides the loads.
    """
    real = gains.dtype.type
    K, L = gains.shape
    c = np.zeros(4, gains.dtype)
    for j in range(L):
        out[j] = 0
    t0 = t1 = t2 = t3 = gains[0]
    for i in range(0, K + 4, 4):
        u0, u1, u2, u3, c0, c1, c2, c3 = t0, t1, t2, t3, c[0], c[1], c[2], c[3]
        t0, t1 = gains[min(i, K - 1)], gains[min(i + 1, K - 1)]
        t2, t3 = gains[min(i + 2, K - 1)], gains[min(i + 3, K - 1)]
        s0 = s1 = s2 = s3 = real(0)
        for j in range(L):
            s0 += t0[j] * v[j]
            s1 += t1[j] * v[j]
            s2 += t2[j] * v[j]
            s3 += t3[j] * v[j]
            out[j] += c0 * u0[j] + c1 * u1[j] + c2 * u2[j] + c3 * u3[j]
        sums = (s0, s1, s2, s3)
        for r in range(4):
            c[r] = 0
            if i + r < K:
                rows[i + r] = sums[r]
                c[r] = 1 / (offset + sums[r]) if invert else scale[i + r] * (offset + sums[r])


@kernel
def anderson(
    gains: Block, weights: Vector, alpha: float, start: float, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve p = 1 / (1 + Tᵀ φ), φ = 1 / (α + T p) by restarted Anderson acceleration.

    The residuals' differences are kept orthonormal, so the least-squares step is a projection.
    Returns p, T p, the passes made and the largest relative residual.
    """
    K, L = len(gains), len(weights)
    p, mapped, residual, rows = np.full(L, start), np.empty(L), np.empty(L), np.empty(K)
    operand, columns = _row_buffer(gains), _row_buffer(gains)
    basis, steps = np.empty((ANDERSON_DEPTH, L)), np.empty((ANDERSON_DEPTH, L))
    depth, passes, error = 0, 0, np.inf
    while passes < most:
        for j in range(L):
            operand[j] = weights[j] * p[j]
        fused_pass(gains, operand, alpha, rows, True, rows, columns)
        passes += 1
        depth %= ANDERSON_DEPTH
        direction, step, unsettled = basis[depth], steps[depth], 0
        for j in range(L):
            value = 1 / (1.0 + columns[j])
            direction[j], step[j] = value - p[j] - residual[j], value - mapped[j]
            mapped[j], residual[j] = value, value - p[j]
            unsettled += not abs(value - p[j]) < tolerance * value
        if unsettled == 0 or passes == most:
            error = _largest_ratio(residual, mapped)
            break
        depth = anderson_step(basis, steps, depth, passes > 1, mapped, residual, p)
    return mapped, rows, passes, error


@kernel
def anderson_step(
    basis: Vector,
    steps: Vector,
    depth: int,
    is_new: bool,
    mapped: Vector,
    residual: Vector,
    p: Vector,
) -> int:
    """Set p to the next trial, given the latest differences in row `depth`; returns the depth."""
    if is_new and _orthonormalize(basis, steps, depth):
        depth += 1
    for j in range(len(p)):
        p[j] = mapped[j]
    for d in range(depth):
        share, step = dot(basis[d], residual), steps[d]
        for j in range(len(p)):
            p[j] -= share * step[j]
    for j in range(len(p)):  # extrapolation must not leave (0, 1]
        p[j] = min(max(p[j], 0.25 * mapped[j]), 1.0)
    return depth


@kernel
def _orthonormalize(basis: Vector, steps: Vector, new: int) -> bool:
    direction, step = basis[new], steps[new]
    for d in range(new):
        share = dot(basis[d], direction)
        for j in range(len(step)):
            direction[j] -= share * basis[d, j]
            step[j] -= share * steps[d, j]
    norm = np.sqrt(dot(direction, direction))
    if not norm > 0:
        return False
    for j in range(len(step)):
        direction[j] /= norm
        step[j] /= norm
    return True


@kernel
def _largest_ratio(values: Vector, scales: Vector) -> float:
    """Compares bit patterns, which order like positive floats, rank NaN first, and vectorise."""
    largest = 0
    for j in range(len(values)):
        ratio = abs(values[j] / scales[j]) if values[j] != 0 else 0.0
        largest = max(largest, int(np.float64(ratio).view(np.int64)))
    return float(np.int64(largest).view(np.float64))


@kernel
def conjugate_gradients(
    gains: Block, phi_squared: Vector, diagonal: Vector, rhs: Vector, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve (diag(diagonal) - Tᵀ diag(φ²) T) x = rhs, which is positive definite.

    Every entry must meet the tolerance on its own, because they span many decades.
    Returns x, T x, the passes made and the largest relative residual.
    """
    K, L = len(gains), len(rhs)
    x, x_rows, rows = np.zeros(L), np.zeros(K), np.empty(K)
    residual, direction, image, size = np.empty(L), np.empty(L), np.empty(L), np.empty(L)
    operand, columns = _row_buffer(gains), _row_buffer(gains)
    energy, passes = 0.0, 0
    for j in range(L):
        residual[j], direction[j], size[j] = rhs[j], rhs[j] / diagonal[j], abs(rhs[j])
        energy += residual[j] * direction[j]
    while energy > 0 and passes < most:
        for j in range(L):
            operand[j] = direction[j]
        fused_pass(gains, operand, 0.0, phi_squared, False, rows, columns)
        passes += 1
        for j in range(L):
            image[j] = diagonal[j] * direction[j] - columns[j]
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        step, previous, energy, unsettled = energy / curvature, energy, 0.0, 0
        for i in range(K):
            x_rows[i] += step * rows[i]
        for j in range(L):
            x[j] += step * direction[j]
            residual[j] -= step * image[j]
            size[j] = abs(rhs[j]) + abs(diagonal[j] * x[j])
            energy += residual[j] ** 2 / diagonal[j]
            unsettled += not abs(residual[j]) <= tolerance * size[j]
        if unsettled == 0:
            break
        for j in range(L):
            direction[j] = residual[j] / diagonal[j] + energy / previous * direction[j]
    return x, x_rows, passes, _largest_ratio(residual, size)


@kernel
def second_moments(
    gains: Block, weights: Vector, phi: Vector, p: Vector, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve μ = p² Tᵀ φ² (1 + T μ) for each station's sum of μ; returns as the solver above."""
    K, L = len(gains), len(weights)
    phi_squared, diagonal, rhs = np.empty(K), np.empty(L), np.empty(L)
    zeros, columns = _row_buffer(gains), _row_buffer(gains)
    for i in range(K):
        phi_squared[i] = phi[i] ** 2
    fused_pass(gains, zeros, 1.0, phi_squared, False, np.empty(K), columns)
    for j in range(L):
        diagonal[j], rhs[j] = 1 / (weights[j] * p[j] ** 2), columns[j]
    return conjugate_gradients(gains, phi_squared, diagonal, rhs, tolerance, most)
