"""A clustered cell-free network: who is where, in which subnetwork, and with what gains."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._nodes import clustering
from sere._propagation.gains import GainSource, MatrixGains, ModelGains
from sere._types import Array, Indices, PathLoss, Positions, Vector

_Array = TypeVar("_Array", bound=Array)


def _read_only(array: _Array) -> _Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Network:
    """Single-antenna users and multi-antenna stations, split into M subnetworks.

    Build one with `random`, `from_positions`, `from_gains` or `from_files`.

    Attributes:
        M, K, N: the counts of subnetworks, users and antennas.
        users_m, stations_m: (n, 2) positions in metres, or None if only gains are known.
        user_subnetwork, station_subnetwork: each node's subnetwork, from 0.
        antennas: each station's antenna count.
    """

    def __init__(
        self,
        gains: GainSource,
        labels: tuple[Indices, Indices],
        M: int | None,
        antennas: Indices,
        positions: tuple[Positions, Positions] | None = None,
        middle_m: Vector | None = None,
    ) -> None:
        needed = int(max(labels[0].max(), labels[1].max())) + 1
        self.M = needed if M is None else clustering.checked_count(M)
        if needed > self.M:
            raise ValueError(f"M={self.M}, but the labels go up to {needed - 1}; they count from 0")
        self.K, self.N = len(labels[0]), int(antennas.sum())
        self.user_subnetwork, self.station_subnetwork = map(_read_only, labels)
        self.antennas = _read_only(antennas)
        self.users_m = _read_only(positions[0]) if positions else None
        self.stations_m = _read_only(positions[1]) if positions else None
        self._gains = gains
        self._middle_m = middle_m
        self._users_of = clustering.members(labels[0], self.M)
        self._stations_of = clustering.members(labels[1], self.M)
        self._user_counts = np.bincount(labels[0], minlength=self.M)
        self._antenna_counts = np.bincount(labels[1], antennas, self.M).astype(np.int64)

    @classmethod
    def random(
        cls,
        M: int,
        beta: float,
        K: int,
        seed: int = 0,
        *,
        antennas: ArrayLike = 1,
        side_m: float = 2000.0,
        pathloss: PathLoss | None = None,
        shadowing_db: float = 0.0,
        wrap_around: bool = False,
    ) -> Network:
        """K users and round(beta K) antennas, uniform in a square and clustered by K-means.

        With a scalar `antennas`, the last station takes what remains of the antennas. The
        positions do not depend on M. See `from_positions` for the gain model.
        """
        M = clustering.checked_count(M)
        K = _checks.whole("K", K, 1, _checks.MAX_USERS)
        beta = _checks.number("beta", beta, 0, _checks.MAX_ANTENNAS)
        N = _checks.whole("the antenna count beta * K", round(beta * K), 1, _checks.MAX_ANTENNAS)
        side_m = _checks.number("side_m", side_m, 1e-3, _checks.MAX_COORDINATE_M)
        seed = _checks.whole("seed", seed, 0, _checks.MAX_SEED)
        counts = antennas_per_station(N, antennas)
        generator = np.random.Generator(np.random.PCG64(seed))
        network = cls.from_positions(
            generator.random((K, 2)) * side_m,
            generator.random((len(counts), 2)) * side_m,
            M=M,
            seed=seed,
            antennas=counts,
            pathloss=pathloss,
            shadowing_db=shadowing_db,
            wrap_m=side_m if wrap_around else None,
        )
        network._middle_m = np.full(2, side_m / 2)
        return network

    @classmethod
    def from_positions(
        cls,
        users_m: ArrayLike,
        stations_m: ArrayLike,
        M: int | None = None,
        seed: int = 0,
        *,
        user_subnetwork: ArrayLike | None = None,
        station_subnetwork: ArrayLike | None = None,
        antennas: ArrayLike = 1,
        pathloss: PathLoss | None = None,
        shadowing_db: float = 0.0,
        wrap_m: float | None = None,
    ) -> Network:
        """A network from (n, 2) positions in metres, with given labels or M K-means clusters.

        Args:
            seed: for K-means and shadowing.
            antennas: a scalar, or one count per station.
            pathloss: distance in metres to linear gain; the paper's `ThreeSlope()` by default.
            shadowing_db: standard deviation of log-normal shadowing, independent for each pair
                of user and station.
            wrap_m: measure distances on a torus of this side.
        """
        users = _checks.positions("users_m", users_m, _checks.MAX_USERS)
        stations = _checks.positions("stations_m", stations_m, _checks.MAX_ANTENNAS)
        seed = _checks.whole("seed", seed, 0, _checks.MAX_SEED)
        counts = checked_antennas(antennas, len(stations))
        gains = ModelGains(users, stations, pathloss, shadowing_db, wrap_m, seed)
        if user_subnetwork is not None and station_subnetwork is not None:
            labels = _labels(user_subnetwork, station_subnetwork, len(users), len(stations))
        elif M is not None and user_subnetwork is None and station_subnetwork is None:
            labels = clustering.cluster(users, stations, clustering.checked_count(M), seed)
        else:
            raise ValueError("give M, or both user_subnetwork and station_subnetwork")
        return cls(gains, labels, M, counts, (users, stations))

    @classmethod
    def from_gains(
        cls,
        gains: ArrayLike,
        *,
        user_subnetwork: ArrayLike,
        station_subnetwork: ArrayLike,
        antennas: ArrayLike = 1,
    ) -> Network:
        """A network from linear power gains θ of shape (user, station)."""
        if isinstance(gains, np.ndarray) and gains.ndim == 2:
            _checks.matrix_fits("gains", len(gains), gains.shape[1], "use positions instead")
        matrix = _checks.finite("gains", gains, low=0.0)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"gains must have shape (user, station), not {matrix.shape}")
        K, stations = matrix.shape
        labels = _labels(user_subnetwork, station_subnetwork, K, stations)
        return cls(MatrixGains(matrix), labels, None, checked_antennas(antennas, stations))

    @classmethod
    def from_files(
        cls,
        users: str | PathLike[str] | None,
        stations: str | PathLike[str] | None,
        M: int | None = None,
        seed: int = 0,
        *,
        antennas: ArrayLike | None = None,
        gains: str | PathLike[str] | None = None,
        gains_unit: str | None = None,
        gains_variable: str | None = None,
        pathloss: PathLoss | None = None,
        shadowing_db: float = 0.0,
        wrap_m: float | None = None,
    ) -> Network:
        """A network from tables of users and stations (text or .xlsx), and optionally of gains.

        Tables hold x and y in metres, or latitude and longitude, and may have the columns
        `antennas` and `subnetwork`. docs/deployments.md describes the formats.

        Args:
            M: how many subnetworks K-means makes; not needed with a `subnetwork` column.
            antennas: per station, in place of the table's column; 1 if there is neither.
            gains: a (user, station) matrix in .npy, .npz, .csv or .mat, in place of path loss.
            gains_unit: "linear" or "db"; required with `gains`.
            gains_variable: which array of a .npz or .mat file that holds several.
        """
        from sere._files.reading import read_deployment

        deployment = read_deployment(users, stations, antennas, gains, gains_unit, gains_variable)
        return deployment.network(M, seed, pathloss, shadowing_db, wrap_m)

    @cached_property
    def central(self) -> int:
        """The subnetwork whose centroid is nearest the middle of the area.

        The area is the square of a random network, and otherwise the nodes' bounding box.
        """
        if self.users_m is None or self.stations_m is None:
            raise ValueError("a network without positions has no central subnetwork")
        nodes = np.vstack([self.users_m, self.stations_m])
        labels = np.concatenate([self.user_subnetwork, self.station_subnetwork])
        middle = self._middle_m
        if middle is None:
            middle = (nodes.min(axis=0) + nodes.max(axis=0)) / 2
        return clustering.nearest_centroid(nodes, labels, middle)

    def gains(self) -> Vector:
        """The whole (user, station) matrix of linear gains θ."""
        stations = len(self.antennas)
        _checks.matrix_fits("gains()", self.K, stations, "estimates and simulations do without it")
        block = self._gains.block(np.arange(self.K), np.arange(stations), np.float64)
        return block * self._gains.reference

    def __repr__(self) -> str:
        return f"Network(M={self.M}, K={self.K}, N={self.N}, stations={len(self.antennas)})"


def checked_antennas(antennas: ArrayLike, stations: int) -> Indices:
    counts = _checks.per_item("antennas", antennas, stations, "station", 1, _checks.MAX_ANTENNAS)
    _checks.whole("the total of antennas", round(counts.sum()), 1, _checks.MAX_ANTENNAS)
    return _checks.integers("antennas", counts)


def antennas_per_station(total: int, antennas: ArrayLike) -> Indices:
    """Share out `total` antennas; the last station takes the remainder."""
    if np.ndim(antennas):
        counts = checked_antennas(antennas, np.size(antennas))
        if counts.sum() != total:
            raise ValueError(f"antennas add up to {counts.sum()}, but beta * K is {total}")
        return counts
    each = int(checked_antennas(antennas, 1)[0])
    return np.diff(np.append(np.arange(0, total, each), total))


def _labels(users: ArrayLike, stations: ArrayLike, K: int, count: int) -> tuple[Indices, Indices]:
    return (
        _checks.labels("user_subnetwork", users, K, "user"),
        _checks.labels("station_subnetwork", stations, count, "station"),
    )
