"""The general model on one network: statistics, serving, directions and limits, put together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._errors import SizeError
from sere._model import lsfd, pilots, power, precoders, radios, serving
from sere._model.beams import BeamMoments, Beams, JointMoments, StreamMoments, by_link, combined
from sere._model.channel_statistics import ChannelLaw, ChannelStatistics, Training
from sere._model.context import Context
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.power import PowerLimits
from sere._model.support import Features, features_of_channel
from sere._network import Network
from sere._network.parts import fading_of, kept_gains, read_only_copy, seed_of
from sere._numerics.arrays import ratio
from sere._own import OwnFunction, generator
from sere._types import Array, Indices, Vector

MAX_ENTRIES = 2**27
_ROUNDED_LOAD = 1e-5  # what single precision may leave
_NO_ROOM = 1e30  # the share that a watt takes of a limit of 0


class Received(NamedTuple):
    """Per stream or station of the whole network; powers are in watts."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    user_power_w: Vector
    station_power_w: Vector


class PowerControl(NamedTuple):
    """What the network decides from its beams' moments."""

    weights: Array
    """Per beam."""
    moments: StreamMoments
    """Of the streams that those weights make."""
    scales: Vector
    """Per stream: what multiplies its |v|², or in the uplink its `SystemModel.watts`."""


class Turn(NamedTuple):
    """Other watts for the uplink's users and combiners. The pilots and the serving stay."""

    watts: Vector
    pilot: Indices
    serving: Array
    refining: power.Refining | None


