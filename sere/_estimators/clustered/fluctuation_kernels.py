"""Element-wise sums of the finite-size correction, each in one pass and without temporaries."""

import numpy as np

from sere._numerics.jit import aligned_zeros, kernel
from sere._numerics.lanes import WIDTH, cast, load, store, total, where
from sere._types import Block, Vector

_FAINT = 1e-11


@kernel
def scaled(gains: Block, rows: Vector, columns: Vector) -> Block:
    out = np.empty((len(rows), len(columns)), gains.dtype)
    for i in range(len(rows)):
        source, target, factor = gains[i], out[i], rows[i]
        for j in range(len(columns)):
            target[j] = factor * source[j] * columns[j]
    return out


@kernel
def scale_in_place(gains: Block, rows: Vector, columns: Vector) -> None:
    """Padded gains; the padding becomes 0."""
    L = gains.shape[1]
    factors = aligned_zeros(1, L, gains.dtype)[0]
    for j in range(len(columns)):
        factors[j] = columns[j]
    for i in range(len(gains)):
        factor = min(rows[i], 1e37) if gains.itemsize == 4 else rows[i]
        for j in range(0, L, WIDTH):
            store(gains, i * L + j, factor * load(gains, i * L + j) * load(factors, j))


@kernel
def column_energy(gains: Block, rows: Vector, columns: Vector) -> Vector:
    """Of padded gains. Scaled by `rows` they must be of ordinary size."""
    L = gains.shape[1]
    energy, out = aligned_zeros(1, L, gains.dtype)[0], np.empty(len(columns))
    for i in range(len(rows)):
        factor = rows[i]
        for j in range(0, L, WIDTH):
            part = load(gains, i * L + j) * factor
            store(energy, j, load(energy, j) + part * part)
    for j in range(len(columns)):
        out[j] = energy[j] * columns[j] ** 2
    return out


@kernel
def row_energy(matrix: Block, columns: Vector) -> Vector:
    out = np.empty(len(matrix))
    for i in range(len(matrix)):
        source, energy = matrix[i], 0.0
        for j in range(len(columns)):
            energy += (source[j] * columns[j]) ** 2
        out[i] = energy
    return out


@kernel
def power_sums(
    cross: Block, weights: Vector, shares: Vector, share_variance: Vector, out: Vector
) -> None:
    """Per user, over antennas: Σ θ q; and with θ over that sum, Σ (θ q)², Σ (θ q)³ and Σ θ² Var q.

    A θ q under `_FAINT` leaves the higher sums, where it would be a denormal number in single
    precision, and slow.
    """
    L, is_single = cross.shape[1], cross.itemsize == 4
    columns = aligned_zeros(1, 4 * L, cross.dtype)[0]
    for j in range(len(shares)):
        columns[j] = shares[j]
        columns[L + j] = weights[j]
        columns[3 * L + j] = shares[j] * weights[j]
        columns[2 * L + j] = share_variance[j] / shares[j] ** 2 if shares[j] > 1e-100 else 0.0
    for k in range(len(cross)):
        first = second = third = spread = cast(0, cross.dtype)
        for j in range(0, L, WIDTH):
            first += load(cross, k * L + j) * load(columns, 3 * L + j)
        mean = out[k, 0] = total(first)
        factor = 1 / mean if mean > (1e-37 if is_single else 1e-300) else 0.0
        for j in range(0, L, WIDTH):
            part = factor * load(cross, k * L + j) * load(columns, j)
            square = where(part > _FAINT * is_single, part, 0) * part * load(columns, L + j)
            second += square
            third += square * part
            spread += square * load(columns, 2 * L + j)
        out[k, 1], out[k, 2], out[k, 3] = total(second), total(third), total(spread)


@kernel
def edge_sums(
    gains: Block,
    weights: Vector,
    phis: Vector,
    p: Vector,
    d_users: Vector,
    d: Vector,
    mu_slope: Vector,
    t_mu_slope: Vector,
    alpha: float,
) -> tuple[float, float, float, Vector]:
    """Sums over all pairs of user and antenna, in one pass.

    Since t is 𝒟 log det with 𝒟 = ∂ + α ∂², every term is 𝒟 of a power of a, and
    a' = a (d_i + d_j). The slopes of μ and T μ give d'.

    Returns t's relative bias, the first-order variances of t and tr Q over t², and per user
    ∂ ln t / ∂ ln X, the mean and variance of φ X, and Σ_j a².
    """
    K, L = len(phis), len(p)
    rows, d_slope = np.empty((4, K)), np.empty(L)
    for j in range(L):
        d_slope[j] = mu_slope[j] / (weights[j] * p[j]) - d[j] ** 2
    star, star_slope, star_d = np.zeros(L), np.zeros(L), np.zeros(L)
    cubes = fourths = stars = first_order = first_order_of_q = 0.0
    for i in range(K):
        row, phi, d_user = gains[i], phis[i], d_users[i]
        d_user_slope = d_user**2 - phi * t_mu_slope[i]
        own = own_slope = own_d = t_on_x = mean = variance = 0.0
        for j in range(L):
            w, a, h = weights[j], phi * row[j] * p[j], d_user + d[j]
            linear, curved, a2 = h + alpha * (d_user_slope + d_slope[j]), alpha * h * h, a * a
            g, a2_d = a * (linear + curved), 2 * a2 * (linear + 2 * curved)
            cubes += w * a2 * a * (linear + 3 * curved)
            fourths += w * a2 * a2 * (linear + 4 * curved)
            first_order += w * g * g
            first_order_of_q += w * a2 * h * h
            t_on_x += w * g
            own, own_slope, own_d = own + w * a2, own_slope + w * a2 * h, own_d + w * a2_d
            star[j] += a2
            star_slope[j] += a2 * h
            star_d[j] += a2_d
            cavity = a / (1 - a if a < 0.9999 else 1e-4)
            mean, variance = mean + w * cavity, variance + w * cavity * cavity
        stars += own * own_d / 2 + 2 * alpha * own_slope**2
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = t_on_x, mean, variance, own
    for j in range(L):
        stars += weights[j] * (star[j] * star_d[j] / 2 + 2 * alpha * star_slope[j] ** 2)
    # The series alternates, so its last term is halved (the mean of two partial sums).
    return cubes - (stars - 2 * fourths) / 2, first_order, first_order_of_q, rows
