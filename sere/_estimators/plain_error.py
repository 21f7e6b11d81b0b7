"""Whether the plain limit is far off, told from what it has already computed.

The limit puts means where a finite network has random gains. That costs a user more the fewer
antennas or streams make up its signal and its interference, and the mean rate more the lower it is.
A score adds such terms, with weights fitted to Monte Carlo; 1 is far off.
"""

from typing import NamedTuple

import numpy as np

from sere._model.request import RateRequest
from sere._model.system import PowerControl
from sere._numerics.arrays import ratio
from sere._numerics.jit import kernel
from sere._types import Indices, Vector

_LOW_NATS, _FEW_ANTENNAS, _FEW_USERS, _CROWDED_BETA = 2.0, 3.0, 6, 1.7  # under the hardening bound
_PER_COMBINED_ANTENNA = 17.5


class Diversity(NamedTuple):
    """How each wanted user's powers fade, beyond the paper's model. They are over the noise."""

    antennas: Vector
    """The effective count of antennas that carry its stream."""
    own_variance: Vector
    """The variance of its signal, which the limit counts as interference."""
    relative_variance: Vector
    squares: Vector
    """The sum of the other streams' squared powers."""

    @classmethod
    def of(cls, request: RateRequest, control: PowerControl) -> "Diversity":
        system, users, scales = request.system, request.users, control.scales
        signal, cross = system.signal_and_interference(control.moments)
        energy = control.moments.energy
        antennas = (
            system.knowledge.spatial.diversity if system.knowledge.spatial else system.antennas
        )
        own = cross.diagonal() * scales
        return cls(
            np.maximum(ratio(energy.sum(axis=1) ** 2, np.vecdot(energy, energy / antennas)), 1)[
                users
            ],
            own[users],
            np.minimum(ratio(cross.diagonal(), signal), 1)[users],
            (np.einsum("ki,ki,i->k", cross, cross, scales**2) - own**2)[users],
        )


@kernel
def _clustered_score(
    powers: tuple[Vector, Vector, Vector],
    noise_w: float,
    labels: Indices,
    station_w: Vector,
    station_labels: Indices,
    antennas: Indices,
    user_counts: Indices,
) -> float:
    """Compiled, since in NumPy it would be a tenth of a small network's time."""
    M = len(user_counts)
    N, total, squares = np.zeros(M), np.zeros(M), np.zeros(M)
    for j in range(len(station_w)):
        m = station_labels[j]
        N[m] += antennas[j]
        total[m] += station_w[j]
        squares[m] += station_w[j] ** 2 / antennas[j]
    few_users = active = all_antennas = 0.0
    for m in range(M):
        all_antennas += N[m]
        if user_counts[m] and N[m]:
            few_users, active = few_users + user_counts[m] ** -0.5, active + 1
    of_inter, of_noise, of_noise_bits = np.zeros(M), np.zeros(M), np.zeros(M)
    for m in range(M):
        if user_counts[m] and N[m]:
            sending = max(total[m] ** 2 / squares[m], 1.0) if squares[m] else 1.0  # antennas
            load = min(user_counts[m] / N[m], N[m] / user_counts[m]) ** 2
            of_inter[m] = 1.84 / (1 + abs(N[m] - user_counts[m])) ** 0.5 + 2.15 * few_users / active
            of_noise[m] = 2.52 / sending + 0.26 * np.log(max(N[m] / sending, 1.0))
            of_noise_bits[m] = sending**-0.5 * 1.03 + 0.67 * load
            of_noise_bits[m] += 0.76 * len(antennas) / all_antennas
    signal, intra, inter = powers
    felt = nats = relative = absolute = 0.0
    for k in range(len(labels)):
        m, floor = labels[k], noise_w + intra[k] + inter[k]
        feels = signal[k] / (signal[k] + floor)  # that share of a relative change of its SINR
        relative += (
            feels * (1.44 * intra[k] + of_inter[m] * inter[k] + of_noise[m] * noise_w) / floor
        )
        absolute += feels * of_noise_bits[m] * noise_w / floor
        felt, nats = felt + feels, nats + np.log1p(signal[k] / floor)
    return relative / felt + absolute / nats if nats > 0 else 0.0


def clustered_score(
    request: RateRequest, powers: tuple[Vector, Vector, Vector], sent_w: Vector
) -> float:
    """For the paper's model, from signal, intra and inter, and each station's watts."""
    net = request.net
    nodes = net.station_subnetwork, net.antennas, request.subnetworks.user_counts
    return _clustered_score(
        powers, request.noise_w, net.user_subnetwork[request.users], sent_w, *nodes
    )


def antennas_per_user(request: RateRequest) -> Vector:
    """In each wanted user's subnetwork; or in the whole network, where subnetworks do not serve."""
    net, groups = request.net, request.subnetworks
    if not request.model.serves_by_subnetwork:
        return np.full(len(request.users), net.N / net.K)
    labels = net.user_subnetwork[request.users]
    return np.asarray(np.maximum(groups.antenna_counts[labels], 1) / groups.user_counts[labels])


def general_score(
    request: RateRequest, powers: tuple[Vector, Vector, Vector], of: Diversity
) -> float:
    signal, intra, inter = (watts / request.noise_w for watts in powers)
    floor, beta = 1 + intra + inter, antennas_per_user(request)
    if not (nats := np.log1p(signal / floor).sum()):
        return 0.0
    if request.system.hardening:  # both sides are then moments, and only extreme networks go wrong
        rule = request.system.allocation
        is_rigid = request.model.precoder == "zf" or (isinstance(rule, str) and rule == "max_min")
        score = _FEW_ANTENNAS * np.mean((signal > 0) / of.antennas)
        score = max(score, _FEW_USERS / request.net.K, is_rigid * _CROWDED_BETA / beta.min())
        return float(score * min(_LOW_NATS * len(signal) / nats, 1))
    feels, load = signal / (signal + floor), np.minimum(beta, 1 / beta) ** 2
    relative = (1.44 * intra + 8.92 * of.own_variance) / np.sqrt(of.antennas) + 0.78 * load * inter
    absolute = (5.35 * inter / of.antennas + 7.72 * of.squares / floor) / floor
    absolute += 4.99 * of.relative_variance
    score = feels @ (relative / floor) / feels.sum() + feels @ absolute / nats
    if request.model.is_uplink and not request.model.is_local:  # the combiner's norm fades too
        score = max(score, _PER_COMBINED_ANTENNA * (feels / of.antennas).sum() / nats)
    return float(score)
