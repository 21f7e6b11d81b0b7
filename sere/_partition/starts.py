"""Partitions from which the search starts: those of the other clusterings, within the limit."""

from collections.abc import Iterator

import numpy as np

from sere._nodes.clustering import CLUSTERINGS, Labels, Nodes, cluster
from sere._partition.rated import Problem, coarse
from sere._types import Indices, Positions, Vector


def clustered(nodes: Nodes, M: int, seed: int) -> Iterator[Labels]:
    """By every clustering that takes so few stations."""
    names = (name for name in CLUSTERINGS if name != "strongest" or nodes.stations >= M)
    return (cluster(name, nodes, M, seed) for name in names)


def positions_from(gains: Vector) -> tuple[Positions, Positions]:
    """A map of the users and stations, for the starts that go by position, which are the best.

    Less its row and column means, the gain in dB is roughly the product of the two nodes'
    positions. So its two leading singular vectors place them, and average the shadowing out.
    """
    from sklearn.utils.extmath import randomized_svd

    levels = np.log(gains)
    levels -= levels.mean(axis=0)
    levels -= levels.mean(axis=1, keepdims=True)
    users, _, stations = randomized_svd(levels, min(2, *levels.shape), random_state=0)
    return users * np.sqrt(len(users)), stations.T * np.sqrt(stations.shape[1])


def is_allowed(problem: Problem, labels: Labels) -> bool:
    """Whether they keep the limit, and give every user a station."""
    users, stations = (np.bincount(one, minlength=problem.M) for one in labels)
    return bool(users.max() <= problem.max_users and stations[users > 0].all())


def repaired(problem: Problem, shares: Vector, labels: Labels) -> Labels:
    """Allowed labels near these. `shares` has each user's gains, scaled to sum 1."""
    if is_allowed(problem, labels):
        return labels
    stations = labels[1].copy()
    counts = np.bincount(stations, minlength=problem.M)
    while np.count_nonzero(counts) * problem.max_users < len(shares):
        stations[np.argmax(stations == counts.argmax())] = counts.argmin()
        counts = np.bincount(stations, minlength=problem.M)
    return _assigned(shares, stations, problem.max_users), stations


def _assigned(shares: Vector, stations: Indices, max_users: int) -> Indices:
    """The users' labels with the largest product of their shares within their own subnetworks."""
    from scipy.optimize import linear_sum_assignment

    used = np.unique(stations)
    costs = coarse(-np.log(shares @ (stations[:, None] == used) + 1e-12))
    wanted = np.bincount(costs.argmin(axis=1), minlength=len(used))
    displaced = np.maximum(wanted - max_users, 0).sum()
    places = np.repeat(np.arange(len(used)), np.minimum(wanted + displaced, max_users))
    return np.asarray(used[places[linear_sum_assignment(costs[:, places])[1]]])
