"""The central downlink's ergodic rate: over the own gain, the power scaling and the interference.

Given the own gain, the interference is its mean times two independent factors of mean 1: the fading
of the antennas that make most of it, and that of the streams. See docs/correction.md.
"""

from collections.abc import Iterable

import numpy as np

from sere._estimators.general import ergodic_kernels as kernels
from sere._estimators.general.ergodic_kernels import Interference, OwnStreams, Rules, Users
from sere._estimators.general.limit import Limit
from sere._estimators.general.own_gain import OwnGain
from sere._estimators.general.transforms import log_moments, strongest_streams
from sere._estimators.quadrature import GAMMA_NODES, NORMAL_NODES, gamma_table, normal_rule
from sere._model.system import Received, SystemModel
from sere._numerics.arrays import ratio
from sere._types import Vector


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


def _add(
    interference: Interference,
    sent: tuple[Vector, Vector],
    limit: Limit,
    steady_shares: Vector | None,
    variance: Vector,
    scales: Vector,
) -> None:
    """One transmitter's interference, and its users' and its stations' watts."""
    streams, stations = limit.transmitter.streams, limit.transmitter.stations
    q = limit.q * scales[:, None]
    sent[0][streams] = q @ limit.identity
    sent[1][stations] += limit.per_station((scales @ limit.q) * limit.identity)
    kernels.add_by_stream(interference, streams, limit.u, variance[limit.transmitter.beams], scales)
    if steady_shares is not None:
        steady = (steady_shares * (q @ limit.y_squared.T)).T
        steady = np.minimum(steady, interference.diffuse[:, streams])
        interference.coherent[:, streams] += steady
        interference.diffuse[:, streams] -= steady
    kernels.add_by_station(
        interference, (streams, stations), q, limit.y_squared, limit.error, limit.suppression
    )


def _own(system: SystemModel, limit: Limit, gain: OwnGain, scales: Vector) -> OwnStreams:
    """Under the joint rule this sets the streams' `scales`."""
    streams, stations, law = limit.transmitter.streams, limit.transmitter.stations, gain.law
    if system.joint:
        watts = system.limits.watts[system.subnetwork[streams[0]]]
        at_nodes, scales[streams], leak = _joint_scales(limit, gain, watts)
    else:
        at_nodes = scales[streams].repeat(law.gain.shape[1]).reshape(*law.gain.shape, 1)
        leak = law.leak
    modes = gain.t, gain.counts.reshape(-1, len(stations))
    return OwnStreams(streams, stations, law, *modes, gain.diffuse, gain.together, at_nodes, leak)


def ergodic_rates(
    system: SystemModel, parts: Iterable[tuple[Limit, OwnGain]], variance: Vector, scales: Vector
) -> Received:
    """`variance` is the beams'. The joint rule replaces the long-term `scales` in each sample."""
    (K, L), owns, scales = system.gains.shape, list[OwnStreams](), scales.copy()
    interference = Interference(*np.zeros((2, K, K)), *np.zeros((3, K, L)))
    sent = (np.zeros(K), np.zeros(L))
    for limit, gain in parts:
        owns.append(own := _own(system, limit, gain, scales))
        _add(interference, sent, limit, gain.steady_shares, variance, scales[own.streams])
    by_stream = interference.coherent + interference.diffuse
    intra, inter = (
        by_stream.sum(axis=1, where=kind)
        for kind in (system.same_subnetwork, ~system.same_subnetwork)
    )
    mean, (shared, nats, signal) = intra + inter, np.zeros((3, K))
    leaks, weights = np.ones((2, K, owns[0].leak.shape[1] if owns else 1))
    for own in owns:
        leaks[own.streams], weights[own.streams] = own.leak, own.law.weights
        if len(own.streams) > 1:
            kernels.add_shared_variance(own, interference.diffuse, shared)
    users = Users(
        mean,
        intra if system.joint else mean,
        scales,
        shared * ratio(1, mean) ** 2,
        system.statistics.diversity(),
        strongest_streams(by_stream),
        leaks,
        weights / weights.sum(axis=1, keepdims=True),
    )
    norm_weights = normal_rule(NORMAL_NODES if system.joint else 1)[1]
    rules = Rules(gamma_table(), normal_rule(GAMMA_NODES)[1], norm_weights)
    for own in owns:
        kernels.add_rates(own, interference, users, rules, nats, signal)
    rate, noise = np.maximum(nats, 0) * (system.prelog / np.log(2)), system.model.noise
    return Received(rate, noise * signal, noise * intra, noise * inter, *sent)
