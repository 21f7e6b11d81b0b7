"""Kernels of the stabilised fixed point.

A block's gains may be single precision; results, and sums that could overflow, are double. The
unknowns live on stations, so that one pass along the rows (long, and contiguous) applies both
equations. Rows are padded to whole lanes, and the padding weighs nothing.
"""

from typing import Any

import numpy as np

from sere._estimators import anderson
from sere._numerics.jit import aligned_zeros, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, cast, load, padded, store, total, where
from sere._types import Array, Block, Vector

_DOUBLE = np.dtype(np.float64)
_LEAST_DIAGONAL = 1e-3  # of its first term; under that the difference may be rounding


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
def first_moments(
    gains: Block, weights: Vector, alpha: float, start: float, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve p = 1 / (1 + Tᵀ φ), φ = 1 / (α + T p).

    Returns p, T p, the passes made and the largest relative residual.
    """
    L, real, rows = gains.shape[1], gains.dtype, np.empty(len(gains))
    space = aligned_zeros(5, L, real)
    p, value, counts, operand, columns = space[0], space[1], space[2], space[3], space[4]
    for j in range(len(weights)):
        counts[j] = weights[j]
    for j in range(0, L, WIDTH):
        store(p, j, cast(start, real))
    history, depth, passes = anderson.history_for(p), -1, 0
    while True:
        for j in range(0, L, WIDTH):
            store(operand, j, load(counts, j) * load(p, j))
        fused_pass(gains, operand, alpha, rows, True, rows, columns)
        passes, unsettled = passes + 1, cast(0, real)
        for j in range(0, L, WIDTH):
            trial, mapped = load(p, j), 1 / (1 + load(columns, j))
            unsettled = where(abs(mapped - trial) < tolerance * mapped, unsettled, 1)
            # A busy station mostly serves one user, and so feeds back on itself: go further.
            feedback = 0.5 * (1 - mapped) * (1 - mapped)
            store(value, j, max(trial + (mapped - trial) / (1 - feedback), 0.5 * mapped))
        if total(unsettled) == 0 or passes == most:
            break
        depth = anderson.step(history, depth, value, p)
    solution, apart = np.empty(len(weights)), np.empty(len(weights))
    for j in range(len(solution)):
        solution[j] = real.type(1) / (real.type(1) + columns[j])
        apart[j] = solution[j] - p[j]
    return solution, rows, passes, _largest_ratio(apart, solution)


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
    (K, L), count, zero = gains.shape, len(rhs), cast(0, np.float64)
    space, for_pass = aligned_zeros(6, L, _DOUBLE), aligned_zeros(2, L, gains.dtype)
    D, M, b, x, residual, direction = space[0], space[1], space[2], space[3], space[4], space[5]
    operand, columns, for_users = for_pass[0], for_pass[1], aligned_zeros(2, padded(K), _DOUBLE)
    rows, x_rows, energies, momentum, passes = for_users[0], for_users[1], zero, 0.0, 0
    for j in range(count):
        D[j], M[j], b[j], residual[j] = diagonal[j], inverse[j], rhs[j], rhs[j]
    for j in range(0, L, WIDTH):
        energies += load(b, j) * load(M, j) * load(b, j)
    while total(energies) > 0 and passes < most:
        for j in range(0, L, WIDTH):
            store(direction, j, load(residual, j) * load(M, j) + momentum * load(direction, j))
            store(operand, j, cast(load(direction, j), gains.dtype))
        fused_pass(gains, operand, 0.0, phi_squared, False, rows, columns)
        passes, curvatures = passes + 1, zero
        for j in range(0, L, WIDTH):
            d = load(direction, j)
            curvatures += d * (load(D, j) * d - cast(load(columns, j), np.float64))
        energy, curvature = total(energies), total(curvatures)
        if not curvature > 0:
            break
        step, energies, unsettled = energy / curvature, zero, zero
        for i in range(K):
            x_rows[i] += step * rows[i]
        for j in range(0, L, WIDTH):
            d, scale = load(direction, j), load(D, j)
            image = where(scale > 0, scale * d - cast(load(columns, j), np.float64), 0)
            solution, left = load(x, j) + step * d, load(residual, j) - step * image
            store(x, j, solution)
            store(residual, j, left)
            energies += left * load(M, j) * left
            allowed = tolerance * (abs(load(b, j)) + abs(scale * solution))
            unsettled = where(abs(left) <= allowed, unsettled, 1)
        if total(unsettled) == 0:
            break
        momentum = total(energies) / energy
    for j in range(0, L, WIDTH):
        store(b, j, abs(load(b, j)) + abs(load(D, j) * load(x, j)))
    return x[:count], x_rows[:K], passes, _largest_ratio(residual, b)


@kernel
def second_moments(
    gains: Block, weights: Vector, phi: Vector, p: Vector, tolerance: float, most: int
) -> tuple[Vector, Vector, int, float]:
    """Solve μ = p² Tᵀ φ² (1 + T μ) for each station's sum of μ; returns as the solver above."""
    (K, width), L = gains.shape, len(weights)
    phi_squared = np.empty(K)
    system = np.empty((3, L))
    moments = aligned_zeros(2, width, gains.dtype)
    diagonal, inverse, rhs, sums, squares = system[0], system[1], system[2], moments[0], moments[1]
    for i in range(K):
        phi_squared[i] = phi[i] ** 2
    for i in range(0, K, 4):
        t0, t1, t2, t3 = i, min(i + 1, K - 1), min(i + 2, K - 1), min(i + 3, K - 1)
        c0, c1 = phi_squared[t0], phi_squared[t1] * (t1 > t0)
        c2, c3 = phi_squared[t2] * (t2 > t1), phi_squared[t3] * (t3 > t2)
        for j in range(0, width, WIDTH):
            g0, g1 = load(gains, t0 * width + j), load(gains, t1 * width + j)
            g2, g3 = load(gains, t2 * width + j), load(gains, t3 * width + j)
            a0, a1, a2, a3 = c0 * g0, c1 * g1, c2 * g2, c3 * g3
            store(sums, j, load(sums, j) + a0 + a1 + a2 + a3)
            store(squares, j, load(squares, j) + a0 * g0 + a1 * g1 + a2 * g2 + a3 * g3)
    for j in range(L):  # the true diagonal matters where one station dominates a user
        diagonal[j], rhs[j] = 1 / (weights[j] * p[j] ** 2), sums[j]
        inverse[j] = 1 / max(diagonal[j] - squares[j], _LEAST_DIAGONAL * diagonal[j])
    return conjugate_gradients(gains, phi_squared, diagonal, inverse, rhs, tolerance, most)
