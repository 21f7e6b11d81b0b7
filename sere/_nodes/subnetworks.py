"""Who belongs to which subnetwork."""

from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._types import Indices, Positions


class Subnetworks(NamedTuple):
    users: list[Indices]
    stations: list[Indices]
    user_counts: Indices
    antenna_counts: Indices

    @classmethod
    def of(cls, labels: tuple[Indices, Indices], antennas: Indices, M: int) -> "Subnetworks":
        return cls(
            members(labels[0], M),
            members(labels[1], M),
            np.bincount(labels[0], minlength=M),
            np.bincount(labels[1], antennas, M).astype(np.int64),
        )


def nearest_centroid(nodes_m: Positions, labels: Indices, point_m: Positions) -> int:
    """The label whose nodes' centroid is nearest the point."""
    counts = np.bincount(labels)
    used = np.flatnonzero(counts)
    centroids = np.stack([np.bincount(labels, axis)[used] / counts[used] for axis in nodes_m.T], 1)
    return int(used[np.argmin(((centroids - point_m) ** 2).sum(axis=1))])


def members(labels: Indices, M: int) -> list[Indices]:
    """The indices that carry each label, ascending."""
    small = np.uint16 if M <= 2**16 else np.int64  # NumPy sorts 16-bit keys in linear time
    order = np.argsort(labels.astype(small), kind="stable")
    ends = np.cumsum(np.bincount(labels, minlength=M)).tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def checked_count(M: object) -> int:
    return _checks.whole("M", M, 1, _checks.MAX_SUBNETWORKS)
