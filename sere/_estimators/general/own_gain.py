"""The law of each beam's own channel gain, and what it does to the beam's moments.

With the other users projected out, 1 / Φ_ii is its limit times e + Y, for Y = Σ_j t_j |w_j|²: a sum
of exponentials, of which a few near antennas make most. The direction's norm goes as Y / (e + Y)²,
and the beam's gain as Y / (e + Y). docs/correction.md has the derivation.

A *mode* j is a station's equal antennas, or under correlation one of its eigenvectors.
"""

from typing import NamedTuple

import numpy as np

from sere._numerics.jit import dot, kernel, maximum, summed
from sere._types import Array, Indices, Vector

_LOG_STEP = 0.6
_LAPLACE_POINTS = np.exp(np.arange(-11, 12, _LOG_STEP))
_TILTS = np.linspace(-3.5, 7, 15)
_MATCHED_SHARE = 1e-9  # MR is the limit of an infinite regulariser, where Y is far below e


class Growth(NamedTuple):
    """By beam: each mean's ratio to what the limit gives a beam that is alone with these modes."""

    by_mode: Vector
    overall: Vector
    feedback: Vector
    """In the limit, a beam's own part of q is the direct one over this."""


class Law(NamedTuple):
    """Per beam of one transmitter, at nodes that stand for the law of Y."""

    weights: Vector
    """(beam, node), as are the next five."""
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
    """(beam, mode)."""
    variance: Vector
    """Per beam, that of `gain`."""


class OwnGain(NamedTuple):
    law: Law
    t: Vector
    """(beam, station): its modes, as `counts` equal ones."""
    counts: Vector
    diffuse: Vector
    """Per beam, the variance of x_ii that does not come from Y."""
    together: Vector
    """Per beam, how many streams' norms move with its own, itself included."""
    steady_shares: Vector | None = None
    """With line of sight, by (beam, user): the share of x_kb's known variance that is steady."""


@kernel
def add_unknown(diffuse: Vector, streams: Indices, q: Vector, error: Vector) -> None:
    """The variance of each beam's x_ii that comes from its user's estimation error."""
    for s in range(len(streams) if len(error) else 0):
        diffuse[s] += dot(error[streams[s]], q[s])


@kernel
def _integrals(t: Vector, rest: float, counts: Vector, by_mode: Vector) -> float:
    """E[Y / (e + Y)], and into `by_mode` E[t_j |w_j|² / (e + Y)²], from Y's Laplace transform."""
    s = _LAPLACE_POINTS
    transform, factor = np.empty(len(s)), np.empty(len(s))
    for n in range(len(s)):
        transform[n] = _LOG_STEP * np.exp(-rest * s[n])
    for j in range(len(t)):
        for n in range(len(s)):
            factor[n] = 1 / (1 + s[n] * t[j])
        power = int(counts[j])
        while power:  # by squaring; the floor keeps slow denormal numbers away
            if power & 1:
                for n in range(len(s)):
                    transform[n] = max(transform[n] * factor[n], 1e-150)
            power >>= 1
            for n in range(len(s) * (power > 0)):
                factor[n] = max(factor[n] * factor[n], 1e-150)
    share = 0.0
    for j in range(len(t)):
        first = second = 0.0
        for n in range(len(s)):
            term = transform[n] * s[n] * t[j] / (1 + s[n] * t[j])
            first, second = first + term, second + term * s[n]
        share, by_mode[j] = share + counts[j] * first, second
    return share


@kernel
def _nodes(t: Vector, counts: Vector, tilt: Vector, Y: Vector, weights: Vector) -> None:
    """The saddle-point density, which is exact where the t_j are equal."""
    largest, effective, total = maximum(t), 0.0, 0.0
    for j in range(len(t)):
        effective += counts[j] * (t[j] / largest) ** 2
    for n in range(len(_TILTS)):
        growth = np.exp(_TILTS[n] / np.sqrt(effective))
        tilt[n] = (growth - 1) / largest
        mean = spread = log_transform = 0.0
        for j in range(len(t)):
            tilted = t[j] / (1 + tilt[n] * t[j])
            mean, spread = mean + counts[j] * tilted, spread + counts[j] * (tilted / largest) ** 2
        product = 1.0
        for j in range(len(t)):  # one logarithm serves several modes of one count
            product *= 1 + tilt[n] * t[j]
            if j % 32 == 31 or j + 1 == len(t) or counts[j + 1] != counts[j]:
                log_transform, product = log_transform + counts[j] * np.log(product), 1.0
        Y[n], weights[n] = mean, np.exp(tilt[n] * mean - log_transform) * np.sqrt(spread) * growth
        total += weights[n]
    for n in range(len(_TILTS)):
        weights[n] /= total


