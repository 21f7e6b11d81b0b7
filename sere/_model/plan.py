"""The general model on one network: knowledge, serving, directions and limits, put together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._model import power, precoders, serving
from sere._model.model import Model
from sere._model.pilots import Knowledge, knowledge_of
from sere._model.power import Budget, Moments
from sere._network import Network
from sere._types import Array, Indices, Vector

MAX_ENTRIES = 2**27


class Received(NamedTuple):
    """Per user or station of the whole network; powers are in watts."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    user_power_w: Vector
    station_power_w: Vector


@dataclass(frozen=True, eq=False)
class Plan:
    net: Network
    noise_w: float
    gains: Vector
    """(user, station), over the noise power."""
    antennas: Vector
    knowledge: Knowledge
    serving: Array
    transmitters: list[precoders.Transmitter]
    allocation: Any
    budget: Budget
    hardening: bool

    @property
    def joint(self) -> bool:
        return isinstance(self.allocation, str) and self.allocation == "joint"

    @cached_property
    def everyone(self) -> Indices:
        return np.arange(self.net.K)

    @cached_property
    def pilot_numbers(self) -> Indices:
        """The pilots in use, renumbered from 0."""
        return np.unique(self.knowledge.pilot, return_inverse=True)[1]

    @cached_property
    def same_subnetwork(self) -> Array:
        labels = self.net.user_subnetwork
        return np.asarray(labels[:, None] == labels)

    def scales(self, moments: Moments) -> Vector:
        return power.scales(self.allocation, self.budget, moments)

    def rate(self, sinr: Array) -> Vector:
        return np.asarray(np.log1p(sinr) * (self.knowledge.prelog / np.log(2)))

    def hardened(self, moments: Moments, scales: Vector) -> Received:
        """The hardening bound: a user knows only the mean of its own gain."""
        signal = moments.own * scales
        intra = (moments.cross * self.same_subnetwork) @ scales
        inter = (moments.cross * ~self.same_subnetwork) @ scales
        heard = self.noise_w * signal, self.noise_w * intra, self.noise_w * inter
        sent = moments.energy.sum(axis=1) * scales, scales @ moments.energy
        return Received(self.rate(signal / (1 + intra + inter)), *heard, *sent)


def check_size(K: int, stations: int) -> None:
    if K * max(K, stations) > MAX_ENTRIES:
        raise ValueError(
            f"beyond the paper's model, users x stations and users x users may be at most "
            f"{MAX_ENTRIES:,}; this network has {K:,} users and {stations:,} stations"
        )


def plan_of(net: Network, model: Model, regularizer_w: Vector) -> Plan:
    """`regularizer_w` is each subnetwork's N α."""
    stations = len(net.antennas)
    check_size(net.K, stations)
    gains, antennas = net.gains() / model.noise, net.antennas.astype(np.float64)
    knowledge = knowledge_of(gains, model.pilots)
    served = serving.served(model.serving, net, gains, knowledge.pilot)
    regularizer = regularizer_w[net.user_subnetwork] / model.noise
    members, touches = None, served
    if model.station_power_w is None:
        members = (net.station_subnetwork[:, None] == np.arange(net.M)).astype(np.float64)
        watts, touches = (
            _checks.spread("power_w", model.power_w, net.M, "subnetwork"),
            served @ members > 0,
        )
    else:
        watts = _checks.spread("station_power_w", model.station_power_w, stations, "station")
    allocation = model.power_rule
    if isinstance(allocation, str):  # a stream that may send nothing is not formed
        sending = (touches & (watts > 0)).any(axis=1)
    else:
        allocation, sending = (
            _checks.spread("allocation", allocation, net.K, "user"),
            served.any(axis=1),
        )
    precoder = precoders.PRECODERS[model.precoder]
    found = list(
        precoders.transmitters(
            precoder, knowledge, served, np.asarray(sending), regularizer, antennas
        )
    )
    budget = Budget(watts, members, touches, gains.sum(axis=1, where=served))
    return Plan(
        net,
        model.noise,
        gains,
        antennas,
        knowledge,
        served,
        found,
        allocation,
        budget,
        model.bound == "hardening",
    )
