"""The best distinct partitions that a search has met."""

import heapq

import numpy as np

from sere._nodes.clustering import Labels
from sere._partition.rated import coarse


class Shortlist:
    def __init__(self, length: int) -> None:
        self._length, self._labels = length, dict[bytes, Labels]()
        self._heap: list[tuple[float, bytes]] = []

    def offer(self, value: float, labels: Labels) -> None:
        value, is_full = float(coarse(value)), len(self._heap) == self._length
        if (is_full and value <= self._heap[0][0]) or (key := _key(labels)) in self._labels:
            return
        self._labels[key] = labels
        heapq.heappush(self._heap, (value, key))
        if is_full:
            del self._labels[heapq.heappop(self._heap)[1]]

    def best_first(self) -> list[Labels]:
        return [self._labels[key] for _, key in sorted(self._heap, reverse=True)]


def _key(labels: Labels) -> bytes:
    """The same however the subnetworks are numbered: for each node, the first of its subnetwork."""
    _, first, places = np.unique(np.concatenate(labels), return_index=True, return_inverse=True)
    return bytes(first[places].tobytes())
