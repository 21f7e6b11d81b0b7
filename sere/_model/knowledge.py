"""What the stations know of the channels. Gains here are over the noise power."""

from typing import NamedTuple

import numpy as np

from sere._model.channel_estimation import Statistics, contamination_of, estimator_of, statistics_of
from sere._model.pilots import Pilots
from sere._model.spatial import Spatial, spatial_of
from sere._network import Network
from sere._network.parts import correlation_of, fading_of
from sere._numerics import hermitian
from sere._numerics.jit import exact_kernel, maximum
from sere._propagation.correlation import Correlation, Tabulated, Uncorrelated
from sere._propagation.fading import Antennas, Rayleigh
from sere._types import Array, Indices, Vector


def correlation_in_use(net: Network, pilots: Pilots | None) -> Correlation | None:
    """None if every antenna is a block of its own; see `fading`."""
    found = correlation_of(net)
    if found is None and fading_of(net).couples_antennas(with_pilots=pilots is not None):
        return Uncorrelated(net.K, net.antennas)
    return found


class SecondOrder(NamedTuple):
    """The fading's first two moments, over each link's gain."""

    covariance: Correlation | None
    """None for independent antennas of variance 1."""
    mean: Array | None
    """(user, station, N), given the phases. None if it is 0."""
    exists: Array
    """(station, N): False for the padding."""

    @classmethod
    def of(cls, net: Network, correlation: Correlation | None) -> "SecondOrder":
        exists = np.arange(correlation.N if correlation else 1) < net.antennas[:, None]
        if correlation is None or type(fading := fading_of(net)) is Rayleigh:
            return cls(correlation, None, exists)
        antennas = Antennas(net.K, net.antennas, correlation)
        mean = fading.mean(antennas).reshape(net.K, *exists.shape)
        return cls(Tabulated(fading.covariance(antennas), net.antennas), mean, exists)

    def statistics(self, gains: Vector) -> Statistics:
        """Of the channels that have these gains, with a block for each station."""
        R = gains[:, :, None, None]
        if self.covariance:
            R = R * self.covariance.definite(slice(None)).swapaxes(0, 1)
        if self.mean is None:
            return Statistics(R, R)
        return statistics_of(np.sqrt(gains)[:, :, None] * self.mean, R)


class ChannelStatistics(NamedTuple):
    """Antenna j knows user k's channel as a_kj w_tj, with one w ~ CN(0, 1) per pilot t.

    In the uplink each user's channel counts times the root of its power.
    """

    pilot: Indices
    number: Indices
    """The pilots in use, renumbered from 0."""
    amplitude: Vector
    """(user, station): a."""
    error: Vector | None
    """(user, station): the variance c of what is not known. None under perfect knowledge."""
    noise: float | None
    """Beside the gains on a pilot: 1 / (τ power)."""
    spatial: Spatial | None
    """Under correlation its matrices hold, and `amplitude` and `error` only give their scale."""
    fading: SecondOrder | None = None
    estimator: Array | None = None
    """(user, station, N, N): the G of ĥ = G y. None for MMSE estimates, and perfect knowledge."""

    def error_by_station(self) -> Vector | None:
        """(station, user, component): packed matrices, or the one variance."""
        if self.spatial:
            return self.spatial.error
        return None if self.error is None else np.ascontiguousarray(self.error.T)[:, :, None]


@exact_kernel
def _others(gains: Vector, pilot: Indices, noise: float) -> Vector:
    """Ψ less the user's own gain, as the sums before it and after it: nothing is subtracted."""
    K, L = gains.shape
    others = np.full((K, L), noise)
    for first, end, step in ((0, K, 1), (K - 1, -1, -1)):
        so_far = np.zeros((maximum(pilot) + 1, L))
        for k in range(first, end, step):
            for j in range(L):
                others[k, j] += so_far[pilot[k], j]
                so_far[pilot[k], j] += gains[k, j]
    return others


