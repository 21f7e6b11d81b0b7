"""The model, resolved for one network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sere import _checks
from sere._downlink.model import Model
from sere._errors import InfeasibleError
from sere._network import Network, parts_of
from sere._nodes.subnetworks import Subnetworks
from sere._numerics.jit import kernel
from sere._propagation.gains import GainSource
from sere._types import Array, Block, Indices, Vector

_LANES = 16
_TILE_ENTRIES = 2**17  # a tile of cross gains stays in the L2 cache


@dataclass(frozen=True)
class Downlink:
    """A network, how each subnetwork transmits, and whose rates are wanted."""

    net: Network
    gains: GainSource
    subnetworks: Subnetworks
    noise_w: float
    power_w: Vector
    alpha: Vector
    subnetwork: int | None
    users: Indices
    dtype: type[np.floating]
    transmitters: list[int]
    """The subnetworks with users, antennas and power."""

    def regularizer(self, m: int) -> float:
        """N α, the term added to G Gᴴ, in units of the reference gain."""
        return float(self.subnetworks.antenna_counts[m] * self.alpha[m] / self.gains.reference)

    def antennas(self, m: int) -> Vector:
        """The antenna count of each of a subnetwork's stations, as weights."""
        return self.net.antennas[self.subnetworks.stations[m]].astype(np.float64)

    def own_gains(self, m: int, dtype: DTypeLike, padded: bool = False) -> Block:
        stations = self.subnetworks.stations[m]
        stations = _pad(stations) if padded else stations
        return self.gains.block(self.subnetworks.users[m], stations, dtype)

    def served(self, m: int) -> Indices:
        """The places in `users` of subnetwork m's users: of all of them, or of none."""
        if self.subnetwork is None:
            return self.subnetworks.users[m]
        return np.arange(len(self.users) if m == self.subnetwork else 0)

    def foreign(self, m: int) -> Indices:
        """The other places in `users`."""
        if self.subnetwork is None:
            return np.flatnonzero(self.net.user_subnetwork != m)
        return np.arange(0 if m == self.subnetwork else len(self.users))

    def cross_gains(self, m: int, padded: bool = False) -> Iterator[tuple[Indices, Block]]:
        """Tiles of gains from m's stations to the wanted foreign users, and their places."""
        places, stations = self.foreign(m), self.subnetworks.stations[m]
        stations = _pad(stations) if padded else stations
        rows = max(32, _TILE_ENTRIES // len(stations))
        for start in range(0, len(places), rows):
            tile = places[start : start + rows]
            yield tile, self.gains.block(self.users[tile], stations, self.dtype)


@kernel
def _pad(stations: Indices) -> Indices:
    """Repeat the last station until a row fills whole vectors; kernels give it no weight."""
    padded = np.full(-(-len(stations) // _LANES) * _LANES, stations[-1])
    for j in range(len(stations)):
        padded[j] = stations[j]
    return padded


def resolve(net: Network, model: Model, subnetwork: int | None = None) -> Downlink:
    if not isinstance(net, Network):
        raise ValueError(f"net must be a sere.Network, not {type(net).__name__}")
    gains, subnetworks = parts_of(net)
    power = _checks.spread("power_w", model.power_w, net.M, "subnetwork")
    K, N = subnetworks.user_counts, subnetworks.antenna_counts
    active = (K > 0) & (N > 0) & (power > 0)
    alphas = np.zeros(net.M)
    if model.alpha is not None:
        alphas = _checks.spread("alpha", model.alpha, net.M, "subnetwork")
    elif model.precoder == "rzf":  # Table I: α = N0 / (P β)
        np.divide(model.noise_w * K, power * N, out=alphas, where=active)
    for m in np.flatnonzero(active & (alphas == 0) & (K >= N)).tolist():
        raise InfeasibleError(
            f"zero-forcing needs more antennas than users, but subnetwork {m} has {K[m]} users "
            f"and {N[m]} antennas; use precoder='rzf' with alpha > 0"
        )
    transmitters = np.flatnonzero(active).tolist()
    if net.K * len(net.antennas) > _checks.MAX_MATRIX_ENTRIES:
        for m in transmitters:
            _checks.matrix_fits(
                f"subnetwork {m}", int(K[m]), len(subnetworks.stations[m]), "raise M"
            )
    if subnetwork is None:
        users = np.arange(net.K)
    else:
        subnetwork = _checks.whole("subnetwork", subnetwork, 0, net.M - 1)
        users = subnetworks.users[subnetwork].copy()
    dtype = np.float64 if model.precision == "double" else np.float32
    return Downlink(
        net,
        gains,
        subnetworks,
        model.noise_w,
        power,
        alphas,
        subnetwork,
        users,
        dtype,
        transmitters,
    )


def shannon_rate(signal_w: Array, interference_and_noise_w: Array) -> Vector:
    """log2(1 + SINR), in bit/s/Hz."""
    return np.asarray(np.log1p(signal_w / interference_and_noise_w) / np.log(2))
