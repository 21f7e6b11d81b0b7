"""What the radios decide: the streams that each user has, and the noise that each station hears.

Beyond the paper's model every array goes by *stream*, one signal with one pilot. Only the choice of
pilots and of serving stations, and the results, go by user.
"""

from typing import NamedTuple

import numpy as np

from sere._model.model import Model
from sere._network import Network
from sere._types import Array, Indices, Vector


class Streams(NamedTuple):
    """They go user by user. Its streams share a user's gains, stations and watts."""

    users: int
    per_user: int

    @property
    def size(self) -> int:
        return self.users * self.per_user

    def rows(self, by_user: Array) -> Array:
        """From (user, ...) to (stream, ...)."""
        return by_user if self.per_user == 1 else by_user.repeat(self.per_user, axis=0)

    def shares(self, watts: Vector) -> Vector:
        """Likewise, for what a user's streams divide among them."""
        return self.rows(watts) / self.per_user

    def pilots(self, of_users: Indices) -> Indices:
        """A user's pilot is a group of orthogonal sequences, one for each of its streams."""
        return (of_users[:, None] * self.per_user + np.arange(self.per_user)).ravel()

    def sums(self, by_stream: Vector) -> Vector:
        """From (..., stream) to (..., user)."""
        if self.per_user == 1:
            return by_stream
        return by_stream.reshape(*by_stream.shape[:-1], self.users, self.per_user).sum(axis=-1)


class StationNoise(NamedTuple):
    """By station, over the thermal noise."""

    pilots: Vector
    data: Vector
    """In the uplink. In the downlink the users hear the data, each with the thermal noise."""


def streams_of(net: Network) -> Streams:
    return Streams(net.K, per_user=1)


def station_noise(net: Network, model: Model) -> StationNoise:
    """Ideal radios add nothing to the thermal noise."""
    return StationNoise(*np.ones((2, len(net.antennas))))