@dataclass(frozen=True, eq=False)
class SystemModel:
    net: Network
    model: Model
    streams: radios.Streams
    noise: radios.StationNoise
    pilot: Indices
    """(user,), as assigned."""
    serving: Array
    """(user, station)."""
    statistics: ChannelStatistics
    regularizer: Vector
    """(stream,), over the noise power."""
    links: Array
    """(stream, station): the served links on which something is sent or received."""
    allocation: Any
    limits: PowerLimits
    has_local_beams: bool
    """Whether each transmitter is one station."""

    @property
    def gains(self) -> Vector:
        """(stream, station), over the noise power."""
        return self.statistics.law.gains

    @property
    def watts(self) -> Vector:
        """(stream,): the uplink's power, which its channels include. In the downlink it is 1."""
        return self.statistics.watts

    @cached_property
    def antennas(self) -> Vector:
        """(station,): their counts, as weights."""
        return self.net.antennas.astype(np.float64)

    @cached_property
    def subnetwork(self) -> Indices:
        """(stream,)."""
        return np.array(self.streams.rows(self.net.user_subnetwork))

    @cached_property
    def beams(self) -> Beams:
        """Made on first use, as are the transmitters, since MR's closed form needs neither."""
        if self.has_local_beams:
            check_beams(int(self.links.sum()), self.streams.size)
        pilot = self.statistics.pilot
        if fading_of(self.net).has_fixed_phases:  # every beam then has a mean at every stream
            pilot = np.zeros_like(pilot)
        return Beams.of(self.links, pilot, self.has_local_beams)

    @cached_property
    def transmitters(self) -> precoders.Transmitters:
        active = self.links if self.model.is_uplink else self.limits.served
        parts = self.statistics, self.beams, active, self.regularizer, self._heard_noise
        return precoders.transmitters_of(self.model.directions, *parts)

    @property
    def _heard_noise(self) -> Vector:
        return self.noise.data if self.model.is_uplink else np.ones(len(self.noise.data))

    @cached_property
    def link_noise(self) -> Vector:
        """(link,): what multiplies its ‖v‖² in every `energy`.

        In the uplink that is then the noise which the beam collects.
        """
        return self._heard_noise[self.beams.link_station]

    @property
    def prelog(self) -> float:
        return self.model.prelog or self.model.usual_prelog

    @property
    def joint(self) -> bool:
        return isinstance(self.allocation, str) and self.allocation == "joint"

    @property
    def hardening(self) -> bool:
        return self.model.bound == "hardening"

    @cached_property
    def features(self) -> Features:
        return self.model.features | features_of_channel(self.net)

    @cached_property
    def everyone(self) -> Indices:
        return np.arange(self.streams.size)

    @cached_property
    def same_subnetwork(self) -> Array:
        return np.asarray(self.subnetwork[:, None] == self.subnetwork)

    @cached_property
    def decoded_against(self) -> Vector:
        """(stream, stream): the interferers that a stream's LSFD weights allow for."""
        if self.model.lsfd == "partial":
            return self.limits.sharing().astype(float)
        return np.ones((self.streams.size, self.streams.size))

    def control(self, of: BeamMoments) -> PowerControl:
        weights = self.weights(of)
        return self.powers(weights, combined(self.beams, of, weights))

    def weights(self, of: BeamMoments | JointMoments) -> Array:
        """Per beam: LSFD in the uplink, and in the local downlink the stations' powers."""
        if self.model.weighs_stations:
            return lsfd.weights(self.beams, of, self.decoded_against)
        if not self.model.is_local_downlink or self.model.precoder_sets_power:
            return np.ones(len(self.beams.stream))
        rule = self.allocation
        if isinstance(rule, OwnFunction):
            equal = power.local_weights("equal", self.limits, self.beams, of)
            rule = self._own_watts(rule, self._moments_by_link(of, equal))
        return power.local_weights(rule, self.limits, self.beams, of)

    def powers(self, weights: Array, moments: StreamMoments) -> PowerControl:
        """For the streams that these weights make."""
        if self.model.is_local_downlink or self.model.precoder_sets_power:
            return PowerControl(weights, moments, np.ones(self.streams.size))
        own = self.allocation if isinstance(self.allocation, OwnFunction) else None
        rule = "equal" if own else self.allocation
        if self.model.is_uplink:
            scales = power.uplink_scales(rule, self.limits, moments, self.watts)
        else:
            scales = power.central_scales(rule, self.limits, moments)
        if own:
            watts = self._own_watts(own, self._moments_by_user(moments, scales))
            scales = ratio(watts, self._norms(moments))
        return PowerControl(weights, moments, scales)

    def _norms(self, moments: StreamMoments) -> Vector:
        """Each stream's watts at the scale 1."""
        return self.watts if self.model.is_uplink else moments.energy.sum(axis=1)

    def context(self, key: str) -> Context:
        """For the user's function of that key, once pilots and serving are known."""
        return Context(self.net, self.model, key, self.pilot, self.serving)

    @cached_property
    def _allocations_context(self) -> Context:
        return self.context("allocation")

    def _own_watts(self, own: OwnFunction, moments: Moments) -> Vector:
        shares = moments.limit_share.copy()
        axes = "user," if moments.mean is None else "user, station"
        rng = generator(own.key, seed_of(self.net))
        arguments = read_only_copy(self.net), moments, rng, self._allocations_context
        watts = own.array(arguments, moments.power_w.shape, "iuf", axes).astype(float)
        if watts.min() < 0:
            raise own.refusal(f"negative watts, down to {watts.min():.3g}")
        load = watts @ shares if watts.ndim == 1 else (shares * watts).sum(axis=0)
        if load.max() > 1 + _ROUNDED_LOAD:
            raise own.refusal(
                f"watts that use {load.max():.4g} times limit {load.argmax()}; "
                "divide them by moments.load(watts).max()"
            )
        return watts

    def moments(self, of: BeamMoments | JointMoments, control: PowerControl) -> Moments:
        if self.model.is_local_downlink:
            return self._moments_by_link(of, control.weights)
        return self._moments_by_user(control.moments, control.scales)

    def _moments_by_link(self, of: BeamMoments | JointMoments, weights: Array) -> Moments:
        mean, variance, covariance = by_link(self.beams, of)
        signal, noise = np.abs(mean[self.everyone, self.everyone]) ** 2, np.ones(self.streams.size)
        watts = self.beams.energy_by_station(of.energy, weights)
        prelog = noise * self.prelog
        shares = self.limits.served * ratio(1, self.limits.watts, _NO_ROOM)
        return Moments(signal, variance, noise, watts, prelog, shares, mean, covariance)

    def _moments_by_user(self, moments: StreamMoments, scales: Vector) -> Moments:
        norm, noise = self._norms(moments), np.ones(self.streams.size)
        unit, per_limit = ratio(1, norm), ratio(1, self.limits.watts, _NO_ROOM)
        if self.model.is_uplink:
            shares = np.diag(per_limit)
        else:
            shares = self.limits.per_group(moments.energy * unit[:, None]) * per_limit
        (own, cross), prelog = self.signal_and_interference(moments), noise * self.prelog
        return Moments(own * unit, cross * unit, noise, norm * scales, prelog, shares)

    def rate(self, sinr: Array) -> Vector:
        return np.asarray(np.log1p(sinr) * (self.prelog / np.log(2)))

    def signal_and_interference(self, moments: StreamMoments) -> tuple[Vector, Vector]:
        """Each stream's signal, and its interference by other stream: over its noise, unscaled."""
        if not self.model.is_uplink:
            return moments.own, moments.cross
        unit = ratio(1, moments.energy.sum(axis=1))
        return moments.own * unit, moments.cross.T * unit[:, None]

    def sent(self, control: PowerControl) -> tuple[Vector, Vector]:
        """Each stream's watts, and each station's."""
        energy, scales = control.moments.energy, control.scales
        if self.model.is_uplink:
            return scales * self.watts, np.zeros(energy.shape[1])
        return energy.sum(axis=1) * scales, scales @ energy

    def hardening_rates(self, control: PowerControl) -> Received:
        """The hardening bound: a receiver knows only the mean of its own gain."""
        own, cross = self.signal_and_interference(control.moments)
        signal = own * control.scales
        intra = (cross * self.same_subnetwork) @ control.scales
        inter = (cross * ~self.same_subnetwork) @ control.scales
        return self.received(control, signal, intra, inter)

    def received(
        self, control: PowerControl, signal: Vector, intra: Vector, inter: Vector
    ) -> Received:
        """From those powers over the noise."""
        watts = self.model.noise * signal, self.model.noise * intra, self.model.noise * inter
        return Received(self.rate(signal / (1 + intra + inter)), *watts, *self.sent(control))

    def ergodic_rates(self, control: PowerControl, rate: Vector) -> Received:
        """With the rate of a receiver that knows its own gain, whose variance is then signal."""
        cross = control.moments.cross.copy()
        own = control.moments.own + cross.diagonal()
        np.fill_diagonal(cross, 0)
        known = control._replace(moments=StreamMoments(own, cross, control.moments.energy))
        return self.hardening_rates(known)._replace(rate=rate)


