"""The loops of `ergodic_central`, over one transmitter at a time. Powers are over the noise."""

from typing import NamedTuple

import numpy as np

from sere._estimators.general.own_gain import Law
from sere._estimators.general.transforms import mean_log, streams_transform
from sere._estimators.quadrature import GAMMA_NODES, gamma_node
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector


class Interference(NamedTuple):
    """Each user's mean interference."""

    coherent: Vector
    """(user, stream), as is `diffuse`."""
    diffuse: Vector
    known: Vector
    """(user, station): through the user's estimate."""
    suppressed: Vector
    """The part of that which the stations suppress."""
    unknown: Vector
    """Through the estimate's error."""


class OwnStreams(NamedTuple):
    """A transmitter's streams, as their own users see them."""

    streams: Indices
    stations: Indices
    law: Law
    t: Vector
    """(stream, station): as in `OwnGain`, as are the next three; `counts` may have one row."""
    counts: Vector
    diffuse: Vector
    together: Vector
    scale: Vector
    """(stream, own node, node of the other streams' norms): what multiplies |v_i|²."""
    leak: Vector


class Users(NamedTuple):
    mean: Vector
    """The interference, of which `scaled` goes with the power of the user's own stream."""
    scaled: Vector
    scales: Vector
    shared: Vector
    """The relative variance that comes of norms which move together."""
    antennas: Vector
    """(user, station): how many fade independently. It may have one row."""
    strongest: Indices
    leaks: Vector
    """(stream, own node), with its chance in `weights`."""
    weights: Vector


class Rules(NamedTuple):
    gamma_table: Vector
    gamma_weights: Vector
    norm_weights: Vector


@kernel
def add_by_stream(
    into: Interference, streams: Indices, u: Array, variance: Vector, scales: Vector
) -> None:
    for s in range(len(streams)):
        for k in range(len(u)):
            scale = scales[s] * (k != streams[s])
            into.coherent[k, streams[s]] = (u[k, s].real ** 2 + u[k, s].imag ** 2) * scale
            into.diffuse[k, streams[s]] = max(variance[s, k], 0.0) * scale


@kernel
def add_by_station(
    into: Interference,
    nodes: tuple[Indices, Indices],
    q: Vector,
    y_squared: Vector,
    error: Vector,
    suppression: Vector,
) -> None:
    """`q` has the streams' powers in it. `error` has no rows under perfect knowledge."""
    (streams, stations), (K, D) = nodes, y_squared.shape
    total, place, width = np.zeros(D), np.full(K, -1), D // len(nodes[1])
    for s in range(len(streams)):
        place[streams[s]] = s
        for c in range(D):
            total[c] += q[s, c]
    for k in range(K):
        for j in range(len(stations)):
            known = unknown = 0.0
            for c in range(j * width, (j + 1) * width):
                sent = total[c] - q[place[k], c] if place[k] >= 0 else total[c]
                known += y_squared[k, c] * sent
                unknown += error[k, c] * sent if len(error) else 0.0
            known = max(known, 0.0)
            into.known[k, stations[j]] += known
            into.suppressed[k, stations[j]] += known * (1.0 if place[k] >= 0 else suppression[k])
            into.unknown[k, stations[j]] += max(unknown, 0.0)


@kernel
def add_shared_variance(own: OwnStreams, diffuse: Vector, into: Vector) -> None:
    """For every user: what the norms of these streams add by moving together."""
    (S, nodes), weights = own.leak.shape, own.law.weights
    deviations, logs = np.zeros(S), np.empty(nodes)
    for s in range(S):
        centre = variance = 0.0
        for n in range(nodes):
            logs[n] = np.log(max(own.leak[s, n], 1e-30))
            centre += weights[s, n] * logs[n]
        for n in range(nodes):
            variance += weights[s, n] * (logs[n] - centre) ** 2
        deviations[s] = np.sqrt(variance)
    for k in range(len(into)):
        total = squares = added = 0.0
        for s in range(S):
            each = diffuse[k, own.streams[s]] * deviations[s]
            total, squares = total + each, squares + each * each
            added += each * each * (own.together[s] - 1)
        into[k] += min(added, total * total - squares)


