"""What the stations know of the channels. Gains here are over the noise power."""

from typing import NamedTuple

import numpy as np

from sere._model.pilots import Pilots
from sere._model.spatial import Spatial, spatial_of
from sere._numerics.jit import exact_kernel, maximum
from sere._propagation.correlation import Correlation
from sere._types import Indices, Vector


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
    prelog: float
    noise: float | None
    """Beside the gains on a pilot: 1 / (τ power)."""
    spatial: Spatial | None
    """Under correlation its matrices hold, and `amplitude` and `error` only give their scale."""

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
    gains: Vector,
    pilots: Pilots | None,
    pilot: Indices,
    correlation: Correlation | None,
    watts: Vector,
) -> Knowledge:
    number = np.unique(pilot, return_inverse=True)[1]
    noise = None if pilots is None else 1 / (pilots.count * pilots.power_w)
    spatial = spatial_of(correlation, gains, number, noise, watts) if correlation else None
    sent = gains * watts[:, None]
    if pilots is None or noise is None:
        return Knowledge(pilot, number, np.sqrt(sent), None, 1.0, None, spatial)
    others = _others(gains, number, noise)
    received, prelog = others + gains, 1 - pilots.count / pilots.block
    amplitude = gains * np.sqrt(watts)[:, None] / np.sqrt(received)
    return Knowledge(pilot, number, amplitude, sent * (others / received), prelog, noise, spatial)
