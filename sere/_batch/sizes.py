"""The counts that decide how much memory a model takes on a network."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sere._model import pilots, precoders, serving
from sere._model.beams import Beams
from sere._model.model import Model
from sere._model.system import goes_by_station
from sere._network import Network, parts_of
from sere._own import OwnFunction
from sere._types import Vector

_LARGEST_SUBNETWORK = 1.25  # times the mean, where K-means cuts a large uniform drop


class Counts(NamedTuple):
    """Of users, stations and antennas: numbers, or arrays over some groups of nodes."""

    users: Vector
    stations: Vector
    antennas: Vector

    @classmethod
    def of(cls, users: object, stations: object, antennas: object) -> "Counts":
        return cls(*(np.asarray(count, float) for count in (users, stations, antennas)))


class Work(NamedTuple):
    """What a sweep asks of one network."""

    whole: Counts
    M: int
    correlated_antennas: int
    """N of the correlation matrices; 1 without them."""
    methods: Collection[str]
    samples: int
    settings: int
    rates_all_users: bool
    optimizes: bool
    """α and the power, for the precoder `rzf_optimized`."""
    keeps_powers: bool
    keeps_moments: bool
    is_spectral: bool
    shares_shadowing: bool

    @property
    def simulates(self) -> bool:
        return "monte_carlo" in self.methods

    @property
    def estimators(self) -> int:
        return len(self.methods) - self.simulates

    def is_the_papers(self, model: Model) -> bool:
        return model.is_the_papers and self.correlated_antennas == 1

    def is_general(self, model: Model) -> bool:
        """The paper's model too goes the general way for its powers and its moments."""
        return not self.is_the_papers(model) or self.keeps_powers or self.keeps_moments

    def needs_moments_by_link(self, model: Model) -> bool:
        return model.is_local_downlink and (
            self.keeps_moments or isinstance(model.allocation, OwnFunction)
        )


class Subnetworks(NamedTuple):
    """For the paper's model, whose methods hold one subnetwork at a time."""

    each: Counts
    repeats: float
    """How many subnetworks each entry of `each` stands for."""

    @classmethod
    def of(cls, net: Network) -> "Subnetworks":
        found = parts_of(net)[1]
        stations = np.bincount(net.station_subnetwork, minlength=net.M)
        return cls(Counts.of(found.user_counts, stations, found.antenna_counts), 1)

    @classmethod
    def of_uniform_drop(cls, whole: Counts, M: int) -> "Subnetworks":
        share = min(_LARGEST_SUBNETWORK / M, 1)
        return cls(Counts(*(share * count for count in whole)), 1 / share)


class Serving(NamedTuple):
    """For the general model."""

    links: float
    beams: float
    copilots: float
    """The most users on one pilot."""
    by_station: bool
    transmitters: Counts
    """Its `users` are those that each transmitter suppresses."""
    streams: Vector
    """For each transmitter, as is `pairs`."""
    pairs: Vector
    """Ordered pairs of users that it suppresses and that share a pilot, each with itself too."""
    repeats: float = 1
    """How many transmitters each entry stands for."""

    @classmethod
    def of(cls, net: Network, gains: Vector, model: Model) -> "Serving":
        """As `system_of` finds them, without the large statistics of the estimates."""
        pilot = pilots.assign(net, gains, model.pilots)
        served = serving.served(model.serving, net, gains, pilot)
        number = np.unique(pilot, return_inverse=True)[1]
        by_station = goes_by_station(model, served)
        beams, unknown = Beams.of(served, number, by_station), np.zeros((0, 0))
        knowledge = pilots.Knowledge(pilot, number, unknown, None, 1.0, None, None)
        # In the downlink a transmitter's beams share a regulariser, which goes by subnetwork.
        varies = not model.is_uplink and model.regularizer is None
        regularizer = 1.0 + varies * net.user_subnetwork
        found = precoders.transmitters_of(model.directions, knowledge, beams, served, regularizer)
        stations, users, count = found.stations, found.users, len(found.offsets)
        antennas = np.bincount(stations.rows(), net.antennas[stations.values], count)
        blocks, size = np.unique(users.rows() * net.K + number[users.values], return_counts=True)
        return cls(
            len(beams.link_station),
            len(beams.stream),
            beams.copilot_users.shape[1],
            by_station,
            Counts.of(np.diff(users.starts), np.diff(stations.starts), antennas),
            np.diff(found.beams.starts).astype(float),
            np.bincount(blocks // net.K, size**2.0, count).astype(float),
        )

    @classmethod
    def at_most(cls, whole: Counts, model: Model) -> "Serving":
        """As if every station served every user, and all users had one pilot."""
        K, L = float(whole.users), float(whole.stations)
        copilots, by_station = 1 if model.pilots is None else K, model.is_local or model.is_uplink
        beams = K * L if by_station else K
        return cls(
            K * L, beams, copilots, by_station, whole, whole.users, whole.users * copilots, K
        )
