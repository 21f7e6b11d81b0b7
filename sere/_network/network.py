"""A clustered cell-free network: who is where, in which subnetwork, and with what gains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._errors import FileWarning, warn
from sere._files.keywords import Files
from sere._keywords import spelled_out
from sere._network.arguments import (
    Clustering,
    either,
    fitting_count,
    given_labels,
    is_default,
    labels_by,
    with_users,
)
from sere._network.doubts import file_doubts, note_of_gains, warned
from sere._network.parts import nodes_of
from sere._nodes.clustering import (
    Labels,
    Nodes,
    cluster,
)
from sere._nodes.deployment import (
    Deployment,
    antennas_of_channels,
    checked_antennas,
    one_setup,
)
from sere._nodes.drops import drop_in_square
from sere._nodes.links import Correlated, Propagation, links_of
from sere._nodes.subnetworks import Subnetworks, checked_count, nearest_centroid
from sere._numerics.arrays import read_only
from sere._propagation.correlation import Correlation, LocalScattering, shape_of
from sere._propagation.fading import Fading, Rayleigh
from sere._propagation.gains import GainSource
from sere._propagation.geometry import Heights
from sere._propagation.own_channels import source_of
from sere._propagation.rician import Rician, RicianFading
from sere._propagation.simple import ThreeSlope
from sere._types import Array, Indices, PathLoss, Positions, Vector

USUAL_NOISE_W = 1e-12


class Network:
    """Single-antenna users and multi-antenna stations, split into M subnetworks.

    Build one with `random`, `from_positions`, `from_gains`, `from_channels` or `from_files`.

    Attributes:
        M, K, N: the counts of subnetworks, users and antennas.
        users_m, stations_m: (n, 2) positions in metres, or None if only gains are known.
        user_heights_m, station_heights_m: one for each node, or None if none were given.
        user_subnetwork, station_subnetwork: each node's subnetwork, from 0.
        antennas: each station's antenna count.
        notes: for a network from files, lines that say what was read.
    """

    def __init__(
        self,
        gains: GainSource,
        labels: tuple[Indices, Indices],
        M: int | None,
        antennas: Indices,
        positions: tuple[Positions, Positions] | None = None,
        middle_m: Vector | None = None,
        correlation: Correlation | None = None,
        seed: int = 0,
        fading: Fading | None = None,
        heights: Heights | None = None,
    ) -> None:
        needed = 1 + max(int(one[one.argmax()]) for one in labels)
        self.M = needed if M is None else checked_count(M)
        if needed > self.M:
            raise ValueError(f"M={self.M}, but the labels go up to {needed - 1}; they count from 0")
        self.K, self.N = len(labels[0]), int(antennas.sum())
        self.user_subnetwork, self.station_subnetwork = map(read_only, labels)
        self.antennas = read_only(antennas)
        self.users_m = read_only(positions[0]) if positions else None
        self.stations_m = read_only(positions[1]) if positions else None
        self.user_heights_m, self.station_heights_m = (
            None if one is None else read_only(one) for one in heights or Heights()
        )
        self.notes: tuple[str, ...] = ()
        self._gains, self._correlation, self._seed = gains, correlation, seed
        self._middle_m, self._fading = middle_m, fading or Rayleigh()
        self._subnetworks = Subnetworks.of(labels, antennas, self.M)
        self._realization: int | None = None

    @classmethod
    @_checks.names_the_right_keyword
    def random(
        cls,
        M: int | None = None,
        beta: float | None = None,
        K: int | None = None,
        seed: int = 0,
        *,
        users: int | None = None,
        stations: int | None = None,
        subnetworks: int | None = None,
        antennas: ArrayLike = 1,
        side_m: float = 2000.0,
        pathloss: PathLoss | None = None,
        shadowing_db: float | None = None,
        wrap_around: bool = False,
        clustering: Clustering = "kmeans",
        correlation: Correlated = None,
        shadowing_distance_m: float | None = None,
        layout: str = "random",
        rician: Rician | None = None,
        shadowing_station_share: float | None = None,
    ) -> Network:
        """Users and stations, uniform in a square. `from_positions` has the channel's keywords.

        >>> Network.random(users=40, stations=100, antennas=4, side_m=1000)
        Network(M=1, K=40, N=400, stations=100)

        Args:
            users, stations: how many of each. `K` is another name for `users`.
            antennas: per station; a scalar, or one count each.
            subnetworks: how many to split the network into; by default it is one piece. `M` is
                another name for it. The positions do not depend on it.
            beta: the paper's antennas per user, in place of `stations`. There are then
                round(beta K) antennas, of which the last station takes what remains.
            pathloss: `LogDistance()` by default; with `beta`, the paper's `ThreeSlope()`.
            layout: "grid" spaces the stations evenly.
        """
        K = _checks.whole("users", either(users=users, K=K), 1, _checks.MAX_USERS)
        M = 1 if M is None and subnetworks is None else either(subnetworks=subnetworks, M=M)
        either(stations=stations, beta=beta)
        if beta is None:
            stations = _checks.whole("stations", stations, 1, _checks.MAX_ANTENNAS)
            antennas = checked_antennas(antennas, stations)
            beta = int(antennas.sum()) / K
        elif pathloss is None:
            pathloss = ThreeSlope()
        drop = drop_in_square(beta, K, seed, antennas, side_m, layout)
        wrap_m = side_m if wrap_around else None
        model = Propagation(
            pathloss,
            shadowing_db,
            wrap_m,
            correlation,
            shadowing_distance_m,
            rician,
            shadowing_station_share,
        )
        return warned(assemble(drop, checked_count(M), seed, model, clustering))

    @classmethod
    @_checks.names_the_right_keyword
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
        shadowing_db: float | None = None,
        wrap_m: float | None = None,
        clustering: Clustering = "kmeans",
        correlation: Correlated = None,
        shadowing_distance_m: float | None = None,
        rician: Rician | None = None,
        shadowing_station_share: float | None = None,
    ) -> Network:
        """A network from (n, 2) positions in metres, with given labels or M new subnetworks.

        With neither it is one subnetwork. A third column gives heights, which replace those of the
        path-loss model. A model without any, such as a function of your own, then gets distances
        in space.

        Args:
            seed: for clustering, shadowing, random pilots, and the `rng` of your own rules.
            antennas: a scalar, or one count per station.
            pathloss: distance in metres to linear gain; `LogDistance()` by default.
            shadowing_db: standard deviation of log-normal shadowing. It replaces the law's own,
                which is the default; `LogDistance` and `ThreeSlope` have none.
            shadowing_distance_m: users this far apart have half their shadowing in common. By
                default each pair of user and station has its own.
            shadowing_station_share: makes a link's shadowing the sum of its station's term, with
                this share of the variance, and its user's. The distance then holds for both.
            correlation: of each station's antennas: `LocalScattering(...)`, or matrices as for
                `from_gains`. By default the antennas fade independently.
            rician: `Rician(...)` adds a line of sight. By default the fading is Rayleigh.
            wrap_m: measure distances on a torus of this side.
            clustering: see `recluster`.
        """
        users, user_heights = _checks.positions("users_m", users_m, _checks.MAX_USERS)
        stations, station_heights = _checks.positions(
            "stations_m", stations_m, _checks.MAX_ANTENNAS
        )
        M, labels = given_labels(
            M, user_subnetwork, station_subnetwork, (len(users), len(stations))
        )
        nodes = Deployment(checked_antennas(antennas, len(stations)), stations, users, *labels)
        nodes = replace(nodes, user_heights_m=user_heights, station_heights_m=station_heights)
        model = Propagation(
            pathloss,
            shadowing_db,
            wrap_m,
            correlation,
            shadowing_distance_m,
            rician,
            shadowing_station_share,
        )
        return warned(assemble(nodes, M, seed, model, clustering))

    @classmethod
    @_checks.names_the_right_keyword
    def from_gains(
        cls,
        gains: ArrayLike,
        M: int | None = None,
        seed: int = 0,
        *,
        user_subnetwork: ArrayLike | None = None,
        station_subnetwork: ArrayLike | None = None,
        antennas: ArrayLike | None = None,
        clustering: Clustering | None = None,
        correlation: Correlated = None,
        rician: Rician | None = None,
    ) -> Network:
        """A network from linear power gains θ of shape (user, station).

        Give its labels, or M subnetworks to make by `clustering`, which is "spectral" by default.
        With neither it is one subnetwork.

        Args:
            antennas: a scalar, or one count per station; by default N, or 1 without `correlation`.
            correlation: (user, station, N, N) Hermitian matrices of trace N. A link's channel has
                the covariance θ times its matrix. Pad a smaller station's with zeros.
            rician: `Rician(...)`; for several antennas a station, with its `steering`.
        """
        if isinstance(gains, np.ndarray) and gains.ndim == 2:
            _checks.matrix_fits("gains", len(gains), gains.shape[1], "use positions instead")
        matrix = _checks.finite("gains", gains, low=0.0)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"gains must have shape (user, station), not {matrix.shape}")
        if antennas is None:
            is_given = correlation is not None and not isinstance(correlation, LocalScattering)
            antennas = shape_of(correlation)[-1] if is_given else 1  # type: ignore[arg-type]
        counts = checked_antennas(antennas, matrix.shape[1])
        labels = user_subnetwork, station_subnetwork, matrix.shape
        model = Propagation(correlation=correlation, rician=rician)
        return _without_positions(
            Deployment(counts, gains=matrix), M, seed, labels, model, clustering
        )

    @classmethod
    @_checks.names_the_right_keyword
    def from_channels(
        cls,
        channels: ArrayLike | Callable[[int, np.random.Generator], ArrayLike],
        antennas: ArrayLike = 1,
        M: int | None = None,
        seed: int = 0,
        *,
        user_subnetwork: ArrayLike | None = None,
        station_subnetwork: ArrayLike | None = None,
        clustering: Clustering | None = None,
    ) -> Network:
        """A network from channels of your own, such as a ray tracer's, for `simulate` and `rates`.

        The channels are complex amplitudes, so a link's mean power is its gain. The gains, and the
        means and covariances that channel estimation needs, are those of the samples. Subnetworks
        are as for `from_gains`.

        Args:
            channels: by (sample, user, antenna), with the antennas station by station. A single
                sample is a channel that never changes. Or give a function `(samples, rng)` that
                returns so many new ones; some that are not rated then give the statistics.
            antennas: per station; a scalar, or one count each.
        """
        source = source_of(channels)
        counts = antennas_of_channels(antennas, source.shape[1])
        labels = user_subnetwork, station_subnetwork, (source.shape[0], len(counts))
        nodes = Deployment(counts, channels=source)
        return _without_positions(nodes, M, seed, labels, Propagation(), clustering)

    @classmethod
    @partial(spelled_out, description=Files, heading="The files")
    def from_files(
        cls,
        users: str | PathLike[str] | None = None,
        stations: str | PathLike[str] | None = None,
        M: int | None = None,
        seed: int = 0,
        *,
        K: int | None = None,
        setup: int | None = None,
        pathloss: PathLoss | None = None,
        shadowing_db: float | None = None,
        wrap_m: float | None = None,
        clustering: Clustering = "kmeans",
        correlation: Correlated | str | PathLike[str] = None,
        shadowing_distance_m: float | None = None,
        rician: Rician | None = None,
        shadowing_station_share: float | None = None,
        **files: Any,
    ) -> Network:
        """A network from tables of users and stations, and optionally of gains or channels.

        docs/deployments.md describes the formats, and `from_positions` the channel's keywords.
        The network's `notes` say what was read.

        Args:
            users, stations: tables with x and y in metres, or latitude and longitude. They may
                have heights, names, and the columns `antennas` and `subnetwork`.
            M: how many subnetworks to make; by default those of a `subnetwork` column, or one.
            K: draw so many of the files' users, by the seed. If the files have none, drop so many
                uniformly over the stations' convex hull.
            setup: which setup of a stack of gains or channels, from 0.
            correlation: as for `from_positions`, or a file of matrices.

        Warns:
            FileWarning: the network has gains, heights or an extent that no real one has.
        """
        from sere._files.reading import read_deployment

        file = correlation if isinstance(correlation, str | PathLike) else None
        fading = None if isinstance(correlation, str | PathLike) else correlation
        deployment = read_deployment(Files(users, stations, correlation=file, **files))
        deployment = with_users(one_setup(deployment, setup), K, seed)
        M = fitting_count(deployment, M, clustering)
        model = Propagation(
            pathloss,
            shadowing_db,
            wrap_m,
            fading,
            shadowing_distance_m,
            rician,
            shadowing_station_share,
        )
        net = warned(assemble(deployment, M, seed, model, clustering))
        net.notes += (note_of_gains(net),)
        for doubt in file_doubts(deployment, net, USUAL_NOISE_W):
            warn(doubt, FileWarning)
        return net

    @_checks.names_the_right_keyword
    def recluster(self, M: int, clustering: Clustering = "kmeans", seed: int = 0) -> Network:
        """A new network with the same nodes and gains, split into M subnetworks.

        Args:
            clustering: "kmeans" groups users and stations by position. "spectral" cuts the graph
                of gains, so it needs no positions and sees shadowing. "strongest" groups the
                stations, and joins each user to its strongest one. `sere.Search(...)` searches for
                the best rates, and "search" does so with its defaults. A function of your own, or
                its `module.function`, takes `(net, M, seed)` and returns the users' and the
                stations' labels, from 0 to M - 1.
        """
        M, seed = checked_count(M), _checks.seed(seed)
        nodes = nodes_of(self)
        labels = labels_by(clustering, nodes, M, seed, lambda: self)
        return Network(
            self._gains,
            labels,
            M,
            self.antennas,
            nodes.positions,
            self._middle_m,
            self._correlation,
            self._seed,
            self._fading,
            Heights(self.user_heights_m, self.station_heights_m),
        )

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
        return nearest_centroid(nodes, labels, middle)

    def gains(self) -> Vector:
        """The whole (user, station) matrix of linear gains θ."""
        stations = len(self.antennas)
        _checks.matrix_fits("gains()", self.K, stations, "estimates and simulations do without it")
        block = self._gains.block(np.arange(self.K), np.arange(stations), np.float64)
        return block * self._gains.reference

    def correlation(self) -> Array | None:
        """The (user, station, N, N) correlation matrices, each of trace N; None if there are none.

        N is the most antennas of a station. A smaller station's matrices are padded with zeros.
        """
        return self._correlation.whole() if self._correlation else None

    def k_factor(self) -> Vector | None:
        """Each (user, station) link's linear K-factor κ; None unless the fading is Rician."""
        return self._fading.k_factor.copy() if isinstance(self._fading, RicianFading) else None

    def __repr__(self) -> str:
        return f"Network(M={self.M}, K={self.K}, N={self.N}, stations={len(self.antennas)})"