@kernel
def _integrals_in_sight(t: Vector, rest: float, shares: Vector, by_mode: Vector) -> float:
    """As `_integrals`, with the transform and the (station, mode) shares of `line_of_sight`."""
    s, (L, N) = _LAPLACE_POINTS, shares.shape
    transform, exponent, factor = np.ones(len(s)), np.zeros(len(s)), np.empty(len(s))
    q = np.empty((L, len(s)))
    for place in range(L):
        row, left = q[place], 1 - summed(shares[place])
        for n in range(len(s)):
            row[n], factor[n] = left, 1.0
        for j in range(N):
            for n in range(len(s)):
                shrunk = 1 / (1 + s[n] * t[place * N + j])
                row[n], factor[n] = (
                    row[n] + shares[place, j] * shrunk,
                    max(factor[n] * shrunk, 1e-150),
                )
        for n in range(len(s)):
            exponent[n] += 1 - 1 / row[n]
            transform[n] = max(transform[n] * factor[n] / row[n], 1e-150)
    for n in range(len(s)):
        transform[n] *= _LOG_STEP * np.exp(max(exponent[n] - rest * s[n], -300.0))
    share = 0.0
    for j in range(L * N):
        first, second, row, own = 0.0, 0.0, q[j // N], shares[j // N, j % N]
        for n in range(len(s)):
            shrunk = 1 / (1 + s[n] * t[j])
            term = transform[n] * s[n] * t[j] * shrunk
            term *= 1 + own * shrunk * (1 - row[n]) / row[n] ** 2
            first, second = first + term, second + term * s[n]
        share, by_mode[j] = share + first, second
    return share


@kernel
def _nodes_in_sight(t: Vector, shares: Vector, tilt: Vector, Y: Vector, weights: Vector) -> None:
    """As `_nodes`. A line of sight fades less than its t_j say, so the tilts reach further."""
    (L, N), unit, variance, largest = shares.shape, maximum(t), 0.0, 1e-9
    for place in range(L):
        squares = steady = steady_squares = strongest = 0.0
        for j in range(N):
            one = t[place * N + j] / unit
            squares, strongest = squares + one * one, max(strongest, one)
            steady += shares[place, j] * one
            steady_squares += shares[place, j] * one * one
        variance += squares - steady**2
        scattered = np.sqrt(max(squares - 2 * steady_squares + steady**2, 0.0))
        largest = max(largest, min(strongest, 2 * scattered))  # no pole of the transform is nearer
    for n in range(len(_TILTS)):
        growth = np.exp(_TILTS[n] * largest / np.sqrt(max(variance, largest**2)))
        s, mean, spread, exponent, product = (growth - 1) / largest, 0.0, 0.0, 0.0, 1.0
        for place in range(L):
            q, slope, curve = 1.0, 0.0, 0.0  # q, -q' and q''
            for j in range(N):
                one = t[place * N + j] / unit
                shrunk, own = 1 / (1 + s * one), shares[place, j]
                tilted, product = one * shrunk, product * (1 + s * one)
                mean, spread = mean + tilted, spread + tilted * tilted
                q, slope = q - own * s * tilted, slope + own * tilted * shrunk
                curve += 2 * own * tilted * tilted * shrunk
                if abs(product) > 1e100:
                    exponent, product = exponent - np.log(abs(product)), 1.0
            mean += slope * (1 - q) / q**2
            spread += curve * (1 - q) / q**2 + slope**2 * (q - 2) / q**3
            exponent, product = exponent + 1 - 1 / q, product * q
        density = np.exp(min(s * mean + exponent - np.log(abs(product)), 0.0))
        tilt[n], Y[n], weights[n] = s / unit, mean * unit, density * np.sqrt(abs(spread)) * growth
    total = summed(weights)
    for n in range(len(_TILTS)):
        weights[n] /= total


@kernel
def law_of(
    b: Vector,
    counts: Vector,
    phi: Vector,
    offset: float,
    matched: bool,
    streams: Indices,
    u: Array,
    in_sight: Vector | None,
) -> tuple[Law, Growth]:
    """From each mode's share b of 1 / Φ_ii. The beams' own means in `u` are corrected.

    `in_sight` has the shares of `line_of_sight`, and is None under Rayleigh fading.
    """
    (S, J), nodes = b.shape, np.empty((6, len(b), len(_TILTS)))
    law = Law(
        nodes[0], nodes[1], nodes[2], nodes[3], nodes[4], nodes[5], np.empty((S, J)), np.zeros(S)
    )
    growth, Y = Growth(np.empty((S, J)), np.ones(S), np.ones(S)), np.empty(len(_TILTS))
    for s in range(S):
        inverted = 0.0
        for j in range(J):
            inverted += counts[j] * b[s, j]
        has_gain, mean = inverted > 1e-100, u[streams[s], s].real
        if matched or not has_gain:
            for j in range(J):
                b[s, j] = _MATCHED_SHARE * (b[s, j] / inverted if has_gain else 1 / summed(counts))
            inverted = _MATCHED_SHARE
        rest = offset * max(1 - inverted, 1e-12)
        for j in range(J):
            law.t[s, j] = b[s, j] / max(1 - b[s, j], 1e-6)
        slope, share, norm = mean / inverted, inverted, inverted
        if not matched:
            slope = has_gain * min(phi[s] / rest, 1.0) if rest > 0 else 0.0
            if in_sight is None:
                share = _integrals(law.t[s], rest, counts, growth.by_mode[s])
            else:
                share = _integrals_in_sight(law.t[s], rest, in_sight[s], growth.by_mode[s])
            norm = _to_growth(b[s], counts, s, growth)
            u[streams[s], s] = mean = mean + slope * (share - inverted)
        if in_sight is None:
            _nodes(law.t[s], counts, law.tilt[s], Y, law.weights[s])
        else:
            _nodes_in_sight(law.t[s], in_sight[s], law.tilt[s], Y, law.weights[s])
        centre = norms = leaks = variance = 0.0
        for n in range(len(Y)):
            law.inversion[s, n] = 1 / (rest + Y[n]) ** 2
            law.gain[s, n] = mean + slope * (Y[n] / (rest + Y[n]) - share)
            law.norm[s, n] = Y[n] * law.inversion[s, n] / norm
            # Under MR a norm's Y is each link's own fading, and must not count twice.
            law.leak[s, n] = law.norm[s, n] / Y[n] ** (rest / (rest + inverted))
            centre += law.weights[s, n] * law.gain[s, n]
            norms += law.weights[s, n] * law.norm[s, n]
            leaks += law.weights[s, n] * law.leak[s, n]
        for n in range(len(Y)):
            law.leak[s, n] *= norms / leaks
            variance += law.weights[s, n] * (law.gain[s, n] - centre) ** 2
        law.variance[s] = variance
    return law, growth


@kernel
def _to_growth(b: Vector, counts: Vector, s: int, growth: Growth) -> float:
    """Beam s's `by_mode` holds its means, and becomes their ratios. Returns their sum."""
    squares = total = in_limit = 0.0
    for j in range(len(b)):
        squares += counts[j] * b[j] ** 2
    growth.feedback[s] = max(1 - squares, 1e-6)
    for j in range(len(b)):
        alone = b[j] * max(1 - b[j], 1e-6) / growth.feedback[s]
        total, in_limit = total + counts[j] * growth.by_mode[s, j], in_limit + counts[j] * alone
        growth.by_mode[s, j] = growth.by_mode[s, j] / alone if alone > 0 else 1.0
    growth.overall[s] = total / in_limit
    return total
