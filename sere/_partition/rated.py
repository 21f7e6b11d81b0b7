"""A partition with its rates in the paper's limit. A move solves only the subnetworks it changes.

All is in double precision, so that rounding, which differs between processors, decides no move.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sere._estimators.clustered.fixed_point import FixedPoint, solve_double
from sere._estimators.clustered.transmission import transmission
from sere._model.request import shannon_rate
from sere._nodes.clustering import Labels
from sere._numerics.jit import kernel
from sere._numerics.lanes import padded
from sere._types import Block, Indices, Vector

_TOLERANCE = 1e-5
_FEW_USERS, _FEW_ANTENNAS = 16, 1024
_LEAST_RATE = 1e-300  # keeps the logarithm finite for a user who hears no station


def coarse(values: Any) -> Any:
    """For ranking. Values that are equal but for rounding then tie on every processor."""
    return np.float32(np.clip(values, -1e37, 1e37))


class Problem(NamedTuple):
    """Each subnetwork sends 1 W."""

    gains: Block
    """By (station, user)."""
    noise: float
    """In the unit of the gains."""
    antennas: Vector
    M: int
    max_users: int
    utility: Callable[[Vector], tuple[Vector, Vector]]
    """As in `OBJECTIVES`."""

    @property
    def is_small(self) -> bool:
        """Then one node matters much, the limit is far off, and many partitions cost little."""
        return bool(self.gains.shape[1] <= _FEW_USERS and self.antennas.sum() <= _FEW_ANTENNAS)

    def utilities(self, rate: Vector) -> tuple[Vector, Vector]:
        return self.utility(np.maximum(rate, _LEAST_RATE))


class Subnetwork(NamedTuple):
    users: Indices
    stations: Indices
    point: FixedPoint | None
    """None without users or stations."""

    def moved(self, problem: Problem, labels: Labels, m: int) -> "Subnetwork":
        """With the nodes that have the label `m`, solved."""
        users, stations = (labels[0] == m).nonzero()[0], (labels[1] == m).nonzero()[0]
        if not (len(users) and len(stations)):
            return Subnetwork(users, stations, None)
        old = self.point.padded_gains if self.point else np.zeros((0, 0))
        gains = _own_gains(problem.gains, users, stations, old, self.users, self.stations)
        weights, alpha = problem.antennas[stations], problem.noise * len(users)
        return Subnetwork(users, stations, solve_double(gains, weights, alpha, m, _TOLERANCE))


@dataclass(eq=False)
class Partition:
    problem: Problem
    labels: Labels
    subnetworks: list[Subnetwork]
    signal: Vector
    interference: Vector
    """By (subnetwork, user): from its own subnetwork too."""
    value: float = -np.inf
    """The sum of the users' utilities."""

    @classmethod
    def of(cls, problem: Problem, labels: Labels) -> "Partition":
        M, K, nobody = problem.M, len(labels[0]), np.zeros(0, np.int64)
        empty = [Subnetwork(nobody, nobody, None)] * M
        return cls(problem, labels, empty, np.zeros(K), np.zeros((M, K))).moved(labels, range(M))

    def moved(self, labels: Labels, changed: Iterable[int]) -> "Partition":
        """With labels that differ from its own only within the `changed` subnetworks."""
        parts = self.subnetworks.copy(), self.signal.copy(), self.interference.copy()
        new = Partition(self.problem, labels, *parts)
        for m in changed:
            new.subnetworks[m] = self.subnetworks[m].moved(self.problem, labels, m)
            users, stations, point = new.subnetworks[m]
            if point is None:
                new.signal[users], new.interference[m] = 0, 0
                continue
            sent, heard = transmission(point, 1.0, 1.0), new.interference[m]
            _receive(self.problem.gains, stations, sent.station_w, heard)
            new.signal[users], heard[users] = sent.signal_w, sent.intra_w
        new.value = float(self.problem.utilities(new.rate())[0].sum())
        return new

    def floor(self) -> Vector:
        """Each user's interference and noise."""
        return np.asarray(self.interference.sum(axis=0) + self.problem.noise)

    def rate(self) -> Vector:
        return shannon_rate(self.signal, self.floor())


@kernel
def _places(nodes: Indices, among: Indices) -> Indices:
    """Of sorted nodes among others, or -1."""
    out, at = np.empty(len(nodes), np.int64), 0
    for i in range(len(nodes)):
        while at < len(among) and among[at] < nodes[i]:
            at += 1
        out[i] = at if at < len(among) and among[at] == nodes[i] else -1
    return out


@kernel
def _own_gains(
    gains: Block,
    users: Indices,
    stations: Indices,
    old: Block,
    old_users: Indices,
    old_stations: Indices,
) -> Block:
    """By (user, station), padded for the solver.

    A move changes few nodes, and the `old` block is far quicker to read than the scattered `gains`.
    """
    out = np.zeros((len(users), padded(len(stations))))
    rows, columns = _places(users, old_users), _places(stations, old_stations)
    for k in range(len(users)):
        for j in range(len(stations)):
            is_old = rows[k] >= 0 and columns[j] >= 0
            out[k, j] = old[rows[k], columns[j]] if is_old else gains[stations[j], users[k]]
    return out


@kernel
def _receive(gains: Block, stations: Indices, watts: Vector, out: Vector) -> None:
    """What every user hears of these stations."""
    for k in range(len(out)):
        out[k] = 0
    whole = len(stations) // 4 * 4
    for j in range(0, whole, 4):  # four rows at once keep the memory busy
        a, b = gains[stations[j]], gains[stations[j + 1]]
        c, d = gains[stations[j + 2]], gains[stations[j + 3]]
        wa, wb, wc, wd = watts[j], watts[j + 1], watts[j + 2], watts[j + 3]
        for k in range(len(out)):
            out[k] = out[k] + wa * a[k] + wb * b[k] + wc * c[k] + wd * d[k]
    for j in range(whole, len(stations)):
        row, sent = gains[stations[j]], watts[j]
        for k in range(len(out)):
            out[k] += sent * row[k]
