"""Beams, and how their moments add up to a stream's.

A *beam* is one stream's direction at one transmitter. Under central processing a stream is one
beam, and under local processing a weighted sum of one for each of its stations. With x_kb stream
k's channel times beam b, the downlink's receiver k hears x_kb, and the uplink's beam b hears x_kb
of k.
"""

from typing import NamedTuple

import numpy as np

from sere._errors import SizeError
from sere._numerics.arrays import ratio
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector

MAX_BY_LINK = 2**26


class Beams(NamedTuple):
    """Beams go by stream, and so do *links*, the pairs of a stream and a station that serves it."""

    stream: Indices
    """Each beam's stream."""
    starts: Indices
    """Where each stream's beams begin, and where the last ends."""
    link_starts: Indices
    """Likewise each beam's links."""
    link_stream: Indices
    link_station: Indices
    copilots: Indices
    """(stream, place): itself, then the other streams of its pilot, then -1.

    They are those at whom its beams have a mean. So under fixed phases all are listed.
    """
    stations: int

    @classmethod
    def of(cls, links: Array, pilot: Indices, has_local_beams: bool) -> "Beams":
        link_stream, link_station = (np.ascontiguousarray(one) for one in links.nonzero())
        stream, link_starts = link_stream, np.arange(len(link_stream) + 1)
        if not has_local_beams:
            stream = np.flatnonzero(links.any(axis=1))
            link_starts = np.append(link_stream.searchsorted(stream), len(link_stream))
        starts = stream.searchsorted(np.arange(len(links) + 1))
        copilots = copilots_of(pilot, int(np.bincount(pilot).max()))
        return cls(stream, starts, link_starts, link_stream, link_station, copilots, links.shape[1])

    @property
    def has_one_each(self) -> bool:
        """Whether no stream has several beams."""
        return bool(np.diff(self.starts).max() <= 1)

    def of_stream(self, k: int) -> slice:
        return slice(self.starts.item(k), self.starts.item(k + 1))

    def per_beam(self, per_link: Vector) -> Vector:
        """Sums along the last axis."""
        if per_link.shape[-1] == len(self.stream):
            return per_link
        return np.add.reduceat(per_link, self.link_starts[:-1], axis=-1)

    def energy_by_station(self, per_link: Vector, weights: Array) -> Vector:
        """(stream, station): E‖v‖², with each beam times its weight."""
        energy = np.zeros((len(self.starts) - 1, self.stations))
        squares = np.repeat(weights.real**2 + weights.imag**2, np.diff(self.link_starts))
        energy[self.link_stream, self.link_station] = squares * per_link
        return energy


@kernel
def copilots_of(pilot: Indices, most: int) -> Indices:
    copilots = np.full((len(pilot), most), -1)
    for k in range(len(pilot)):
        copilots[k, 0], place = k, 1
        for i in range(len(pilot)):
            if i != k and pilot[i] == pilot[k]:
                copilots[k, place] = i
                place += 1
    return copilots


class BeamMoments(NamedTuple):
    """Of beams at independent stations, before any weight or power. The noise power is 1."""

    mean: Array
    """(beam, place in its stream's `copilots`): E x_kb. For other streams it is 0."""
    variance: Vector
    """(beam, stream): Var x_kb."""
    energy: Vector
    """(link,): E‖v_b‖² on that station, times `SystemModel.link_noise`."""

    @classmethod
    def zeros(cls, beams: Beams) -> "BeamMoments":
        count, (K, most) = len(beams.stream), beams.copilots.shape
        links = len(beams.link_station)
        return cls(np.zeros((count, most), complex), np.zeros((count, K)), np.zeros(links))


class JointMoments(NamedTuple):
    """Likewise of beams that may depend on each other, and have a mean at every stream."""

    mean: Array
    """(beam, stream): E x_kb."""
    energy: Vector
    second: list[Array]
    """For each stream, E x_kb conj(x_kb') by (class of the streams k, beam, beam).

    The local downlink's optimisers need the real parts, with each k as a class of its own. LSFD
    needs only sums over the k. Fixed weights need none.
    """
    counted: int
    """How many of the first classes LSFD allows for."""

    def interference(self, beams: Beams, i: int) -> Vector:
        """Stream i's by receiver, without the signal at its own."""
        signal, second = self.mean[beams.of_stream(i), i], self.second[i].copy()
        second[i] -= np.outer(signal, signal.conj()).real
        return second


