"""A user's rate, averaged over its own gain X, the normalisation t and its interference."""

import numpy as np

from sere._estimators.clustered.fixed_point import FixedPoint
from sere._estimators.clustered.fluctuations import OwnStatistics
from sere._estimators.quadrature import GAMMA_NODES, NORMAL_NODES, gamma_nodes, normal_rule
from sere._numerics.jit import dot, kernel
from sere._types import Vector


def averages(point: FixedPoint, own: OwnStatistics, floor: Vector) -> tuple[Vector, Vector, Vector]:
    """Mean rate, signal and intra; `floor` has nodes of noise plus interference, all over ξ̄²."""
    gamma_weights, (normal, normal_weights) = normal_rule(GAMMA_NODES)[1], normal_rule(NORMAL_NODES)
    x, weights = gamma_nodes(own.x_relative_variance), np.empty(GAMMA_NODES**2 * NORMAL_NODES)
    sinr, means = np.empty((len(x), len(weights))), np.zeros((2, len(x)))
    rule = (gamma_weights, normal, normal_weights)
    _at_nodes(
        point.alpha, point.phi, point.t_p, own, x, np.log(x), floor, *rule, weights, sinr, means
    )
    return np.log1p(sinr, out=sinr) @ weights, means[0], means[1]


@kernel
def _at_nodes(
    alpha: float,
    phi: Vector,
    t_p: Vector,
    own: OwnStatistics,
    x: Vector,
    log_x: Vector,
    floor: Vector,
    gamma_weights: Vector,
    normal: Vector,
    normal_weights: Vector,
    weights: Vector,
    sinr: Vector,
    means: Vector,
) -> None:
    """Fills each user's SINRs, their weights in bits, and its mean signal and intra."""
    count = GAMMA_NODES * NORMAL_NODES
    signal = np.empty(count)
    intra = np.empty(count)
    chance = np.empty(count)
    spread = np.empty(NORMAL_NODES)
    tops = np.empty(len(weights))
    for n in range(count):
        chance[n] = gamma_weights[n // NORMAL_NODES] * normal_weights[n % NORMAL_NODES]
    for n in range(len(weights)):
        weights[n] = gamma_weights[n % GAMMA_NODES] * chance[n // GAMMA_NODES] / np.log(2)
    for k in range(len(phi)):
        # ln t: the part that follows the user's own ln X, and a normal rest.
        centre, variance = 0.0, 1e-30
        for g in range(GAMMA_NODES):
            centre += gamma_weights[g] * log_x[k, g]
        for g in range(GAMMA_NODES):
            variance += gamma_weights[g] * (log_x[k, g] - centre) ** 2
        explained = own.t_on_x[k] * np.sqrt(own.x_relative_variance[k])
        rest = np.sqrt(max(own.log_t_variance - explained**2, 0.0))
        for n in range(NORMAL_NODES):
            spread[n] = np.exp(-own.log_t_shift - rest * normal[n])
        leak, kept = alpha * phi[k], max(phi[k] * t_p[k], 1e-150)
        for g in range(GAMMA_NODES):
            gain = own.x_mean[k] * x[k, g]
            boost = np.exp(explained * (centre - log_x[k, g]) / np.sqrt(variance))
            for n in range(NORMAL_NODES):
                share, node = boost * spread[n] * gain / (leak + gain) ** 2, g * NORMAL_NODES + n
                signal[node], intra[node] = share * gain, share * leak**2 * own.leakage[k] / kept
        means[0, k] += dot(chance, signal)
        means[1, k] += dot(chance, intra)
        for n in range(count):
            for f in range(GAMMA_NODES):
                sinr[k, n * GAMMA_NODES + f] = floor[k, f] + intra[n]
                tops[n * GAMMA_NODES + f] = signal[n]
        for n in range(len(tops)):  # apart, so that the divisions vectorise
            sinr[k, n] = tops[n] / sinr[k, n]
