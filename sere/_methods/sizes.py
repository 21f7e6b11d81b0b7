"""The counts by which `auto` judges how long a model takes on a network."""

from typing import NamedTuple

import numpy as np

from sere._model.model import Model
from sere._model.request import RateRequest
from sere._model.support import Features
from sere._types import Indices

_MOST_UNEVENNESS = 1.5  # K-means stays under it
_SECONDS_OF_A_GAIN = 0.4e-9


class Work(NamedTuple):
    users: float
    stations: float
    antennas: float
    M: float
    model: Model
    rates_all_users: bool
    is_correlated: bool
    is_general: bool
    """Whether the model goes beyond the paper's."""
    fading: Features
    """Its features, unless it is Rayleigh."""

    @classmethod
    def of(cls, request: RateRequest) -> "Work":
        net = request.net
        return cls(
            float(net.K),
            float(len(net.antennas)),
            float(net.N),
            _count_of_even_subnetworks(request.subnetworks.user_counts),
            request.model,
            rates_all_users=request.subnetwork is None,
            is_correlated=request.is_correlated or request.channel.get("fading") == "Rician",
            is_general=not request.is_the_papers,
            fading={key: one for key, one in request.channel.items() if key != "correlation"},
        )

    @property
    def slowdown(self) -> int:
        return 2 if self.model.precision == "double" else 1

    def foreign_users(self) -> float:
        """How many rated users of other subnetworks an average one reaches."""
        k = self.users / self.M
        return self.users - k if self.rates_all_users else k * (self.M > 1)

    def seconds_of_gains(self) -> float:
        return (self.users / self.M + self.foreign_users()) * self.stations * _SECONDS_OF_A_GAIN

    def typical_transmitters(self) -> tuple[float, float, float]:
        """Their count, each one's stations, and the users that each suppresses."""
        K, L, model = self.users, self.stations, self.model
        if model.serves_by_subnetwork:
            count, reach, spread = self.M, L / self.M, 1
        else:
            count, reach, spread = K, min(self._stations_of_a_user(), L), 6
        return count, reach, K if model.precoder == "mmse" else min(K / L * reach * spread, K)

    def _stations_of_a_user(self) -> float:
        serving, pilots, L = self.model.serving, self.model.pilots, self.stations
        if isinstance(serving, int):
            return serving
        if isinstance(serving, str) and serving == "dcc":
            # Each station serves one user of each pilot.
            return 1 + L * min(pilots.count / self.users, 1) if pilots else L
        return L / 4


def _count_of_even_subnetworks(users: Indices) -> float:
    """M; or, where a few subnetworks have most users, the count of equal ones that cost as much."""
    as_costly = float(np.sqrt(float(users.sum()) ** 3 / np.sum(users**3.0)))
    return as_costly if as_costly * _MOST_UNEVENNESS < len(users) else len(users)