class StreamMoments(NamedTuple):
    """Of x_ki, user k's channel times stream i's direction v_i, before its power."""

    own: Vector
    """|E x_kk|²."""
    cross: Vector
    """(user, stream): E|x_ki|², and on the diagonal the variance of x_kk."""
    energy: Vector
    """(stream, station): E‖v_i‖² on that station."""


def check_size_by_link(K: int, stations: int, are_dependent: bool = False) -> None:
    if K * K * stations ** (1 + are_dependent) > MAX_BY_LINK:
        axes = "stations², where those are not independent" if are_dependent else "stations"
        raise SizeError(
            f"the local downlink's moments allow {MAX_BY_LINK:,} for users x users x {axes}; "
            f"this network has {K:,} users and {stations:,} stations"
        )


def by_link(beams: Beams, of: BeamMoments | JointMoments) -> tuple[Array, Vector, Vector | None]:
    """Of local beams, by (user, stream, station) and for one watt: the mean and the variance.

    Dependent beams also have a covariance, with a further axis of stations.
    """
    K, L, unit = len(beams.copilots), beams.stations, ratio(1, of.energy)[:, None]
    check_size_by_link(K, L, are_dependent=isinstance(of, JointMoments))
    mean = np.zeros((K, K, L), complex)
    if isinstance(of, JointMoments):
        mean[:, beams.stream, beams.link_station] = (of.mean * np.sqrt(unit)).T
        covariance = np.zeros((K, K, L, L))
        for i, second in enumerate(of.second):
            stations, root = (
                beams.link_station[beams.of_stream(i)],
                np.sqrt(unit[beams.of_stream(i)]),
            )
            covariance[:, i, stations[:, None], stations] = root * second * root.T
            covariance[:, i] -= (mean[:, i, :, None] * mean[:, i, None].conj()).real
        return mean, np.einsum("kill->kil", covariance).clip(0), covariance
    variance = np.zeros((K, K, L))
    variance[:, beams.stream, beams.link_station] = (of.variance * unit).T
    copilots = beams.copilots[beams.stream]
    beam, place = (copilots >= 0).nonzero()
    scaled = (of.mean * np.sqrt(unit))[beam, place]
    mean[copilots[beam, place], beams.stream[beam], beams.link_station[beam]] = scaled
    return mean, variance, None


def combined(beams: Beams, of: BeamMoments | JointMoments, weights: Array) -> StreamMoments:
    """Independent beams' means add coherently, and their variances do not.

    `JointMoments` must have a class for each stream, and their weights real.
    """
    if isinstance(of, BeamMoments):
        own, by_stream, energy = _combined(beams, of, weights.astype(complex))
        return StreamMoments(own, by_stream.T, energy)
    K = len(of.second)
    own, cross = np.zeros(K), np.zeros((K, K))
    for i in range(K):
        a = weights[beams.of_stream(i)]
        own[i] = abs(a @ of.mean[beams.of_stream(i), i]) ** 2
        cross[:, i] = np.maximum(of.interference(beams, i) @ a @ a, 0)
    return StreamMoments(own, cross, beams.energy_by_station(of.energy, weights))


@kernel
def _combined(beams: Beams, of: BeamMoments, weights: Array) -> tuple[Vector, Vector, Vector]:
    K, most = beams.copilots.shape
    own, by_stream, energy = np.zeros(K), np.zeros((K, K)), np.zeros((K, beams.stations))
    for i in range(K):
        row = by_stream[i]
        for b in range(beams.starts[i], beams.starts[i + 1]):
            square, variance = weights[b].real ** 2 + weights[b].imag ** 2, of.variance[b]
            for k in range(K):
                row[k] += square * variance[k]
            for link in range(beams.link_starts[b], beams.link_starts[b + 1]):
                energy[i, beams.link_station[link]] = square * of.energy[link]
        for place in range(most):
            mean = 0j
            for b in range(beams.starts[i], beams.starts[i + 1]):
                mean += weights[b] * of.mean[b, place]
            if place == 0:
                own[i] = mean.real**2 + mean.imag**2
            elif beams.copilots[i, place] >= 0:
                row[beams.copilots[i, place]] += mean.real**2 + mean.imag**2
    return own, by_stream, energy