def assemble(
    nodes: Deployment,
    M: int | None,
    seed: int,
    model: Propagation,
    clustering: Clustering = "kmeans",
) -> Network:
    """Give a deployment its links and, unless it has them, M subnetworks."""
    seed, positions = _checks.seed(seed), nodes.positions
    gains, correlation, fading = links_of(nodes, model, seed)
    middle_m = None if nodes.side_m is None else np.full(2, nodes.side_m / 2)
    unsplit = Nodes(nodes.K or 0, len(nodes.antennas), gains, positions)

    def network(labels: Labels, M: int | None) -> Network:
        channel = correlation, seed, fading, nodes.heights
        net = Network(gains, labels, M, nodes.antennas, positions, middle_m, *channel)
        net.notes = nodes.notes
        return net

    def whole() -> Network:
        return network(cluster("kmeans", unsplit, 1, seed), 1)

    if (labels := nodes.given_labels()) is None:
        labels = labels_by(clustering, unsplit, checked_count(M), seed, whole)
    elif not is_default(clustering):
        raise ValueError("the subnetworks are given, so leave clustering out, or use `recluster`")
    return network(labels, M)


def _without_positions(
    nodes: Deployment,
    M: int | None,
    seed: int,
    labels: tuple[ArrayLike | None, ArrayLike | None, tuple[int, ...]],
    model: Propagation,
    clustering: Clustering | None,
) -> Network:
    """`labels` are as `given_labels` takes them."""
    M, (stations, users) = given_labels(M, *labels)
    nodes = replace(nodes, station_subnetwork=stations, user_subnetwork=users)
    return assemble(
        nodes, M, seed, model, clustering or ("spectral" if users is None else "kmeans")
    )
