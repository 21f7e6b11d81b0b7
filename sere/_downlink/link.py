"""The model, resolved for one network."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from sere import _checks
from sere._downlink.model import Model
from sere._downlink.plan import Plan, plan_of
from sere._downlink.precoders import PRECODERS
from sere._downlink.serving import by_subnetwork
from sere._errors import InfeasibleError
from sere._network import Network, parts_of
from sere._nodes.subnetworks import Subnetworks
from sere._numerics.jit import kernel
from sere._propagation.gains import GainSource
from sere._results import Sent
from sere._types import Array, Block, Indices, Vector

_LANES = 16
_TILE_ENTRIES = 2**17  # a tile of cross gains stays in the L2 cache
_FAINT_NOISE = 0.3


@dataclass(frozen=True)
class Downlink:
    """A network, how each subnetwork transmits, and whose rates are wanted."""

    net: Network
    model: Model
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

    @cached_property
    def plan(self) -> Plan:
        """The whole network at once, which only the paper's model does without."""
        model, N = self.model, self.subnetworks.antenna_counts
        regularizer = N * self.alpha
        if model.regularizer is not None:
            regularizer = _checks.spread("regularizer", model.regularizer, len(N), "subnetwork")
        elif model.alpha is not None:  # others may serve the users of a subnetwork without stations
            regularizer = np.where(N > 0, N, self.net.N / len(N)) * self.alpha
        elif total := self.power_w[N > 0].sum():
            regularizer[regularizer == 0] = self.noise_w * self.net.K / total
        else:
            regularizer[:] = self.noise_w
        return plan_of(self.net, model, regularizer)

    @cached_property
    def is_faint(self) -> bool:
        """Whether noise may keep rates so low that single precision must be used with care."""
        stream_w = float(self.power_w.sum()) / self.net.K
        return self.noise_w > _FAINT_NOISE * stream_w * self.gains.reference

    def sent(self, user_power_w: Vector, station_power_w: Vector) -> Sent:
        """From the wanted users' watts, and all stations'."""
        pilot = self.users if self.model.pilots is None else self.plan.knowledge.pilot[self.users]
        return Sent(user_power_w, station_power_w, pilot, self._serving)

    def _serving(self) -> Array:
        if self.model.is_the_papers:
            return by_subnetwork(self.net, self.users)
        return self.plan.serving[self.users]

    def regularizer(self, m: int) -> float:
        """N α, the term added to G Gᴴ, in units of the reference gain."""
        return float(self.subnetworks.antenna_counts[m] * self.alpha[m] / self.gains.reference)

    def antennas(self, m: int) -> Vector:
        """The antenna count of each of a subnetwork's stations, as weights."""
        return self.net.antennas[self.subnetworks.stations[m]].astype(np.float64)

    def own_gains(self, m: int, dtype: DTypeLike, padded: bool = False) -> Block:
        stations = self.subnetworks.stations[m]
        stations = _pad(stations) if padded else stations
        return self.gains.block(self.subnetworks.users[m], stations, dtype, self.is_faint)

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
            yield tile, self.gains.block(self.users[tile], stations, self.dtype, self.is_faint)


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
    if model.station_power_w is not None:
        limits = _checks.spread(
            "station_power_w", model.station_power_w, len(net.antennas), "station"
        )
        power = np.bincount(net.station_subnetwork, limits, net.M).astype(np.float64)
    active = (K > 0) & (N > 0) & (power > 0)
    alphas = np.zeros(net.M)
    if model.alpha is not None:
        alphas = _checks.spread("alpha", model.alpha, net.M, "subnetwork")
    elif PRECODERS[model.precoder].regularized and model.regularizer is not None:
        regularizer = _checks.spread("regularizer", model.regularizer, net.M, "subnetwork")
        np.divide(regularizer, N, out=alphas, where=N > 0)
    elif PRECODERS[model.precoder].regularized:  # Table I: α = N0 / (P β)
        np.divide(model.noise * K, power * N, out=alphas, where=active)
    transmitters = np.flatnonzero(active).tolist()
    if model.is_the_papers:
        _require_feasible(subnetworks, transmitters, alphas)
    if subnetwork is None:
        users = np.arange(net.K)
    else:
        subnetwork = _checks.whole("subnetwork", subnetwork, 0, net.M - 1)
        users = subnetworks.users[subnetwork].copy()
    dtype = np.float64 if model.precision == "double" else np.float32
    return Downlink(
        net,
        model,
        gains,
        subnetworks,
        model.noise,
        power,
        alphas,
        subnetwork,
        users,
        dtype,
        transmitters,
    )


def _require_feasible(subnetworks: Subnetworks, transmitters: list[int], alphas: Vector) -> None:
    K, N = subnetworks.user_counts, subnetworks.antenna_counts
    for m in (
        transmitters if not alphas.all() or K.max() * N.max() > _checks.MAX_MATRIX_ENTRIES else ()
    ):
        if alphas[m] == 0 and K[m] >= N[m]:
            raise InfeasibleError(
                f"zero-forcing needs more antennas than users, but subnetwork {m} has {K[m]} users "
                f"and {N[m]} antennas; use precoder='rzf' with alpha > 0"
            )
        _checks.matrix_fits(f"subnetwork {m}", int(K[m]), len(subnetworks.stations[m]), "raise M")


def shannon_rate(signal_w: Array, interference_and_noise_w: Array) -> Vector:
    """log2(1 + SINR), in bit/s/Hz."""
    return np.asarray(np.log1p(signal_w / interference_and_noise_w) / np.log(2))
