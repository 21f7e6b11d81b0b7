"""scikit-learn's K-means. Its labels are part of the random streams that a store records."""

import threading
import warnings
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from sere._nodes.k_means_kernels import lloyd, seed_centres
from sere._types import Indices, Positions, Vector

_TOLERANCE = 1e-4  # scikit-learn's, of the points' variance
_thread = threading.local()


def k_means(points: Vector, M: int, seed: int, starts: int = 1) -> Indices:
    state = int(np.random.SeedSequence(seed).generate_state(1)[0])
    labels = compiled(points, M, state) if starts == 1 and points.shape[1] == 2 else None
    return _by_scikit_learn(points, M, state, starts) if labels is None else labels


def compiled(points: Positions, M: int, state: int) -> Indices | None:
    """The same labels from the same random numbers; None at a tie or an empty cluster."""
    if not hasattr(_thread, "random"):
        _thread.random = np.random.RandomState()  # making one costs twenty times seeding it
    _thread.random.seed(state)
    n = len(points)
    first = _thread.random.random_sample() * n
    draws = _thread.random.random_sample((M - 1, 2 + int(np.log(M))))
    if n < M or abs(first - round(first)) < 1e-15 * n * n:
        return None
    plane = np.array(points.T, order="C")
    plane -= plane.mean(axis=1, keepdims=True)
    squares = plane * plane
    # Far over any rounding, and so small that one drop in some thousands meets it by chance.
    margin = 2 * float(squares.max()) * max(1e-13, 1e-6 / (n * M))
    centres, labels = np.empty((2, M)), np.empty(n, np.int64)
    x, y = plane
    if not seed_centres(x, y, int(first), draws, margin, centres):
        return None
    return labels if lloyd(x, y, centres, _TOLERANCE * squares.mean(), margin, labels) else None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _by_scikit_learn(points: Vector, M: int, state: int, starts: int) -> Indices:
    from sklearn.cluster import KMeans  # takes a second
    from sklearn.exceptions import ConvergenceWarning

    # On several threads the sums, and now and then the labels, would depend on their number.
    with _controller().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # co-located nodes: a cluster is empty
        model = KMeans(M, n_init=starts, random_state=state).fit(points)
    return np.asarray(model.labels_, dtype=np.int64)
