"""Shadowing that links have in common: of nearby users, or of one user or one station."""

from functools import cached_property

import numpy as np

from sere import _checks
from sere._numerics.random import normals
from sere._numerics.threads import single_threaded_blas
from sere._types import Block, Indices, Positions, Vector

MAX_NODES, MAX_LINKS = 8192, 2**27


def check_size(K: int, stations: int, has_two_terms: bool = False) -> None:
    if has_two_terms:
        fits, limits = max(K, stations) <= MAX_NODES, "and with a station term as many stations"
    else:
        fits = K <= MAX_NODES and K * stations <= MAX_LINKS
        limits = f"and {MAX_LINKS:,} for users x stations"
    if not fits:
        raise ValueError(
            f"shadowing_distance_m allows {MAX_NODES:,} users, {limits}; this network has {K:,} "
            f"users and {stations:,} stations"
        )


def _checked_distance(distance_m: float) -> float:
    return _checks.number("shadowing_distance_m", distance_m, 1e-6, 1e9)


def _mixing(points_m: Positions, distance_m: float, wrap_m: float | None) -> Vector:
    """The symmetric root of 2^(-apart / distance). On a torus it may drop negative eigenvalues."""
    squared = np.zeros((len(points_m),) * 2)
    for axis in points_m.T:
        apart = np.abs(axis[:, None] - axis)
        squared += (np.minimum(apart, wrap_m - apart) if wrap_m else apart) ** 2
    values, vectors = np.linalg.eigh(np.exp2(-np.sqrt(squared) / distance_m))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


class SharedShadowing:
    """At one station, users δ apart have the correlation 2^(-δ / distance_m): the book's 5.43."""

    def __init__(
        self, users_m: Positions, stations: int, distance_m: float, wrap_m: float | None
    ) -> None:
        check_size(len(users_m), stations)
        self._distance_m = _checked_distance(distance_m)
        self._users_m, self._stations, self._wrap_m = users_m, stations, wrap_m
        self._drawn: dict[np.uint64, Block] = {}

    def normals(self, key: np.uint64, users: Indices, stations: Indices) -> Block:
        """The independent draws of this key, mixed. They tend to those as the distance falls."""
        if key not in self._drawn:
            independent = normals(key, np.arange(len(self._users_m)), np.arange(self._stations))
            with single_threaded_blas():
                self._drawn[key] = self._mixing @ independent
        return self._drawn[key][np.ix_(users, stations)]

    @cached_property
    def _mixing(self) -> Vector:
        return _mixing(self._users_m, self._distance_m, self._wrap_m)


class TwoTermShadowing:
    """√share times a station's term plus √(1 - share) times a user's (Ngo et al., 2017).

    With a distance, each term is correlated among its kind as in `SharedShadowing`.
    """

    def __init__(
        self,
        positions: tuple[Positions, Positions],
        station_share: float,
        distance_m: float | None,
        wrap_m: float | None,
    ) -> None:
        self._share = _checks.number("shadowing_station_share", station_share, 0, 1)
        if distance_m is not None:
            check_size(len(positions[0]), len(positions[1]), has_two_terms=True)
            distance_m = _checked_distance(distance_m)
        self._positions, self._distance_m, self._wrap_m = positions, distance_m, wrap_m
        self._drawn: dict[np.uint64, list[Vector]] = {}

    def normals(self, key: np.uint64, users: Indices, stations: Indices) -> Block:
        if key not in self._drawn:
            self._drawn[key] = [self._term(key, *kind) for kind in enumerate(self._positions)]
        of_users, of_stations = self._drawn[key]
        return np.add.outer(
            np.sqrt(1 - self._share) * of_users[users], np.sqrt(self._share) * of_stations[stations]
        )

    def _term(self, key: np.uint64, row: int, points_m: Positions) -> Vector:
        (independent,) = normals(key, np.array([row]), np.arange(len(points_m)))
        if self._distance_m is None:
            return np.asarray(independent)
        with single_threaded_blas():
            return np.asarray(_mixing(points_m, self._distance_m, self._wrap_m) @ independent)
