"""`sere.Search`: `cost` for `make bench`; `gains` and `best` for `make bench-accuracy`."""

import itertools
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import sere
from benchmarks.measure import machine, side_by_side, table
from benchmarks.textbook import Array

SEEDS = range(100, 120)  # the search was developed on seeds under 10
_SAMPLES, _SIMULATION_SEED = 400, 10**6  # the search's own samples go by the network's seed
_MEANS = {"proportional_fair": lambda rate: np.exp(np.log(rate).mean()), "mean_rate": np.mean}
# M, K, stations, and the antennas of each
_SMALL = [(2, 4, 8, 1), (2, 6, 6, 2), (3, 5, 4, 3), (2, 7, 5, 4)]
# Samples for every partition, then for so many of the best, and so on.
_SIFTING = [(None, 50), (100, 1000), (8, 20_000)]


def largest(net: sere.Network) -> int:
    return int(np.bincount(net.user_subnetwork).max())


def _simulated(net: sere.Network, samples: int) -> Array:
    return sere.simulate(net, samples, _SIMULATION_SEED).rate


def cost() -> None:
    def row(M: int, beta: int, K: int, shadowing_db: int, seeds: range) -> list[object]:
        found = []
        for seed in seeds:
            net = sere.Network.random(M, beta, K, seed, shadowing_db=shadowing_db)
            sere.estimate(net, "sere")  # keeps compiling out of the baseline
            search = partial(net.recluster, M, sere.Search(largest(net)), seed)
            estimates = partial(lambda one: [sere.estimate(one, "sere") for _ in range(20)], net)
            took = side_by_side({"search": search, "estimates": estimates}, 2)
            found.append((took["search"], 20 * took["search"] / took["estimates"]))
        seconds, ratios = np.transpose(found)
        figures = f"{np.median(seconds):.2f}", f"{np.median(ratios):,.0f}", f"{ratios.max():,.0f}"
        return [f"{M}, {beta}, {K}, {shadowing_db} dB", len(seeds), *figures]

    sere.Network.random(2, 4, 20, shadowing_db=1, clustering="search")  # compiles the search
    rows = row(9, 3, 120, 8, SEEDS), row(9, 4, 1000, 0, SEEDS[:2])
    head = ["M, β, K, shadowing", "networks", "seconds", "in `sere` estimates", "at most"]
    table("The search, within K-means' largest subnetwork", head, rows)


def _compared(clustering: str, objective: str, seed: int) -> tuple[int, Array, Array]:
    net = sere.Network.random(9, 3, 120, seed, shadowing_db=8, clustering=clustering)
    found = net.recluster(9, sere.Search(largest(net), objective), seed)
    return largest(net), _simulated(net, _SAMPLES), _simulated(found, _SAMPLES)


def gains() -> None:
    def row(clustering: str, objective: str) -> list[object]:
        each = pool.map(partial(_compared, clustering, objective), SEEDS)
        limits, before, after = map(np.array, zip(*each, strict=True))
        means = after.mean(axis=1) / before.mean(axis=1) - 1
        tail = np.percentile(after, 5) / np.percentile(before, 5) - 1
        figures = after.mean() / before.mean() - 1, means.min(), tail
        return [clustering, f"{limits.mean():.0f}", objective, *(f"{x:+.0%}" for x in figures)]

    head = ["over", "its largest", "objective", "mean rate", "least of that", "5th percentile"]
    with ProcessPoolExecutor() as pool:
        rows = itertools.starmap(row, itertools.product(("kmeans", "spectral"), _MEANS))
        table("The search at M=9, β=3, K=120 and 8 dB, by Monte Carlo", head, rows)


def partitions(K: int, stations: int, M: int, max_users: int) -> Iterator[Any]:
    """All that the search may give, with the users' subnetworks numbered as they first occur."""
    for users in itertools.product(range(M), repeat=K):
        is_in_order = all(m <= max(users[:k], default=-1) + 1 for k, m in enumerate(users))
        if is_in_order and np.bincount(users).max() <= max_users:
            labels = itertools.product(range(M), repeat=stations)
            yield from ((users, theirs) for theirs in labels if set(users) <= set(theirs))


def _share_of_the_best(seed: int) -> list[float]:
    M, K, stations, antennas = _SMALL[seed % len(_SMALL)]
    net = sere.Network.random(
        M, stations * antennas / K, K, seed, antennas=antennas, side_m=700, shadowing_db=8
    )
    every = partitions(K, stations, M, int(np.ceil(1.25 * K / M)))
    networks = [net.recluster(M, lambda *_, labels=labels: labels) for labels in every]
    first, shares = [_simulated(one, _SIFTING[0][1]) for one in networks], []
    for objective, mean in _MEANS.items():
        left, values = networks, list(map(mean, first))
        for count, samples in _SIFTING[1:]:
            left = [left[i] for i in np.argsort(values)[-count:]]
            values = [mean(_simulated(one, samples)) for one in left]
        found = net.recluster(M, sere.Search(objective=objective), seed)
        shares.append(mean(_simulated(found, samples)) / max(values))
    return shares


def best() -> None:
    with ProcessPoolExecutor() as pool:
        shares = np.transpose(list(pool.map(_share_of_the_best, SEEDS)))
    rows = (
        [objective, f"{(own >= 0.99).sum()} of {len(own)}", f"{own.min():.1%}"]
        for objective, own in zip(_MEANS, shares, strict=True)
    )
    head = ["objective", "within 1% of the best", "least share of it"]
    table("Networks of 4 to 7 users, with every partition simulated", head, rows)


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", sere.AccuracyWarning)
    for name in sys.argv[1:] or ("cost", "gains", "best"):
        globals()[name]()
