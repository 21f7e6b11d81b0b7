"""Splitting users and stations into subnetworks. A new algorithm is a function and a line below."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere import _checks
from sere._nodes.k_means import k_means
from sere._numerics.threads import single_threaded_blas
from sere._own import choice_or_function_name
from sere._propagation.gains import GainSource
from sere._types import Indices, Positions, Vector

MAX_SPECTRAL_SIDE, MAX_SPECTRAL_ENTRIES = 10_000, 2**28
_SPECTRAL_STARTS = 10
_TILE_ENTRIES = 2**20

Labels = tuple[Indices, Indices]
"""The users' subnetworks, and the stations'."""


class Nodes(NamedTuple):
    K: int
    stations: int
    gains: GainSource
    positions: tuple[Positions, Positions] | None


def _by_position(nodes: Nodes, M: int, seed: int) -> Labels:
    """K-means over users and stations together, from one k-means++ start."""
    if nodes.positions is None:
        raise ValueError("clustering='kmeans' needs positions; with gains alone use 'spectral'")
    labels = k_means(np.vstack(nodes.positions), M, seed)
    return labels[: nodes.K], labels[nodes.K :]


def _spectral(nodes: Nodes, M: int, seed: int) -> Labels:
    """A normalised cut of the graph that joins each user to each station by its share of gain."""
    check_spectral_size(nodes.K, nodes.stations)
    gains = nodes.gains.block(np.arange(nodes.K), np.arange(nodes.stations), np.float64)
    gains /= np.maximum(gains.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    labels = k_means(_embedding(gains, M), M, seed, _SPECTRAL_STARTS)
    return labels[: nodes.K], labels[nodes.K :]


def check_spectral_size(K: int, stations: int) -> None:
    if min(K, stations) > MAX_SPECTRAL_SIDE or K * stations > MAX_SPECTRAL_ENTRIES:
        raise ValueError(
            f"clustering='spectral' takes up to {MAX_SPECTRAL_SIDE:,} users or stations, whichever "
            f"are fewer, and {MAX_SPECTRAL_ENTRIES:,} pairs, not {K:,} x {stations:,}; use 'kmeans'"
        )


def _embedding(weights: Vector, M: int) -> Vector:
    """scikit-learn's `spectral_embedding` of the bipartite graph, from its smaller side alone.

    That graph's leading eigenvectors are the singular vectors of D⁻½ W D⁻½, one above the other.
    """
    from scipy.linalg import eigh

    roots = [np.sqrt(np.maximum(weights.sum(axis=axis), 1e-300)) for axis in (1, 0)]
    weights /= roots[0][:, None]
    weights /= roots[1]
    wide = weights if len(weights) <= weights.shape[1] else weights.T
    with single_threaded_blas():
        values, short = eigh(wide @ wide.T, subset_by_index=(max(len(wide) - M, 0), len(wide) - 1))
        long = wide.T @ short / np.sqrt(np.maximum(values, 1e-12))
    sides = (short, long) if wide is weights else (long, short)
    return np.vstack(
        [side * ((root > 1e-150) / root)[:, None] for side, root in zip(sides, roots, strict=True)]
    )


def _strongest(nodes: Nodes, M: int, seed: int) -> Labels:
    """The stations by K-means, or without positions spectrally; a user joins its strongest one."""
    if nodes.stations < M:
        raise ValueError(
            f"clustering='strongest' needs a station for each of the M={M} subnetworks, "
            f"and there are {nodes.stations}"
        )
    if nodes.positions is None:
        stations = _spectral(nodes, M, seed)[1]
    else:
        stations = k_means(nodes.positions[1], M, seed)
    tiles = np.array_split(np.arange(nodes.K), -(-nodes.K * nodes.stations // _TILE_ENTRIES))
    blocks = (nodes.gains.block(users, np.arange(nodes.stations), np.float64) for users in tiles)
    return stations[np.concatenate([block.argmax(axis=1) for block in blocks])], stations


CLUSTERINGS: dict[str, Callable[[Nodes, int, int], Labels]] = {
    "kmeans": _by_position,
    "spectral": _spectral,
    "strongest": _strongest,
}
SEARCH = "search"
"""Stands for `sere.Search()`, which rates networks and so lies above them."""
NAMES = (*CLUSTERINGS, SEARCH)


def clustering_name(name: str, value: object) -> str:
    return choice_or_function_name(name, value, NAMES)


def cluster(name: str, nodes: Nodes, M: int, seed: int) -> Labels:
    if (count := nodes.K + nodes.stations) < M:
        raise ValueError(f"M={M} is more subnetworks than the {count} users and stations")
    if M == 1:
        return np.zeros(nodes.K, np.int64), np.zeros(nodes.stations, np.int64)
    return CLUSTERINGS[name](nodes, M, seed)


def returned_labels(name: str, returned: object, nodes: Nodes, M: int) -> Labels:
    """What a user's clustering function gave, checked."""
    try:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ValueError(f"it gave a {type(returned).__name__} that is no such pair")
        users = _checks.labels("user_labels", returned[0], nodes.K, "user")
        stations = _checks.labels("station_labels", returned[1], nodes.stations, "station")
        if (largest := max(users.max(), stations.max())) >= M:
            raise ValueError(f"it gave the label {largest}")
    except ValueError as error:
        raise ValueError(
            f"the clustering {name} must return (user_labels, station_labels), each from 0 to "
            f"M - 1 = {M - 1}: {error}"
        ) from None
    return users, stations
