"""Who belongs to which subnetwork."""

from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._numerics.arrays import ordinary
from sere._numerics.jit import kernel
from sere._types import Indices, Positions


class Members:
    """By label, the indices that carry it, ascending. Kernels take its two arrays."""

    def __init__(self, labels: Indices, count: int) -> None:
        self.order, self.starts = np.empty(len(labels), np.int64), np.empty(count + 1, np.int64)
        self.counts = np.zeros(count, np.int64)
        _counting_sort(ordinary(labels), self.counts, self.starts, self.order)

    def __getitem__(self, label: int) -> Indices:
        return self.order[self.starts.item(label) : self.starts.item(label + 1)]

    def all_but(self, label: int) -> Indices:
        return np.concatenate(
            [self.order[: self.starts[label]], self.order[self.starts[label + 1] :]]
        )


@kernel
def _counting_sort(labels: Indices, counts: Indices, starts: Indices, order: Indices) -> None:
    for label in labels:
        if not 0 <= label < len(counts):
            raise ValueError("a label lies outside 0 to M - 1")
        counts[label] += 1
    starts[0] = first = 0
    # Starts[label + 1] is the label's cursor, and ends as the next label's start.
    for label in range(len(counts)):
        starts[label + 1], first = first, first + counts[label]
    for index, label in enumerate(labels):
        order[starts[label + 1]] = index
        starts[label + 1] += 1


class Subnetworks(NamedTuple):
    users: Members
    stations: Members
    user_counts: Indices
    antenna_counts: Indices

    @classmethod
    def of(cls, labels: tuple[Indices, Indices], antennas: Indices, M: int) -> "Subnetworks":
        users, stations = Members(labels[0], M), Members(labels[1], M)
        single = antennas.sum() == len(antennas)
        counts = stations.counts if single else np.bincount(labels[1], antennas, M).astype(np.int64)
        return cls(users, stations, users.counts, counts)


def nearest_centroid(nodes_m: Positions, labels: Indices, point_m: Positions) -> int:
    """The label whose nodes' centroid is nearest the point."""
    counts = np.bincount(labels)
    used = np.flatnonzero(counts)
    centroids = np.stack([np.bincount(labels, axis)[used] / counts[used] for axis in nodes_m.T], 1)
    return int(used[np.argmin(((centroids - point_m) ** 2).sum(axis=1))])


def checked_count(M: object) -> int:
    return _checks.whole("M", M, 1, _checks.MAX_SUBNETWORKS)
