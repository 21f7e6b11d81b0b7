"""A sweep as a researcher's own script: `python -m benchmarks.plain_sweep NETWORKS PROCESSES`."""

import sys
from multiprocessing import Pool

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from benchmarks import textbook


def central_rate(seed: int, M: int = 9, beta: int = 4, K: int = 1000) -> float:
    nodes = np.random.default_rng(seed).random((K + beta * K, 2)) * 2000
    model = KMeans(M, n_init=1, random_state=seed).fit(nodes)
    central = np.argmin(((model.cluster_centers_ - 1000) ** 2).sum(axis=1))
    users, stations = model.labels_[:K], model.labels_[K:]
    chosen = np.flatnonzero(users == central)
    return float(textbook.sere(nodes[:K], nodes[K:], users, stations, chosen).mean())


if __name__ == "__main__":
    networks, processes = map(int, sys.argv[1:])
    with Pool(processes, threadpool_limits, (1,)) as pool:
        print(np.mean(pool.map(central_rate, range(networks))))
