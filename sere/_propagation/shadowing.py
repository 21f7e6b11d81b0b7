"""Shadowing that nearby users share (the book's 5.43)."""

from functools import cached_property

import numpy as np

from sere import _checks
from sere._numerics.random import normals
from sere._numerics.threads import single_threaded_blas
from sere._types import Block, Indices, Positions, Vector

MAX_USERS, MAX_LINKS = 8192, 2**27


def check_size(K: int, stations: int) -> None:
    if K > MAX_USERS or K * stations > MAX_LINKS:
        raise ValueError(
            f"shadowing_distance_m allows {MAX_USERS:,} users, and {MAX_LINKS:,} for users x "
            f"stations; this network has {K:,} users and {stations:,} stations"
        )


class SharedShadowing:
    """At one station, users δ apart have the correlation 2^(-δ / distance_m)."""

    def __init__(
        self, users_m: Positions, stations: int, distance_m: float, wrap_m: float | None
    ) -> None:
        check_size(len(users_m), stations)
        self._distance_m = _checks.number("shadowing_distance_m", distance_m, 1e-6, 1e9)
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
        """The symmetric root. On a torus it may have to drop negative eigenvalues."""
        squared = np.zeros((len(self._users_m),) * 2)
        for axis in self._users_m.T:
            apart = np.abs(axis[:, None] - axis)
            squared += (np.minimum(apart, self._wrap_m - apart) if self._wrap_m else apart) ** 2
        values, vectors = np.linalg.eigh(np.exp2(-np.sqrt(squared) / self._distance_m))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))
