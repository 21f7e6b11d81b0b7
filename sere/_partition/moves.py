"""Simulated annealing over partitions. Every move keeps the limit, and a station for every user."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sere._errors import ConvergenceError
from sere._nodes.clustering import Labels
from sere._partition.judging import Shortlist
from sere._partition.rated import Partition, coarse
from sere._partition.slopes import station_slopes
from sere._partition.starts import is_allowed
from sere._types import Array, Vector

_MARGIN = 1e-9  # of `unit`; far over rounding, which so decides no tie
_LEAST_GAIN = 1e-4  # likewise, that a slope must promise
_EAGERNESS = 3  # a user with a third of its gains in other subnetworks is tried in every round
_LEAST_LOAD = 0.1  # a user's share of a station's, under which it takes no station along
_AT_RANDOM = 10  # users, and as many stations, that each round tries besides


@dataclass
class Annealing:
    partition: Partition
    shares: Vector
    """Each user's gains, scaled to sum 1."""
    unit: float
    """What the value gains, on average, by the logarithm of one user's rate."""
    random: np.random.Generator
    shortlist: Shortlist

    def round(self, temperature: float) -> None:
        """A move that loses `temperature` units is taken with the chance 1/e."""
        users, stations = map(len, self.partition.labels)
        for user in self.random.permutation(users).tolist():
            self._move_user(user, temperature)
        for station in self.random.permutation(stations)[:_AT_RANDOM].tolist():
            self._move_station(station, temperature)
        self.follow_slopes()

    def follow_slopes(self) -> None:
        """Stations go where they are worth most, in groups that are halved until they pay."""
        old, antennas = self.partition.labels[1], self.partition.problem.antennas
        slopes = coarse(station_slopes(self.partition) * antennas / self.unit)
        new, promise = slopes.argmax(axis=0), slopes.max(axis=0) - slopes[old, np.arange(len(old))]
        moving = np.flatnonzero(promise > _LEAST_GAIN)
        moving = moving[np.argsort(-promise[moving], kind="stable")]
        borders = np.minimum(old, new)[moving] * len(slopes) + np.maximum(old, new)[moving]
        groups = [moving[borders == border] for border in np.unique(borders)]
        while groups:
            group, (users, stations) = groups.pop(), self._labels()
            stations[group] = new[group]
            pays = self._try((users, stations), (old[group[0]], new[group[0]]), 0)
            if not pays and (half := len(group) // 2):
                groups += [group[half:], group[:half]]

    def _move_station(self, station: int, temperature: float) -> None:
        """A slope can miss a move that pays. In a subnetwork without users a station is silent."""
        (users, stations), problem = self._labels(), self.partition.problem
        ties: Array = np.ones(problem.M)
        if not problem.is_small:
            ties = np.bincount(users, self.shares[:, station], problem.M)
        ties[source := stations[station]] = 0
        if (target := self._draw(ties)) is not None:
            stations[station] = target
            self._try((users, stations), (source, target), temperature)

    def _move_user(self, user: int, temperature: float) -> None:
        """A full subnetwork passes one of its users on, which may make the move a swap."""
        partition, problem = self.partition, self.partition.problem
        ties = np.bincount(partition.labels[1], self.shares[user], problem.M)
        ties[source := partition.labels[0][user]] = 0
        chance = _EAGERNESS * ties.sum() + _AT_RANDOM / len(self.shares)
        if self.random.random() > chance or (target := self._draw(ties)) is None:
            return
        labels, changed = self._labels(), {source, target}
        self._relabel(labels, user, target)
        if len(theirs := partition.subnetworks[target].users) == problem.max_users:
            has_room = np.bincount(labels[0], minlength=problem.M) < problem.max_users
            members = partition.labels[1][:, None] == np.flatnonzero(has_room)
            if (drawn := self._draw((self.shares[theirs] @ members).ravel() ** 2)) is None:
                return
            row, column = divmod(drawn, members.shape[1])
            changed.add(onward := np.flatnonzero(has_room)[column])
            self._relabel(labels, theirs[row], onward)
        if not (labels[0] == source).any():
            labels[1][labels[1] == source] = target
        self._try(labels, changed, temperature)

    def _relabel(self, labels: Labels, user: int, target: int) -> None:
        """A user takes along the stations that it and its new peers load more than its old ones."""
        subnetworks, gains = self.partition.subnetworks, self.partition.problem.gains
        (users, stations, point), new = subnetworks[labels[0][user]], subnetworks[target]
        labels[0][user] = target
        if point is None:
            return
        own = gains[stations, user] * point.phi[users.searchsorted(user)]
        near = np.flatnonzero(own > _LEAST_LOAD * (load := 1 / point.p - 1))
        own, others = own[near], load[near] - own[near]
        peers = gains[stations[near, None], new.users] @ new.point.phi if new.point else 0
        follows = (own + peers > others) & (own > _LEAST_LOAD * peers)
        labels[1][stations[near[follows]]] = target

    def _labels(self) -> Labels:
        return self.partition.labels[0].copy(), self.partition.labels[1].copy()

    def _draw(self, weights: Array) -> int | None:
        ends = weights.cumsum()
        if not ends[-1] > 0:
            return None
        return int((ends / ends[-1]).searchsorted(self.random.random(), "right"))

    def _try(self, labels: Labels, changed: Collection[int], temperature: float) -> bool:
        allowed_loss = self.unit * (temperature * self.random.exponential() - _MARGIN)
        if not is_allowed(self.partition.problem, labels):
            return False
        try:
            moved = self.partition.moved(labels, changed)
        except ConvergenceError:  # as many users as antennas, at a very high SNR
            return False
        self.shortlist.offer(moved.value, labels)
        if is_taken := moved.value > self.partition.value - allowed_loss:
            self.partition = moved
        return is_taken
