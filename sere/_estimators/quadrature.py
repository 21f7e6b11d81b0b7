"""A few nodes that stand for a normal or a gamma law."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sere._numerics.jit import inlined_kernel, kernel
from sere._types import Vector

GAMMA_NODES, NORMAL_NODES = 7, 3
LARGEST_LOG_VARIANCE = np.pi**2 / 6  # that of one exponential: a single degree of freedom
_SPREADS = np.linspace(0, 3, 601)


@cache
def normal_rule(nodes: int) -> tuple[Vector, Vector]:
    points, weights = hermegauss(nodes)
    return points, weights / weights.sum()


@cache
def gamma_table() -> Vector:
    """`gamma_nodes` at evenly spaced standard deviations."""
    from scipy.special import gammaincinv, ndtr

    variance = np.maximum(_SPREADS[:, None] ** 2, 1e-16)
    return np.asarray(gammaincinv(1 / variance, ndtr(normal_rule(GAMMA_NODES)[0])) * variance)


def gamma_nodes(variance: Vector) -> Vector:
    """(variance, node): a unit-mean gamma law's quantiles at the Gauss-Hermite nodes."""
    return _gamma_nodes(gamma_table(), variance)


@kernel
def _gamma_nodes(table: Vector, variance: Vector) -> Vector:
    nodes = np.empty((len(variance), GAMMA_NODES))
    for i in range(len(variance)):
        for node in range(GAMMA_NODES):
            nodes[i, node] = gamma_node(table, variance[i], node)
    return nodes


@inlined_kernel
def gamma_node(table: Vector, variance: float, node: int) -> float:
    """One of those, between two rows of the table."""
    place = min(np.sqrt(variance) / _SPREADS[1], len(table) - 1.001) if variance > 0 else 0.0
    row = int(place)
    return float(table[row, node] + (place - row) * (table[row + 1, node] - table[row, node]))
