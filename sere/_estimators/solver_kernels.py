"""Kernels of the stabilised fixed point.

A block's gains may be single precision; results, and sums that could overflow, are double. The
unknowns live on stations, so that one pass along the rows (long, and contiguous) applies both
equations. Rows are padded to whole lanes, and the padding weighs nothing.
"""

from typing import Any

import numpy as np

from sere._numerics.jit import aligned_empty, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, cast, load, store, total
from sere._types import Array, Block, Vector

ANDERSON_DEPTH = 8
_ROWS_AT_A_TIME = 8
_LEAST_DIAGONAL = 1e-3  # of its first term; under that the difference may be rounding


@kernel
def _row_buffer(gains: Block) -> Array:
    buffer = aligned_empty(gains.shape[1], gains.dtype)
    for j in range(len(buffer)):
        buffer[j] = 0
    return buffer


@kernel
def dot(a: Vector, b: Vector) -> Any:
    product = a.dtype.type(0)
    for j in range(len(a)):
        product += a[j] * b[j]
    return product


@inlined_kernel
def _coefficient(
    row: Any, offset: Any, scale: Vector, invert: bool, rows: Vector, k: int, is_new: bool
) -> Any:
    """Keeps row k's product, and returns its c; the last row's repeats get 0."""
    real, rows[np.uint64(k)] = type(row), row
    c = real(1) / (offset + row) if invert else real(scale[np.uint64(k)]) * (offset + row)
    return c if is_new else real(0)


@kernel
def fused_pass(
    gains: Block, v: Array, offset: float, scale: Vector, invert: bool, rows: Vector, out: Array
) -> None:
    """rows = T v, and out = Tᵀ c with c = 1 / (offset + rows), or scale (offset + rows).

    Four rows share each load of `v` and `out`. One loop takes the dot products of the next four
    rows and adds the previous four, which are still in cache, so arithmetic hides the loads.
    """
    (K, L), zero = gains.shape, cast(0, gains.dtype)
    for j in range(0, L, WIDTH):
        store(out, j, zero)
    u0 = u1 = u2 = u3 = 0
    c0 = c1 = c2 = c3 = gains.dtype.type(0)
    shift = gains.dtype.type(offset)
    for i in range(0, K + 4, 4):
        k0, k1, k2, k3 = min(i, K - 1), min(i + 1, K - 1), min(i + 2, K - 1), min(i + 3, K - 1)
        s0 = s1 = s2 = s3 = zero
        for j in range(0, L, WIDTH):
            if i < K:
                s0 += load(gains, k0 * L + j) * load(v, j)
                s1 += load(gains, k1 * L + j) * load(v, j)
                s2 += load(gains, k2 * L + j) * load(v, j)
                s3 += load(gains, k3 * L + j) * load(v, j)
            some = load(out, j) + c0 * load(gains, u0 + j) + c1 * load(gains, u1 + j)
            store(out, j, some + c2 * load(gains, u2 + j) + c3 * load(gains, u3 + j))
        if i < K:
            u0, u1, u2, u3 = k0 * L, k1 * L, k2 * L, k3 * L
            c0 = _coefficient(total(s0), shift, scale, invert, rows, k0, True)
            c1 = _coefficient(total(s1), shift, scale, invert, rows, k1, k1 > k0)
            c2 = _coefficient(total(s2), shift, scale, invert, rows, k2, k2 > k1)
            c3 = _coefficient(total(s3), shift, scale, invert, rows, k3, k3 > k2)