@kernel
def _given_own_gain(
    own: OwnStreams, s: int, interference: Interference, antennas: Vector, unit: float
) -> tuple[Vector, Vector, float]:
    """Times `unit`: the interference's shift, its antennas' variance, and their share."""
    k, law, nodes = own.streams[s], own.law, own.leak.shape[1]
    squares = cubes = 0.0
    for j in range(len(antennas)):
        each = (interference.known[k, j] + interference.unknown[k, j]) * unit / antennas[j]
        squares, cubes = squares + each**2 * antennas[j], cubes + each**3 * antennas[j]
    moved, variance, fading = np.zeros(nodes), np.full(nodes, squares), np.empty(nodes)
    along, length = np.zeros(nodes), np.zeros(nodes)
    for place in range(len(own.stations)):
        j, t, count = own.stations[place], own.t[s, place], own.counts[s % len(own.counts), place]
        known, unknown = interference.known[k, j] * unit, interference.unknown[k, j] * unit
        plain = inverted = 0.0
        for n in range(nodes):
            fading[n] = 1 / (1 + law.tilt[s, n] * t)
            plain += law.weights[s, n] * fading[n]
            inverted += law.weights[s, n] * fading[n] * law.inversion[s, n]
        suppressed = interference.suppressed[k, j] * unit
        free, held, thin = (known - suppressed) / plain, suppressed / inverted, 1 / antennas[j]
        for n in range(nodes):
            given = fading[n] * (free + held * law.inversion[s, n])
            moved[n] += given - known
            variance[n] += ((given + unknown) ** 2 - (known + unknown) ** 2) * thin
            along[n] += given * t * fading[n]
            length[n] += (t * fading[n]) ** 2 * count
    for n in range(nodes):
        variance[n] = max(variance[n] - (along[n] ** 2 / length[n] if length[n] > 0 else 0.0), 0.0)
    return moved, variance, min(squares**2 / cubes, 1.0) if cubes > 0 else 0.0


@kernel
def add_rates(
    own: OwnStreams,
    interference: Interference,
    users: Users,
    rules: Rules,
    nats: Vector,
    signal: Vector,
) -> None:
    law, factor = own.law, np.empty(GAMMA_NODES)
    for s in range(len(own.streams)):
        k = own.streams[s]
        mean, scaled, long_term = users.mean[k], users.scaled[k], users.scales[k]
        unit, antennas = 1 / mean if mean > 0 else 0.0, users.antennas[k]
        moved, variances, varying = _given_own_gain(own, s, interference, antennas, unit)
        transform = streams_transform(
            users.strongest[k],
            interference.coherent[k],
            interference.diffuse[k],
            unit,
            users.leaks,
            users.weights,
        )
        for n in range(len(moved)):
            # The antennas' factor: a constant plus a gamma variable, with the near ones' skew.
            variance = min(variances[n] / (1 + moved[n]) ** 2, 1.0) if moved[n] != -1 else 0.0
            variance = max(variance + users.shared[k], 0.0)
            share, norm = min(max(varying, np.sqrt(variance)), 1.0), 0.0
            for g in range(GAMMA_NODES):
                factor[g] = (
                    1 - share + share * gamma_node(rules.gamma_table, variance / share**2, g)
                )
                norm += factor[g] * rules.gamma_weights[g]
            for other in range(len(rules.norm_weights)):
                scale = own.scale[s, n, other]
                chance = law.weights[s, n] * rules.norm_weights[other]
                level = max(scaled + moved[n] * mean, 0.0) * (
                    scale / long_term if long_term > 0 else 0.0
                )
                level = (level + (mean - scaled)) / norm
                steady = scale * law.gain[s, n] ** 2
                fading = scale * own.diffuse[s] * law.norm[s, n]
                signal[k] += chance * (steady + fading)
                total = 0.0
                for g in range(GAMMA_NODES):
                    gained = mean_log(transform, level * factor[g], steady, fading)
                    gained -= mean_log(transform, level * factor[g], 0.0, 0.0)
                    total += rules.gamma_weights[g] * gained
                nats[k] += chance * total
