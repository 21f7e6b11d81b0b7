"""What the library reads of a `Network`, and users do not."""

# ruff: noqa: SLF001

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from sere._nodes.clustering import (
    Nodes,
)
from sere._nodes.subnetworks import Subnetworks
from sere._numerics.arrays import read_only
from sere._propagation.correlation import Correlation
from sere._propagation.fading import Fading
from sere._propagation.gains import GainSource
from sere._types import Vector

if TYPE_CHECKING:
    from sere._network.network import Network

_MOST_KEPT_GAINS = 2**18
# Beside the networks, so that neither their copies nor their pickles grow.
_KEPT_GAINS: WeakKeyDictionary[GainSource, Vector] = WeakKeyDictionary()


def parts_of(net: Network) -> tuple[GainSource, Subnetworks]:
    return net._gains, net._subnetworks


def nodes_of(net: Network) -> Nodes:
    """What a clustering needs of a network."""
    users, stations = net.users_m, net.stations_m
    positions = None if users is None or stations is None else (users, stations)
    return Nodes(net.K, len(net.antennas), parts_of(net)[0], positions)


def kept_gains(net: Network) -> Vector:
    """`net.gains()`, read-only. A loop over pilots or serving then makes them only once."""
    source = parts_of(net)[0]
    if (gains := _KEPT_GAINS.get(source)) is None:
        gains = read_only(net.gains())
        if gains.size <= _MOST_KEPT_GAINS:
            _KEPT_GAINS[source] = gains
    return gains


def seed_of(net: Network) -> int:
    return net._seed


def realization_of(net: Network) -> int | None:
    return net._realization


def as_realization(net: Network, realization: int, seed: int) -> Network:
    """The same network as a sweep's, whose seed then draws its random pilots and the like."""
    twin = copy(net)
    twin._realization, twin._seed = realization, seed
    return twin


def read_only_copy(net: Network) -> Network:
    """For a function of the user's: whatever it does to this one leaves `net` as it is."""
    twin = object.__new__(type(net))
    vars(twin).update(vars(net))
    for name, value in vars(net).items():
        if type(value) is np.ndarray:
            vars(twin)[name] = own = value.copy()
            own.setflags(write=False)
    return twin


def fading_of(net: Network) -> Fading:
    return net._fading


def with_fading(net: Network, fading: Fading) -> Network:
    """The same nodes, gains and correlation, under another small-scale fading."""
    twin = read_only_copy(net)
    twin._fading = fading
    return twin


def correlation_of(net: Network) -> Correlation | None:
    """None wherever the antennas fade independently."""
    correlation = net._correlation
    return correlation if correlation and correlation.matters else None