@kernel
def anderson(
    gains: Block, weights: Vector, alpha: float, start: float, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve p = 1 / (1 + Tᵀ φ), φ = 1 / (α + T p) by restarted Anderson acceleration.

    A station whose p is small mostly serves one user, and feeds back on itself by about (1 - p)² /
    2;
    its step is lengthened for that. The residuals' differences are kept orthonormal, so the least-
    squares step is a projection.
    Returns p, T p, the passes made and the largest relative residual.
    """
    real, L, rows = gains.dtype.type, gains.shape[1], np.empty(len(gains))
    p, mapped, residual = _row_buffer(gains), _row_buffer(gains), _row_buffer(gains)
    counts, operand, columns = _row_buffer(gains), _row_buffer(gains), _row_buffer(gains)
    basis = aligned_empty(ANDERSON_DEPTH * L, gains.dtype).reshape(ANDERSON_DEPTH, L)
    steps = aligned_empty(ANDERSON_DEPTH * L, gains.dtype).reshape(ANDERSON_DEPTH, L)
    for j in range(L):
        p[j], counts[j] = start, weights[j] if j < len(weights) else 0
    exact, depth, passes = _row_buffer(gains), 0, 0
    while True:
        for j in range(L):
            operand[j] = counts[j] * p[j]
        fused_pass(gains, operand, alpha, rows, True, rows, columns)
        passes += 1
        depth %= ANDERSON_DEPTH
        unsettled, last = np.int32(0), depth * L
        for j in range(L):
            exact[j] = real(1) / (real(1) + columns[j])
            unsettled = np.int32(
                unsettled + (not abs(exact[j] - p[j]) < real(tolerance) * exact[j])
            )
        if unsettled == 0 or passes == most:
            break
        for j in range(0, L, WIDTH):
            trial, value = load(p, j), load(exact, j)
            used = 1 - value
            value = max(trial + (value - trial) / (1 - 0.5 * used * used), 0.5 * value)
            store(basis, last + j, value - trial - load(residual, j))
            store(steps, last + j, value - load(mapped, j))
            store(mapped, j, value)
            store(residual, j, value - trial)
        depth = anderson_step(basis, steps, depth, passes > 1, mapped, residual, p)
    solution, apart = np.empty(len(weights)), np.empty(len(weights))
    for j in range(len(solution)):
        solution[j], apart[j] = exact[j], exact[j] - p[j]
    return solution, rows, passes, _largest_ratio(apart, solution)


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
        p[j] = min(max(p[j], p.dtype.type(0.25) * mapped[j]), p.dtype.type(1))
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
    gains: Block,
    phi_squared: Vector,
    diagonal: Vector,
    inverse: Vector,
    rhs: Vector,
    tolerance: float,
    most: int,
) -> tuple[Vector, Vector, int, float]:
    """Solve (diag(diagonal) - Tᵀ diag(φ²) T) x = rhs, which is positive definite.

    `inverse` is the preconditioner. Every entry must meet the tolerance on its own, because they
    span many decades.
    Returns x, T x, the passes made and the largest relative residual.
    """
    K, L = len(gains), len(rhs)
    x, x_rows, rows = np.zeros(L), np.zeros(K), np.empty(K)
    residual, direction, image, size = np.empty(L), np.empty(L), np.empty(L), np.empty(L)
    operand, columns = _row_buffer(gains), _row_buffer(gains)
    energy, passes = 0.0, 0
    for j in range(L):
        residual[j], direction[j], size[j] = rhs[j], rhs[j] * inverse[j], abs(rhs[j])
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
            energy += residual[j] ** 2 * inverse[j]
            unsettled += not abs(residual[j]) <= tolerance * size[j]
        if unsettled == 0:
            break
        for j in range(L):
            direction[j] = residual[j] * inverse[j] + energy / previous * direction[j]
    return x, x_rows, passes, _largest_ratio(residual, size)


@kernel
def second_moments(
    gains: Block, weights: Vector, phi: Vector, p: Vector, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve μ = p² Tᵀ φ² (1 + T μ) for each station's sum of μ; returns as the solver above."""
    (K, width), L = gains.shape, len(weights)
    phi_squared, diagonal, inverse, rhs = np.empty(K), np.empty(L), np.empty(L), np.empty(L)
    sums, squares = _row_buffer(gains), _row_buffer(gains)
    for i in range(K):
        phi_squared[i] = phi[i] ** 2
    for low in range(0, K, _ROWS_AT_A_TIME):
        for j in range(0, width, WIDTH):
            first, second = load(sums, j), load(squares, j)
            for i in range(low, min(low + _ROWS_AT_A_TIME, K)):
                gain = load(gains, i * width + j)
                part = gain * phi_squared[np.uint64(i)]
                first, second = first + part, second + part * gain
            store(sums, j, first)
            store(squares, j, second)
    for j in range(L):  # the true diagonal matters where one station dominates a user
        diagonal[j], rhs[j] = 1 / (weights[j] * p[j] ** 2), sums[j]
        inverse[j] = 1 / max(diagonal[j] - squares[j], _LEAST_DIAGONAL * diagonal[j])
    return conjugate_gradients(gains, phi_squared, diagonal, inverse, rhs, tolerance, most)