@exact_kernel
def _mmse(gains: Vector, pilot: Indices, noise: float, watts: Vector) -> tuple[Vector, Vector]:
    """The amplitudes and errors. The second take the place of `_others`."""
    error, amplitude = _others(gains, pilot, noise), np.empty(gains.shape)
    for k in range(len(gains)):
        root, own, others, known = np.sqrt(watts[k]), gains[k], error[k], amplitude[k]
        for j in range(len(own)):
            received = others[j] + own[j]
            known[j] = own[j] * root / np.sqrt(received)
            others[j] = own[j] * watts[k] * (others[j] / received)
    return amplitude, error


def channel_statistics_of(
    gains: Vector, pilots: Pilots | None, pilot: Indices, fading: SecondOrder, watts: Vector
) -> ChannelStatistics:
    number = np.unique(pilot, return_inverse=True)[1]
    noise = None if pilots is None else 1 / (pilots.count * pilots.power_w)
    spatial, estimator, error = None, None, None
    if pilots is None or noise is None:
        amplitude = np.sqrt(gains * watts[:, None])
    elif pilots.estimator == "mmse":
        amplitude, error = _mmse(gains, number, noise, np.array(watts))
    else:
        estimator, A, C = _linear(pilots.estimator, gains, number, noise, fading, watts)
        amplitude = np.linalg.norm(A, axis=(2, 3)) / np.sqrt(A.shape[-1])
        error = np.trace(C, axis1=2, axis2=3).real / C.shape[-1]
        spatial = Spatial.of_estimates(A, C) if fading.covariance else None
    if fading.covariance and not spatial:
        spatial = spatial_of(fading.covariance, fading.mean, gains, number, noise, watts)
    return ChannelStatistics(pilot, number, amplitude, error, noise, spatial, fading, estimator)


def _linear(
    name: str, gains: Vector, pilot: Indices, noise: float, fading: SecondOrder, watts: Vector
) -> tuple[Array, Array, Array]:
    """G, the amplitude A = √p G Ψ^½, and the error p C."""
    channel = fading.statistics(gains)
    contamination = contamination_of(channel, pilot, noise)
    G, C, _ = estimator_of(name, channel, contamination, fading.exists)
    first_users = np.unique(pilot, return_index=True)[1]
    received = channel.second_moment[first_users] + contamination.second_moment[first_users]
    root = np.ascontiguousarray(received, complex)
    hermitian.to_factors(root.reshape(-1, *root.shape[2:]))
    p = watts[:, None, None, None]
    return G, np.sqrt(p) * (G @ root[pilot]), p * C


def estimate_gains(net: Network, pilots: Pilots | None, pilot: Indices, noise_w: float) -> Vector:
    """(user, station): E|ĥ|² at one antenna, in the unit of the network's gains."""
    if pilots is None:
        return net.gains()
    fading, antennas = (
        fading_of(net),
        Antennas(net.K, net.antennas, correlation_in_use(net, pilots)),
    )
    gains = net.gains()[:, antennas.station_of] / noise_w
    mean = np.sqrt(gains) * fading.mean(antennas) * antennas.exists
    channel = statistics_of(mean, gains[:, :: antennas.n, None, None] * fading.covariance(antennas))
    others = contamination_of(channel, pilot, 1 / (pilots.count * pilots.power_w))
    G, _, knows_means = estimator_of(pilots.estimator, channel, others, antennas.exists)
    received = channel.covariance + others.covariance
    if not knows_means and fading.has_random_phases:
        received = channel.second_moment + others.second_moment
    elif not knows_means:  # fixed means add up as amplitudes
        received = statistics_of((pilot[:, None] == pilot) @ mean, received).second_moment
    power = np.vecdot(G, G @ received).real.reshape(mean.shape) + knows_means * np.abs(mean) ** 2
    return np.asarray(noise_w * np.add.reduceat(power, antennas.firsts, axis=1) / net.antennas)
