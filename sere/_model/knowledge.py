"""What the stations know of the channels. Gains here are over the noise power."""

from typing import NamedTuple

import numpy as np

from sere._model.channel_estimation import Statistics, contamination_of, estimator_of, statistics_of
from sere._model.pilots import Pilots
from sere._model.spatial import Spatial, spatial_of
from sere._network import Network, fading_of
from sere._numerics import hermitian
from sere._numerics.jit import exact_kernel, maximum
from sere._propagation.correlation import Correlation, Tabulated
from sere._propagation.fading import Antennas, Rayleigh
from sere._types import Array, Indices, Vector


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


class Knowledge(NamedTuple):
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


def knowledge_of(
    gains: Vector, pilots: Pilots | None, pilot: Indices, fading: SecondOrder, watts: Vector
) -> Knowledge:
    number = np.unique(pilot, return_inverse=True)[1]
    noise = None if pilots is None else 1 / (pilots.count * pilots.power_w)
    sent, spatial, estimator, error = gains * watts[:, None], None, None, None
    if pilots is None or noise is None:
        amplitude = np.sqrt(sent)
    elif pilots.estimator == "mmse":
        others = _others(gains, number, noise)
        received = others + gains
        amplitude = gains * np.sqrt(watts)[:, None] / np.sqrt(received)
        error = sent * (others / received)
    else:
        estimator, A, C = _linear(pilots.estimator, gains, number, noise, fading, watts)
        amplitude = np.linalg.norm(A, axis=(2, 3)) / np.sqrt(A.shape[-1])
        error = np.trace(C, axis1=2, axis2=3).real / C.shape[-1]
        spatial = Spatial.of_estimates(A, C) if fading.covariance else None
    if fading.covariance and not spatial:
        spatial = spatial_of(fading.covariance, fading.mean, gains, number, noise, watts)
    return Knowledge(pilot, number, amplitude, error, noise, spatial, fading, estimator)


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
