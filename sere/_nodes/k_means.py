"""scikit-learn's K-means. Its labels are part of the random streams that a store records."""

import warnings
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from sere._types import Indices, Vector


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def k_means(points: Vector, M: int, seed: int, starts: int = 1) -> Indices:
    from sklearn.cluster import KMeans  # takes a second, and labelled networks never need it
    from sklearn.exceptions import ConvergenceWarning

    state = int(np.random.SeedSequence(seed).generate_state(1)[0])
    # On several threads the sums, and now and then the labels, would depend on their number.
    with _controller().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # co-located nodes: a cluster is empty
        model = KMeans(M, n_init=starts, random_state=state).fit(points)
    return np.asarray(model.labels_, dtype=np.int64)
