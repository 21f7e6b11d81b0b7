"""The central downlink's ergodic rate: over the own gain, the power scaling and the interference.

Given the own gain, the interference is its mean times two independent factors of mean 1: the fading
of the antennas that make most of it, and that of the streams. See docs/correction.md.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sere._estimators.general.limit import Limit
from sere._estimators.general.own_gain import OwnGain
from sere._estimators.general.transforms import log_moments, mean_log, streams_transform
from sere._estimators.quadrature import GAMMA_NODES, NORMAL_NODES, gamma_nodes, normal_rule
from sere._model.plan import Plan, Received
from sere._numerics.arrays import ratio
from sere._types import Indices, Vector

_USERS_AT_ONCE = 32


class _Own(NamedTuple):
    streams: Indices
    stations: Indices
    gain: OwnGain
    scale: Vector
    """(stream, own node, node of the other streams' norms): what multiplies |v_i|²."""
    leak: Vector


def _joint_scales(limit: Limit, gain: OwnGain, watts: float) -> tuple[Vector, Vector, Vector]:
    """P over the sum of a subnetwork's norms, at each node and in effect; and the leak then."""
    means, law = limit.q @ limit.identity, gain.law
    total, (normal, weights) = means.sum() or 1.0, normal_rule(NORMAL_NODES)
    norms = law.norm * (means / total)[:, None]
    centre, variance = log_moments(norms, law.weights, gain.together)
    others = np.exp(centre[:, None] + np.sqrt(variance)[:, None] * normal) * (len(means) > 1)
    at_nodes = ratio(watts / total, norms[:, :, None] + others[:, None, :])
    typical = at_nodes @ weights
    shares, leak = np.vecdot(typical * law.norm, law.weights), typical * law.leak
    return (
        at_nodes,
        ratio(watts * shares, shares @ means),
        ratio(leak, np.vecdot(leak, law.weights)[:, None]),
    )


class _Interference:
    """Each user's mean interference, split by stream and by station."""

    def __init__(self, plan: Plan) -> None:
        self._plan, K = plan, plan.net.K
        self.coherent, self.diffuse = np.zeros((2, K, K))
        # Through the user's estimate, the part of that which is suppressed, and through its error.
        self._known, self._suppressed, self._unknown = np.zeros((3, *plan.gains.shape))
        self.user_power_w, self.station_power_w = np.zeros(K), np.zeros(len(plan.antennas))

    def add(self, limit: Limit, scales: Vector) -> None:
        streams, stations = limit.transmitter.streams, limit.transmitter.stations
        q = limit.q * scales[:, None]
        self.user_power_w[streams] = q @ limit.identity
        self.station_power_w[stations] += limit.per_station(q.sum(axis=0) * limit.identity)
        sent, suppression = np.tile(q.sum(axis=0), (len(limit.u), 1)), limit.suppression.copy()
        sent[streams], suppression[streams] = sent[streams] - q, 1
        known = np.maximum(limit.per_station(limit.y_squared * sent), 0)
        self._known[:, stations] += known
        self._suppressed[:, stations] += known * suppression[:, None]
        spread = limit.y_squared
        if limit.error is not None:
            self._unknown[:, stations] += np.maximum(limit.per_station(limit.error * sent), 0)
            spread = spread + limit.error
        self.coherent[:, streams] = np.abs(limit.u) ** 2 * scales
        self.diffuse[:, streams] = np.maximum(spread @ q.T, 0)
        self.coherent[streams, streams] = self.diffuse[streams, streams] = 0

    def shared_variance(self, own: _Own) -> Vector:
        """For every user: what the norms of this transmitter's streams add by moving together."""
        logs, weights = np.log(np.maximum(own.leak, 1e-30)), own.gain.law.weights
        deviations = np.sqrt(np.vecdot(weights, (logs - np.vecdot(weights, logs)[:, None]) ** 2))
        each = self.diffuse[:, own.streams] * deviations
        at_most = each.sum(axis=1) ** 2 - np.vecdot(each, each)
        return np.asarray(np.minimum(each**2 @ (own.gain.together - 1), at_most))

    def given_own_gain(self, own: _Own, mean: Vector) -> tuple[Vector, Vector, Vector]:
        """Over `mean`: its shift and its antennas' variance at each node, and their share."""
        spatial, law, unit = self._plan.knowledge.spatial, own.gain.law, ratio(1, mean)[:, None]
        antennas = spatial.diversity[own.streams] if spatial else self._plan.antennas[None]
        known, suppressed, unknown = (
            part[own.streams] * unit for part in (self._known, self._suppressed, self._unknown)
        )
        each = (known + unknown) / antennas
        squares, cubes = np.vecdot(each**2, antennas), np.vecdot(each**3, antennas)
        near, counts, t = own.stations, antennas[:, own.stations], own.gain.t[:, None, :]
        fading = 1 / (1 + law.tilt[:, :, None] * t)
        given = np.zeros(fading.shape)
        for part, factor in (
            (known - suppressed, fading),
            (suppressed, fading * law.inversion[:, :, None]),
        ):
            given += part[:, None, near] * factor / (law.weights[:, None, :] @ factor)
        tilted = t * fading
        explained = ratio(
            np.vecdot(given, tilted) ** 2, np.vecdot(tilted**2, own.gain.counts[..., None, :])
        )
        elsewhere = squares - np.vecdot(each[:, near] ** 2, counts)
        nearby = np.vecdot((given + unknown[:, None, near]) ** 2, 1 / counts[:, None, :])
        variance = elsewhere[:, None] + nearby - explained
        moved = given.sum(axis=2) - known[:, near].sum(axis=1, keepdims=True)
        return moved, np.maximum(variance, 0), np.minimum(ratio(squares**2, cubes), 1)


def ergodic_rates(plan: Plan, parts: Iterable[tuple[Limit, OwnGain]], scales: Vector) -> Received:
    """`scales` are the long-term ones, which the joint rule replaces sample by sample."""
    K, heard, owns, scales = plan.net.K, _Interference(plan), [], scales.copy()
    for limit, gain in parts:
        streams, stations, law = limit.transmitter.streams, limit.transmitter.stations, gain.law
        at_nodes, leak = np.ones((*law.gain.shape, 1)) * scales[streams, None, None], law.leak
        if plan.joint:
            watts = plan.budget.watts[plan.net.user_subnetwork[streams[0]]]
            at_nodes, scales[streams], leak = _joint_scales(limit, gain, watts)
        heard.add(limit, scales[streams])
        owns.append(_Own(streams, stations, gain, at_nodes, leak))
    by_stream = heard.coherent + heard.diffuse
    intra, inter = (
        by_stream.sum(axis=1, where=kind) for kind in (plan.same_subnetwork, ~plan.same_subnetwork)
    )
    mean, nats, signal = intra + inter, np.zeros(K), np.zeros(K)
    unit = ratio(1, mean)
    shared = sum(map(heard.shared_variance, owns), np.zeros(K)) * unit**2
    leaks, weights = np.ones((2, K, owns[0].leak.shape[1] if owns else 1))
    for own in owns:
        leaks[own.streams], weights[own.streams] = own.leak, own.gain.law.weights
    weights /= weights.sum(axis=1, keepdims=True)

    for own in owns:
        k, law = own.streams, own.gain.law
        moved, variance, varying = heard.given_own_gain(own, mean[k])
        variance = np.minimum(ratio(variance, (1 + moved) ** 2), 1) + shared[k, None]
        scaled, fixed = (intra[k], inter[k]) if plan.joint else (mean[k], np.zeros(len(k)))
        level = np.maximum(scaled[:, None] + moved * mean[k, None], 0)[:, :, None]
        level = level * ratio(own.scale, scales[k, None, None]) + fixed[:, None, None]
        steady = own.scale * law.gain[:, :, None] ** 2
        fading = own.scale * (own.gain.diffuse[:, None] * law.norm)[:, :, None]
        chance = law.weights[:, :, None] * (normal_rule(NORMAL_NODES)[1] if plan.joint else 1)
        signal[k] = ((steady + fading) * chance).sum(axis=(1, 2))
        levels = level[..., None] * _antenna_factor(varying, variance)[:, :, None, :]
        for rows in (
            slice(first, first + _USERS_AT_ONCE) for first in range(0, len(k), _USERS_AT_ONCE)
        ):
            shares = (
                part[k[rows]] * unit[k[rows], None] for part in (heard.coherent, heard.diffuse)
            )
            transform = streams_transform(*shares, leaks, weights)  # type: ignore[call-arg]
            gained = mean_log(
                transform, levels[rows], steady[rows, ..., None], fading[rows, ..., None]
            )
            gained -= mean_log(transform, levels[rows], np.zeros(1), np.zeros(1))
            nats[k[rows]] = ((gained @ normal_rule(GAMMA_NODES)[1]) * chance[rows]).sum(axis=(1, 2))
    rate = np.maximum(nats, 0) * (plan.knowledge.prelog / np.log(2))
    noise = plan.noise_w
    return Received(
        rate,
        noise * signal,
        noise * intra,
        noise * inter,
        heard.user_power_w,
        heard.station_power_w,
    )


def _antenna_factor(varying: Vector, variance: Vector) -> Vector:
    """(user, own node, node): a constant plus a gamma variable, with the near antennas' skew."""
    share = np.minimum(np.maximum(varying[:, None], np.sqrt(variance)), 1)
    factor = (1 - share)[..., None] + share[..., None] * gamma_nodes(ratio(variance, share**2))
    return np.asarray(factor / (factor @ normal_rule(GAMMA_NODES)[1])[..., None])