def check_size(K: int, stations: int) -> None:
    if K * max(K, stations) > MAX_ENTRIES:
        raise SizeError(
            f"beyond the paper's model, users x stations and users x users may be at most "
            f"{MAX_ENTRIES:,}; this network has {K:,} users and {stations:,} stations"
        )


def system_of(net: Network, model: Model, regularizer_w: Vector, turn: Turn | None) -> SystemModel:
    """`regularizer_w` is each subnetwork's N α."""
    streams, noise = radios.streams_of(net), radios.station_noise(net, model)
    check_size(streams.size, len(net.antennas))
    gains = kept_gains(net) / model.noise
    pilot, serving = (turn.pilot, turn.serving) if turn else pilots_and_serving(net, model, gains)
    gains, served = streams.rows(gains), streams.rows(serving)
    limits = PowerLimits(*_limits(net, model, streams), served, gains, model.power_exponent)
    allocation, watts = _allocation(model, serving, streams), np.ones(streams.size)
    regularizer = streams.rows(regularizer_w[net.user_subnetwork]) / model.noise
    if model.is_uplink:  # with the powers in the channels, the combiners are the precoders
        regularizer = np.ones(streams.size)
        if turn:
            allocation = turn.refining or turn.watts
        watts = turn.watts if turn else power.uplink_watts(allocation, limits)
        watts = watts * (served & (gains > 0)).any(axis=1)  # a user whom nobody hears is silent
        links = served & (watts > 0)[:, None]
    elif not model.may_pass_limits:  # a stream that may send nothing is not formed
        links = served & (limits.touches() & (limits.watts > 0)).any(axis=1, keepdims=True)
    else:
        links = served
    # The estimators have sharper corrections for a single station, and a small cell is one.
    has_local_beams = model.is_local or (model.is_uplink and links.sum(axis=1).max() <= 1)
    if has_local_beams and model.precoder != "mr":
        check_beams(int(links.sum()), streams.size)
    law, training = ChannelLaw.of(net, gains, model.pilots), Training.of(model.pilots, noise.pilots)
    statistics = ChannelStatistics.of(law, streams.pilots(pilot), training, watts)
    system = SystemModel(
        net,
        model,
        streams,
        noise,
        pilot,
        serving,
        statistics,
        regularizer,
        links,
        allocation,
        limits,
        has_local_beams,
    )
    if model.precoder != "mr":
        precoders.require_full_rank(
            system.transmitters, statistics, system.antennas, model.is_local
        )
    return system


def pilots_and_serving(net: Network, model: Model, gains: Vector) -> tuple[Indices, Array]:
    pilot = pilots.assign(net, gains, model.pilots, Context(net, model, "pilots.assignment"))
    context = Context(net, model, "serving", pilot)
    return pilot, serving.served(model.serving, net, gains, pilot, context)


def check_beams(links: int, K: int) -> None:
    if links * K > MAX_ENTRIES:
        raise SizeError(
            f"under processing='local', users x served links may be at most {MAX_ENTRIES:,}; this "
            f"network has {K:,} users and {links:,} links, so let fewer stations serve each user"
        )


def _limits(net: Network, model: Model, streams: radios.Streams) -> tuple[Vector, Array | None]:
    """`PowerLimits`'s watts and members."""
    labels = net.station_subnetwork
    if model.is_uplink:
        watts = _checks.spread("uplink_power_w", model.uplink_power_w, net.K, "user")
        return streams.shares(watts), None
    if model.station_power_w is not None:
        return _checks.spread(
            "station_power_w", model.station_power_w, len(labels), "station"
        ), None
    watts = _checks.spread("power_w", model.power_w, net.M, "subnetwork")
    if model.is_local:
        return watts[labels] / np.bincount(labels)[labels], None
    return watts, (labels[:, None] == np.arange(net.M)).astype(np.float64)


def _allocation(model: Model, served: Array, streams: radios.Streams) -> Any:
    rule = model.power_rule
    if not model.has_given_watts:
        return rule
    if not model.is_local_downlink:
        return streams.shares(_checks.spread("allocation", rule, len(served), "user"))
    if rule.ndim and rule.shape != served.shape:
        raise ValueError(
            "under processing='local' the downlink's allocation must be a scalar, or watts per "
            f"(user, station) = {served.shape}, not shape {rule.shape}"
        )
    return streams.shares(rule * served)
