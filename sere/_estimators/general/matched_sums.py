"""MR's hardening rates under uncorrelated Rayleigh fading, as plain sums over the stations.

Station l has N antennas, and sends or weighs user i's estimate with w_il. With a its `amplitude`,
and θ_kl user k's gain times its power, the stream has the energy e_il = N w_il² a_il² there, and

    E|x_ki|² = Σ_l e_il θ_kl + |E x_ki|²        E x_ki = Σ_l N w_il a_il a_kl

for a user k on i's pilot. Any other has the mean 0.
"""

from typing import Any, NamedTuple

import numpy as np

from sere._model import power
from sere._model.beams import StreamMoments, copilots_of
from sere._model.support import THE_BOOKS_MODEL
from sere._model.system import PowerControl, Received, SystemModel
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector


def applies(system: SystemModel) -> bool:
    """The local downlink's other rules need each beam's moments."""
    model = system.model
    if model.precoder != "mr" or not system.hardening or system.statistics.spatial:
        return False
    needs_beams = model.is_local_downlink and not _is_fixed(system.allocation)
    return not needs_beams and THE_BOOKS_MODEL.covers(system.features)


def _is_fixed(rule: Any) -> bool:
    return isinstance(rule, np.ndarray) or rule in power.FIXED_RULES


class MatchedStreams(NamedTuple):
    own: Vector
    """|E x_ii|²."""
    energy: Vector
    """(stream, station): e."""
    copilots: tuple[Indices, Indices]
    """Each pair of a user k and another stream i of its pilot."""
    coherent: Vector
    """|E x_ki|² for those."""


def control(system: SystemModel) -> tuple[PowerControl, MatchedStreams]:
    """It has no weights, since there are no beams; and under a fixed rule no `cross`."""
    pilot, a = system.statistics.pilot, system.statistics.amplitude
    copilots = copilots_of(pilot, int(np.bincount(pilot).max()))
    energy, coherent = _sums(_weights(system, copilots), a, system.antennas, copilots)
    i, places = (copilots[:, 1:] >= 0).nonzero()
    streams = MatchedStreams(
        coherent[:, 0], energy, (copilots[i, places + 1], i), coherent[i, places + 1]
    )
    cross = np.zeros((0, 0))
    if system.model.optimizes:
        cross = (system.gains @ energy.T) * system.watts[:, None]
        cross[streams.copilots] += streams.coherent
    if system.model.is_uplink:
        energy = energy * system.noise.data
    return system.powers(np.zeros(0), StreamMoments(streams.own, cross, energy)), streams


def received(system: SystemModel, control: PowerControl, streams: MatchedStreams) -> Received:
    """As `SystemModel.hardening_rates`, but adding up each station's power before it is heard."""
    labels, scales, everyone = system.subnetwork, control.scales, system.everyone
    shares = (labels == np.arange(system.net.M)[:, None]) * (scales * system.watts)
    hearing, sending, (hearer, sender) = system.gains, streams.energy, streams.copilots
    unit: Vector | float = 1.0
    if system.model.is_uplink:
        hearing, sending, hearer, sender = sending, hearing, sender, hearer
        unit = ratio(1, control.moments.energy.sum(axis=1))
    heard = hearing @ (shares @ sending).T  # by (user, subnetwork)
    np.add.at(heard, (hearer, labels[sender]), streams.coherent * scales[sender])
    intra = heard[everyone, labels]
    heard[everyone, labels] = 0
    return system.received(
        control, unit * streams.own * scales, unit * intra, unit * heard.sum(axis=1)
    )


def _weights(system: SystemModel, copilots: Indices) -> Array:
    """(user, station): w. Where they are all 1, the links themselves."""
    links, a, rule = system.links, system.statistics.amplitude, system.allocation
    if system.model.weighs_stations:
        counted = system.decoded_against
        floor = system.noise.data + (counted * system.watts) @ system.gains
        return _decoding(links, a, system.antennas, floor, copilots, counted)
    if not system.model.is_local_downlink:
        return links
    watts = np.zeros(links.shape)
    if isinstance(rule, str):
        watts[links] = power.local_watts(rule, system.limits, *links.nonzero())
    else:
        watts[links] = rule[links]
    return np.sqrt(ratio(watts, system.antennas * a**2))


@kernel
def _sums(weights: Array, a: Vector, antennas: Vector, copilots: Indices) -> tuple[Vector, Vector]:
    """e, and |E x_ki|² by (stream, place among its `copilots`)."""
    K, L = a.shape
    energy, coherent, sent = np.empty((K, L)), np.zeros(copilots.shape), np.empty(L)
    for i in range(K):
        for j in range(L):
            sent[j] = antennas[j] * weights[i, j] * a[i, j]
        for j in range(L):
            energy[i, j] = sent[j] * weights[i, j] * a[i, j]
        for place in range(copilots.shape[1]):
            if copilots[i, place] >= 0:
                mean, other = 0.0, a[copilots[i, place]]
                for j in range(L):
                    mean += sent[j] * other[j]
                coherent[i, place] = mean * mean
    return energy, coherent


@kernel
def _decoding(
    links: Array, a: Vector, antennas: Vector, floor: Vector, copilots: Indices, counted: Vector
) -> Vector:
    """The weights of `lsfd`, in which user k's own amplitudes all but cancel.

    `floor` is the noise and the `counted` users' power at each of k's stations.
    """
    (K, L), most = a.shape, copilots.shape[1]
    out, scaled = np.zeros((K, L)), np.empty(L)
    coupling, users = np.empty((most, most), np.complex128), np.empty(most, np.int64)
    for k in range(K):
        n = 0
        for place in range(most - 1, -1, -1):  # k comes last
            if place == 0 or (copilots[k, place] >= 0 and counted[k, copilots[k, place]]):
                users[n] = copilots[k, place]
                n += 1
        for j in range(L):
            scaled[j] = antennas[j] / floor[k, j] if links[k, j] and a[k, j] > 0 else 0.0
        for i in range(n):
            for m in range(i + 1):
                entry, one, other = 1.0 * (i == m), a[users[i]], a[users[m]]
                for j in range(L):
                    entry += scaled[j] * one[j] * other[j]
                coupling[i, m] = entry
        hermitian.factorize(coupling, n)
        hermitian.invert_lower(coupling, n)
        for i in range(n):
            share, one = coupling[n - 1, i].real, a[users[i]]
            for j in range(L):
                out[k, j] += share * one[j]
        for j in range(L):
            out[k, j] = out[k, j] / (floor[k, j] * a[k, j]) if scaled[j] > 0 else 0.0
    return out
