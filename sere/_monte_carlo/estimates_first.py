"""The random streams of the uncorrelated downlink, where the estimates are drawn first.

ĥ_k = a_k w_t and h_k = ĥ_k + √c_k z_k, with a and c as in `ChannelStatistics`.
It makes the errors of co-pilot users independent, which they are not, but no rate depends on
the joint law of two users' channels.
"""

import numpy as np

from sere._model.support import OWN_PRECODERS, THE_BOOKS_MODEL, UNIT_BEAMS
from sere._model.system import SystemModel
from sere._numerics.arrays import ratio
from sere._propagation.fading import Draws
from sere._types import Array

_SUPPORT = THE_BOOKS_MODEL.also(OWN_PRECODERS).also(UNIT_BEAMS)


def applies(system: SystemModel) -> bool:
    is_uncorrelated_downlink = not system.model.is_uplink and not system.statistics.spatial
    has_pilots = system.model.pilots is not None
    return is_uncorrelated_downlink and has_pilots and _SUPPORT.covers(system.features)


def draw(system: SystemModel, draws: Draws) -> tuple[Array, Array]:
    """The estimates and the channels."""
    statistics, stations = system.statistics, draws.antennas.station_of
    assert statistics.error is not None
    w = draws.pilot_normals(statistics.number.max() + 1)[:, statistics.number]
    estimates = statistics.amplitude[:, stations] * w
    return estimates, estimates + np.sqrt(statistics.error)[:, stations] * draws.normals()


def with_their_joint_law(system: SystemModel, estimates: Array, channels: Array) -> Array:
    """Channels that have these estimates, and are independent between users.

    On one pilot the errors have the covariance diag(θ) - a aᵀ. With u = a / √θ its root is
    diag(√θ) (I - u uᵀ / (1 + √(1 - uᵀu))), which leaves a lone user's error as it is.
    """
    statistics, stations = system.statistics, system.all_antennas.station_of
    assert statistics.error is not None
    assert statistics.noise is not None
    z = (channels - estimates) * ratio(1, np.sqrt(statistics.error[:, stations]))
    channels = channels.copy()
    for pilot in np.flatnonzero(np.bincount(statistics.number) > 1):
        users = np.flatnonzero(statistics.number == pilot)
        gains = system.gains[users[:, None], stations]
        received = gains.sum(axis=0) + statistics.noise
        u = np.sqrt(gains / received)
        along = (u * z[:, users]).sum(axis=1) / (1 + np.sqrt(statistics.noise / received))
        channels[:, users] = estimates[:, users] + np.sqrt(gains) * (
            z[:, users] - u * along[:, None]
        )
    return channels
