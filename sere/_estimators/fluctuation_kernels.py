"""Element-wise sums of the finite-size correction, each in one pass and without temporaries."""

import numpy as np

from sere._numerics.jit import kernel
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
def column_energy(gains: Block, rows: Vector, columns: Vector) -> Vector:
    out = np.zeros(len(columns))
    for i in range(len(rows)):
        source, factor = gains[i], rows[i]
        for j in range(len(columns)):
            out[j] += (factor * source[j] * columns[j]) ** 2
    return out


@kernel
def power_sums(
    cross: Block, scale: Vector, weights: Vector, shares: Vector, share_variance: Vector
) -> Vector:
    """Per user, over antennas: Σ θ q, Σ (θ q)², Σ (θ q)³ and Σ θ² Var q.

    With `scale`, no θ q is over 1. One under `_FAINT` of that leaves the higher sums, where it
    would
    be a denormal number in single precision, and slow.
    """
    real, L = cross.dtype.type, cross.shape[1]
    out, columns = np.empty((4, len(cross))), np.zeros((3, L), cross.dtype)
    q, counts, relative = columns[0], columns[1], columns[2]
    for j in range(len(shares)):
        q[j], counts[j] = shares[j], weights[j]
        relative[j] = share_variance[j] / shares[j] ** 2 if shares[j] > 1e-100 else 0.0
    least = real(_FAINT if cross.itemsize == 4 else 0)
    for k in range(len(cross)):
        row, factor = cross[k], real(min(scale[k], 1e37) if cross.itemsize == 4 else scale[k])
        first = second = third = spread = real(0)
        for j in range(L):
            part = factor * row[j] * q[j]
            first += part * counts[j]
            part = part if part > least else real(0)
            square = part * part * counts[j]
            second += square
            third += square * part
            spread += square * relative[j]
        out[0, k], out[1, k], out[2, k], out[3, k] = first, second, third, spread
    return out


@kernel
def edge_sums(
    gains: Block, users: Vector, stations: Vector, alpha: float
) -> tuple[float, float, float, Vector]:
    """Sums over all pairs of user and antenna, in one pass.

    `users` holds φ, d and d'; `stations` holds p, d, d' and the antenna counts. Since t is
    𝒟 log det with 𝒟 = ∂ + α ∂², every term is 𝒟 of a power of a, and a' = a (d_i + d_j).

    Returns t's relative bias, the first-order variances of t and tr Q over t², and per user
    ∂ ln t / ∂ ln X, the mean and variance of φ X, and Σ_j a².
    """
    K, L = users.shape[1], stations.shape[1]
    p, d, d_slope, weights = stations[0], stations[1], stations[2], stations[3]
    rows = np.empty((4, K))
    star, star_slope, star_d = np.zeros(L), np.zeros(L), np.zeros(L)
    cubes = fourths = stars = first_order = first_order_of_q = 0.0
    for i in range(K):
        row, phi, d_user, d_user_slope = gains[i], users[0, i], users[1, i], users[2, i]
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


@kernel
def all_ratios(signal: Vector, intra: Vector, floor: Vector) -> Vector:
    """Per user, the SINR at each node of `floor` and each node of `signal` and `intra`."""
    K, nodes = signal.shape
    out = np.empty((K, floor.shape[1] * nodes))
    for k in range(K):
        for f in range(floor.shape[1]):
            for n in range(nodes):
                out[k, f * nodes + n] = signal[k, n] / (floor[k, f] + intra[k, n])
    return out
