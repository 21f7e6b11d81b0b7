"""The law of each stream's own channel gain, and what it does to the stream's moments.

With the other users projected out, 1 / Φ_ii is its limit times e + Y, for Y = Σ_j t_j |w_j|²: a sum
of exponentials, of which a few near antennas make most. The direction's norm goes as Y / (e + Y)²,
and the stream's gain as Y / (e + Y). docs/correction.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from sere._estimators.general.limit import Limit
from sere._numerics.arrays import ratio
from sere._types import Vector

_LOG_STEP = 0.6
_LAPLACE_POINTS = np.exp(np.arange(-11, 12, _LOG_STEP))
_TILTS = np.linspace(-3.5, 7, 15)
_MATCHED_SHARE = 1e-9  # MR is the limit of an endless regulariser, where Y is nothing beside e
_VALUES_AT_ONCE = 2**20


class OwnGain(NamedTuple):
    """Per stream of one transmitter, at nodes that stand for the law of Y."""

    weights: Vector
    """(stream, node), as are the next five."""
    gain: Vector
    """The known part of x_ii."""
    norm: Vector
    """‖v_i‖² over its mean."""
    leak: Vector
    """Likewise for what others hear of it, besides the fading of each link."""
    inversion: Vector
    """1 / (e + Y)², as which its user hears the streams that suppress it."""
    tilt: Vector
    """λ, given which |w_j|² has the mean 1 / (1 + λ t_j)."""
    t: Vector
    """(stream, station)."""
    diffuse: Vector
    """Per stream, the variance of x_ii that does not come from Y."""
    together: Vector
    """Per stream, how many streams' norms move with its own, itself included."""

    @property
    def variance(self) -> Vector:
        """Of x_ii."""
        deviation = self.gain - np.vecdot(self.weights, self.gain)[:, None]
        return np.asarray(np.vecdot(self.weights, deviation**2) + self.diffuse)


def _integrals(t: Vector, rest: Vector, antennas: Vector) -> tuple[Vector, Vector]:
    """E[Y / (e + Y)], and per station E[t_j |w_j|² / (e + Y)²], from Y's Laplace transform."""
    s = _LAPLACE_POINTS
    share, per_station = np.empty(len(t)), np.empty(t.shape)
    step = max(1, _VALUES_AT_ONCE // (len(s) * t.shape[1]))
    for rows in (slice(first, first + step) for first in range(0, len(t), step)):
        scaled = s[:, None] * t[rows, None, :]
        transform = _LOG_STEP * np.exp(-rest[rows, None] * s - np.log1p(scaled) @ antennas)
        scaled /= 1 + scaled
        share[rows] = np.vecdot(transform, scaled @ antennas)
        per_station[rows] = ((transform * s)[:, None, :] @ scaled)[:, 0]
    return share, per_station


def _nodes(t: Vector, antennas: Vector) -> tuple[Vector, Vector, Vector]:
    """λ, Y and weights. The saddle-point density, which is exact where the t_j are equal."""
    largest = t.max(axis=1, keepdims=True)
    growth = np.exp(_TILTS / np.sqrt((t / largest) ** 2 @ antennas)[:, None])
    tilt = (growth - 1) / largest
    total, spread, log_transform = np.empty((3, *tilt.shape))
    for node in range(len(_TILTS)):
        scaled = tilt[:, node, None] * t
        tilted = t / (1 + scaled)
        total[:, node], spread[:, node] = tilted @ antennas, (tilted / largest) ** 2 @ antennas
        log_transform[:, node] = np.log1p(scaled) @ antennas
    weights = np.exp(tilt * total - log_transform) * np.sqrt(spread) * growth
    return tilt, total, weights / weights.sum(axis=1, keepdims=True)


def correct(limit: Limit, antennas: Vector) -> tuple[Limit, OwnGain]:
    """The limit with each stream's norm, gain and leakage averaged over its own Y."""
    streams, offset = limit.transmitter.streams, limit.transmitter.offset
    each, matched = np.arange(len(streams)), not len(limit.transmitter.users)
    b = limit.p * limit.V**2 / limit.phi[:, None]
    heard = b @ antennas > 1e-100
    b[~heard] = _MATCHED_SHARE / antennas.sum()
    if matched:
        b *= _MATCHED_SHARE / (b @ antennas)[:, None]
    inverted, mean = b @ antennas, limit.u[streams, each]
    rest, t = offset * np.maximum(1 - inverted, 1e-12), b / np.maximum(1 - b, 1e-6)
    if matched:  # its moments are exact already
        slope, share, per_station = mean / inverted, inverted, b
        diffuse, together = np.zeros(len(streams)), np.ones(len(streams))
    else:
        slope = np.where(heard, np.minimum(ratio(limit.phi, rest), 1), 0.0)
        share, per_station = _integrals(t, rest, antennas)
        mean = mean + slope * (share - inverted)
        limit, diffuse, together = _reweighted(limit, b, per_station, mean, antennas)
    if limit.error is not None:
        diffuse = diffuse + np.vecdot(limit.error[streams], limit.q)

    tilt, Y, weights = _nodes(t, antennas)
    inversion = (rest[:, None] + Y) ** -2
    gain = mean[:, None] + slope[:, None] * (Y / (rest[:, None] + Y) - share[:, None])
    norm = Y * inversion / (per_station @ antennas)[:, None]
    # Under MR a norm's Y is each link's own fading, and must not count twice; under ZF it is not.
    leak = norm / Y ** (rest / (rest + inverted))[:, None]
    leak *= (np.vecdot(weights, norm) / np.vecdot(weights, leak))[:, None]
    return limit, OwnGain(weights, gain, norm, leak, inversion, tilt, t, diffuse, together)


def _reweighted(
    limit: Limit, b: Vector, per_station: Vector, mean: Vector, antennas: Vector
) -> tuple[Limit, Vector, Vector]:
    """Each mean grows by its ratio to what the limit gives a stream that is alone with this b."""
    streams, q = limit.transmitter.streams, limit.q
    feedback = np.maximum(1 - b**2 @ antennas, 1e-6)[:, None]
    in_limit = b * np.maximum(1 - b, 1e-6) / feedback
    growth, overall = (
        ratio(per_station, in_limit, 1.0),
        per_station @ antennas / (in_limit @ antennas),
    )
    direct = antennas * (limit.p * limit.V) ** 2
    own = np.minimum(direct / feedback, q)  # the rest is what suppressing others adds
    diffuse = np.vecdot(limit.y_squared[streams], np.maximum(q - direct, 0)) * overall

    limit.u[streams, np.arange(len(streams))] = mean
    limit.y_squared[streams] *= growth
    q = own * growth + (q - own) * overall[:, None]
    of_streams = np.minimum(ratio((limit.V * limit.H).sum(axis=0) * limit.p, 1 - limit.p), 1)
    added = np.maximum(ratio(q.sum(axis=1), direct.sum(axis=1)) - 1, 0)
    return limit._replace(q=q), diffuse, 1 + added * ratio(q @ of_streams, q.sum(axis=1))
