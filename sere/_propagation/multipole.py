"""The power that arrives from distant cells of a square grid, under a smooth path loss.

This is the black-box fast multipole method of Fong and Darve (2009). Between two cells that do not
touch, the loss is interpolated at Chebyshev nodes; cells twice as large serve twice as far away.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebpts2, chebvander

from sere._types import Indices, Positions, Vector

_ORDER = 13
_SAFETY = 2.0  # the error is measured where it peaks for a smooth loss, and not everywhere
_Loss = Callable[[Vector], Vector]


class Grid(NamedTuple):
    corner_m: Vector
    side_m: float
    """Of one cell."""
    shape: tuple[int, int]

    @classmethod
    def over(cls, low_m: Vector, high_m: Vector, side_m: float) -> "Grid":
        across, down = ((high_m - low_m) // side_m).astype(int).tolist()
        return cls(low_m, side_m, (across + 1, down + 1))

    def cells(self, points_m: Positions) -> Indices:
        """(point, 2)."""
        return np.asarray((points_m - self.corner_m) // self.side_m, np.int64)

    def groups(self, points_m: Positions) -> Iterator[tuple[tuple[int, int], Indices, Vector]]:
        """Each cell with points: those, and their weights (point, axis, node) on its nodes."""
        cells = self.cells(points_m)
        inside = 2 * ((points_m - self.corner_m) / self.side_m - cells) - 1
        flat = cells[:, 0] * self.shape[1] + cells[:, 1]
        order = np.argsort(flat, kind="stable")
        weights, ends = _weights(inside[order]), np.flatnonzero(np.diff(flat[order])) + 1
        for chosen, own in zip(np.split(order, ends), np.split(weights, ends), strict=True):
            yield divmod(int(flat[chosen[0]]), self.shape[1]), chosen, own


@cache
def _to_nodes() -> Vector:
    return np.asarray(np.linalg.inv(chebvander(chebpts1(_ORDER), _ORDER - 1)), np.float64)


def _weights(points: Vector) -> Vector:
    """Along a new last axis: the Lagrange polynomials of the nodes, on [-1, 1]."""
    values = chebvander(points.ravel(), _ORDER - 1) @ _to_nodes()
    return np.asarray(values.reshape(*points.shape, _ORDER))


def _between(loss: _Loss, side_m: float, offset: tuple[int, int], points: Vector) -> Vector:
    """(source x, source y, target x, target y), for a target cell `offset` cells on."""
    dx, dy = (side_m * (cells + (points - points[:, None]) / 2) for cells in offset)
    return loss(np.sqrt(dx[:, None, :, None] ** 2 + dy[None, :, None, :] ** 2))


def transfer(loss: _Loss, side_m: float, offset: tuple[int, int]) -> tuple[Vector, float]:
    """The loss between two cells' nodes, and the most by which interpolating it errs."""
    probes = chebpts2(_ORDER + 1)
    at_nodes = interpolated = _between(loss, side_m, offset, chebpts1(_ORDER))
    for _ in range(4):
        interpolated = np.tensordot(interpolated, _weights(probes), (0, 1))
    error = np.abs(interpolated - _between(loss, side_m, offset, probes)).max()
    return at_nodes, _SAFETY * float(error)


def far_sum(
    loss: _Loss, grid: Grid, sources_m: Positions, watts: Vector, targets_m: Positions
) -> tuple[Vector, Vector]:
    """At each target: the power from all cells but its own and the eight around, and its error."""
    sent = np.zeros((*grid.shape, _ORDER, _ORDER))
    for cell, chosen, weights in grid.groups(sources_m):
        sent[cell] = (weights[:, 0] * watts[chosen, None]).T @ weights[:, 1]
    field, errors = _field(loss, grid.side_m, sent)
    power, error = np.empty((2, len(targets_m)))
    for cell, chosen, weights in grid.groups(targets_m):
        power[chosen] = np.vecdot(weights[:, 0] @ field[cell], weights[:, 1])
        error[chosen] = errors[cell]
    return power, error


def _field(loss: _Loss, side_m: float, sent: Vector) -> tuple[Vector, Vector]:
    """From the watts on each cell's nodes: the far field on them, and each cell's error."""
    across, down = sent.shape[:2]
    if max(across, down) <= 2:
        return np.zeros(sent.shape), np.zeros((across, down))
    sent = np.pad(sent, ((0, across % 2), (0, down % 2), (0, 0), (0, 0)))
    halves = _weights((chebpts1(_ORDER) + np.array([[-1], [1]])) / 2)
    quarters = [(x, y) for x in (0, 1) for y in (0, 1)]
    parents = np.sum([halves[x].T @ sent[x::2, y::2] @ halves[y] for x, y in quarters], axis=0)
    coarse, coarse_errors = _field(loss, 2 * side_m, parents)

    @cache
    def transfer_by(dx: int, dy: int) -> tuple[Vector, float]:
        if min(dx, dy) < 0:
            at_nodes, error = transfer_by(abs(dx), abs(dy))
            x, y = (slice(None, None, -1 if d < 0 else 1) for d in (dx, dy))
            return at_nodes[x, y, x, y], error
        if dx < dy:
            at_nodes, error = transfer_by(dy, dx)
            return at_nodes.transpose(1, 0, 3, 2), error
        return transfer(loss, side_m, (dx, dy))

    field, errors = np.empty(sent.shape), np.empty(sent.shape[:2])
    around = np.pad(sent.reshape(*errors.shape, -1), ((3, 3), (3, 3), (0, 0)))
    watts = around.sum(axis=2)
    for x, y in quarters:
        own, own_errors = halves[x] @ coarse @ halves[y].T, coarse_errors.copy()
        for dx, dy in np.ndindex(6, 6):  # the children of the parent's neighbours
            if max(abs(x + 2 - dx), abs(y + 2 - dy)) > 1:
                source = np.s_[dx + 1 :: 2, dy + 1 :: 2], np.s_[: len(own), : own.shape[1]]
                at_nodes, error = transfer_by(x + 2 - dx, y + 2 - dy)
                own += np.dot(
                    around[source[0]][source[1]].reshape(-1, _ORDER**2),
                    at_nodes.reshape(_ORDER**2, -1),
                ).reshape(own.shape)
                own_errors += error * watts[source[0]][source[1]]
        field[x::2, y::2], errors[x::2, y::2] = own, own_errors
    return field[:across, :down], errors[:across, :down]
