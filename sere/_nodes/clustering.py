"""Splitting users and stations into subnetworks."""

import warnings
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from sere._types import Indices, Positions


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def cluster(
    users_m: Positions, stations_m: Positions, M: int, seed: int
) -> tuple[Indices, Indices]:
    """K-means over users and stations together, from one k-means++ start."""
    nodes = np.vstack([users_m, stations_m])
    if len(nodes) < M:
        raise ValueError(f"M={M} is more subnetworks than the {len(nodes)} users and stations")
    labels = np.zeros(len(nodes), np.int64) if M == 1 else _k_means(nodes, M, seed)
    return labels[: len(users_m)], labels[len(users_m) :]


def _k_means(nodes: Positions, M: int, seed: int) -> Indices:
    from sklearn.cluster import KMeans  # takes a second, and labelled networks never need it
    from sklearn.exceptions import ConvergenceWarning

    state = int(np.random.SeedSequence(seed).generate_state(1)[0])
    # On several threads the sums, and now and then the labels, would depend on their number.
    with _controller().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # co-located nodes: a cluster is empty
        model = KMeans(M, n_init=1, random_state=state).fit(nodes)
    return np.asarray(model.labels_, dtype=np.int64)
