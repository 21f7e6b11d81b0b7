"""One number that tells a network from others, and that processors agree on."""

import numpy as np

from sere._network import Network
from sere._network.parts import correlation_of, fading_of, parts_of
from sere._propagation.gains import MatrixGains
from sere._types import Array

_MOST_LINKS_OF_A_LAW = 2**14  # the positions then stand for the rest
_LEAST_GAIN = 1e-30


def fingerprint_of(net: Network) -> float:
    """A change of 1% in one of 10,000 links moves it by about 1e-4, and rounding by far less."""
    source, stations = parts_of(net)[0], np.arange(len(net.antennas))
    links = 1 if isinstance(source, MatrixGains) else net.K * len(stations)
    users = np.arange(0, net.K, links // _MOST_LINKS_OF_A_LAW + 1)
    gains = source.block(users, stations, np.float64) * source.reference
    parts = [np.log(np.maximum(gains, _LEAST_GAIN)), net.antennas]
    parts += [net.user_subnetwork, net.station_subnetwork]
    parts += [one for one in (net.users_m, net.stations_m) if one is not None]
    if correlation := correlation_of(net):
        matrices = correlation.block(slice(0, 1))
        parts += [matrices.real, matrices.imag]
    if (k_factor := net.k_factor()) is not None:
        parts.append(np.log1p(k_factor))
    kind = repr(sorted(fading_of(net).features.items())).encode()
    parts.append(np.frombuffer(kind, np.uint8))
    return float(sum(_weighted_sum(part, place) for place, part in enumerate(parts)))


def _weighted_sum(values: Array, place: int) -> float:
    """With weights between 1 and 2 that never repeat, so that the order of the values counts."""
    weights = 1 + np.arange(place + 1, place + 1 + values.size) * np.sqrt(2) % 1
    weights[::2] *= -1  # an error that all values share then cancels
    return float(weights @ values.ravel() / np.sqrt(values.size))
