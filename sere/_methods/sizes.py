"""The counts that decide how much time and memory a model takes on a network."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sere._model import precoders
from sere._model.beams import Beams
from sere._model.knowledge import Knowledge
from sere._model.model import Model
from sere._model.request import RateRequest
from sere._model.system import goes_by_station, pilots_and_serving
from sere._network import Network, parts_of
from sere._types import Indices, Vector

_OPTIMIZER_STEPS = 40
_LARGEST_SUBNETWORK = 1.25  # times the mean, where K-means cuts a large uniform drop
_MOST_UNEVENNESS = 1.5  # K-means stays under it


class Counts(NamedTuple):
    """Of users, stations and antennas: numbers, or arrays over some groups of nodes."""

    users: Vector
    stations: Vector
    antennas: Vector

    @classmethod
    def of(cls, users: object, stations: object, antennas: object) -> "Counts":
        return cls(*(np.asarray(count, float) for count in (users, stations, antennas)))


class Work(NamedTuple):
    """What a sweep asks of one network. For times, the counts may be arrays over several."""

    whole: Counts
    M: Any
    models: Sequence[Model]
    methods: Collection[str]
    samples: int
    settings: int
    rates_all_users: bool
    optimizes: bool
    """α and the power, for the precoder `rzf_optimized`."""
    keeps_powers: bool
    keeps_moments: bool
    is_spectral: bool
    has_the_papers_gains: bool
    """The three slopes without shadowing, which are the quickest to make."""
    is_correlated: bool
    has_general: bool
    """Whether any model goes beyond the paper's."""
    correlated_antennas: int = 1
    """For memory: N of the correlation matrices."""
    shares_shadowing: bool = False
    shares_shadowing_of_stations: bool = False
    most_samples: int | None = None
    """As in `Tolerance`."""
    fading: Mapping[str, Any] = {}
    """Its features, unless it is Rayleigh."""
    searches: bool = False
    """Whether its clustering is `sere.Search`."""

    @classmethod
    def of(cls, request: RateRequest) -> "Work":
        """For times. Only the network's sizes and the model count, and nothing of a sweep."""
        net = request.net
        return cls(
            Counts.of(net.K, len(net.antennas), net.N),
            _count_of_even_subnetworks(request.subnetworks.user_counts),
            [request.model],
            methods=(),
            samples=0,
            settings=1,
            rates_all_users=request.subnetwork is None,
            optimizes=False,
            keeps_powers=False,
            keeps_moments=False,
            is_spectral=False,
            has_the_papers_gains=True,
            is_correlated=request.is_correlated or request.channel.get("fading") == "Rician",
            has_general=not request.is_the_papers,
            fading={key: one for key, one in request.channel.items() if key != "correlation"},
        )

    @property
    def has_line_of_sight(self) -> bool:
        return self.fading.get("fading") == "Rician"

    @property
    def slowdown(self) -> int:
        return 2 if any(model.precision == "double" for model in self.models) else 1

    def foreign_users(self) -> Any:
        """How many rated users of other subnetworks an average one reaches."""
        k = self.whole.users / self.M
        return self.whole.users - k if self.rates_all_users else k * (self.M > 1)

    def seconds_of_gains(self) -> Any:
        (K, L, _), each = self.whole, 0.4e-9 if self.has_the_papers_gains else 3e-9
        return (K / self.M + self.foreign_users()) * L * each

    def seconds_of_network(self) -> Any:
        K, L, _ = self.whole
        spectral = self.is_spectral * (2e-2 + 5e-11 * K * L * np.minimum(K, L))
        search = (
            self.searches * (self.M > 1) * (0.3 + 1e-3 * K + (1e-6 + 6e-9 * K / self.M) * K * L)
        )
        return 1e-3 + (K + L) * (1e-6 + 2e-8 * self.M) + spectral + search

    def seconds_of_optimizing(self) -> Any:
        (K, L, _), M = self.whole, self.M
        return _OPTIMIZER_STEPS * (M * (2e-4 + 8e-9 * (K / M) * (L / M)) + 1e-9 * K * L)

    def typical_transmitters(self) -> tuple[Any, Any, Any]:
        """Of the costliest general model: their count, and each one's stations and users."""
        (K, L, _), models = self.whole, self.models
        own: list[Any] = [model.serving for model in models if isinstance(model.serving, int)]
        for model in (
            one for one in models if isinstance(one.serving, str) and one.serving == "dcc"
        ):
            # Each station serves one user of each pilot.
            own.append(1 + L * np.minimum(model.pilots.count / K, 1) if model.pilots else L)
        is_centric = not all(model.serves_by_subnetwork for model in models)
        most = reduce(np.maximum, own) if own else L / 4
        count, reach = (K, np.minimum(most, L)) if is_centric else (self.M, L / self.M)
        if any(model.precoder == "mmse" for model in models):
            return count, reach, K
        return count, reach, np.minimum(K / L * reach * (6 if is_centric else 1), K)

    def is_the_papers(self, model: Model) -> bool:
        return model.is_the_papers and self.correlated_antennas == 1 and not self.fading

    def is_general(self, model: Model) -> bool:
        """The paper's model too goes the general way for its powers and its moments."""
        return not self.is_the_papers(model) or self.keeps_powers or self.keeps_moments

    def needs_moments_by_link(self, model: Model) -> bool:
        return model.is_local_downlink and (self.keeps_moments or model.has_own_rule)


def _count_of_even_subnetworks(users: Indices) -> float:
    """M; or, where a few subnetworks have most users, the count of equal ones that cost as much."""
    as_costly = float(np.sqrt(float(users.sum()) ** 3 / np.sum(users**3.0)))
    return as_costly if as_costly * _MOST_UNEVENNESS < len(users) else len(users)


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
        pilot, served = pilots_and_serving(net, model, gains)
        number = np.unique(pilot, return_inverse=True)[1]
        by_station = goes_by_station(model, served)
        beams, unknown = Beams.of(served, number, by_station), np.zeros((0, 0))
        knowledge = Knowledge(pilot, number, unknown, None, None, None)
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
