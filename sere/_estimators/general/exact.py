"""The exact moments of one station's beams, under uncorrelated fading.

There Z = ζI, and the estimates on pilot t are a_k w_t. With s_t = Σ_{k in U on t} a_k² / ζ, user
k's beam is a_k y_t / ζ, for y_t = (I + Σ_o s_o w_o w_oᴴ)⁻¹ w_t. All follows from the law of an
MMSE combiner's output z = w_tᴴ (I + Σ_{o≠t} s_o w_o w_oᴴ)⁻¹ w_t. Let X be a Poisson(z) count plus,
for each other pilot o, a Bernoulli variable of chance 1 - d_o, with d_o = 1 / (1 + s_o z), and X_o
the same without o. Then y_tᴴ w_t = z d_t, and in dz:

    ‖y_t‖² sums to P(X = N - 1) z d_t²          |y_tᴴ w_o|² sums to P(X_o = N - 1) z d_t² d_o²
    z has the density P(X = N - 1) + Σ_o s_o d_o² P(X_o = N - 1)
"""

from typing import NamedTuple

import numpy as np

from sere._estimators.general.laws import BeamLaws, to_strata
from sere._model.beams import BeamMoments, Beams
from sere._model.support import THE_BOOKS_MODEL
from sere._model.system import SystemModel
from sere._numerics.arrays import Ragged
from sere._numerics.jit import kernel, maximum, summed
from sere._types import Indices, Vector

MOST_ANTENNAS = 256  # e^-z would soon underflow; the correction is all but exact there

_LEFT_OUT, _STEP = 1e-8, 0.4  # the chance below the first node, and the step in ln z for N ≤ 4
_NO_REGULARIZER = 1e-12  # of the weakest estimate: zero-forcing is the limit


class _Stations(NamedTuple):
    """As in `Transmitters`."""

    beams: Ragged
    suppressed: Ragged
    station: Indices
    z: Vector
    offsets: Vector
    antennas: Indices
    pilot: Indices
    known: Vector
    """(station, user): a², as `error` has c."""
    error: Vector


def applies(system: SystemModel) -> bool:
    fits = system.has_local_beams and system.antennas.max() <= MOST_ANTENNAS
    return bool(fits) and not system.statistics.spatial and THE_BOOKS_MODEL.covers(system.features)


def moments_of(system: SystemModel, laws: BeamLaws) -> BeamMoments:
    """`laws` are filled too, unless they are empty."""
    transmitters = system.transmitters
    statistics = system.statistics
    moments = BeamMoments.zeros(system.beams)
    known = np.ascontiguousarray(statistics.amplitude.T**2)
    stations = _Stations(
        transmitters.beams,
        transmitters.suppressed,
        transmitters.stations.values,
        transmitters.Z.ravel(),
        transmitters.offsets,
        system.net.antennas.copy(),
        statistics.pilot,
        known,
        np.zeros(known.shape)
        if statistics.error is None
        else np.ascontiguousarray(statistics.error.T),
    )
    _fill(stations, system.beams, moments, laws)
    return moments


@kernel
def _fill(of: _Stations, beams: Beams, into: BeamMoments, laws: BeamLaws) -> None:
    K, pilots = len(of.pilot), maximum(of.pilot) + 1
    s, place_of = np.empty(pilots), np.empty(pilots, np.int64)
    for t in range(len(of.station)):
        j, own = of.station[t], of.beams.values[of.beams.starts[t] : of.beams.starts[t + 1]]
        users, known = (
            of.suppressed.values[of.suppressed.starts[t] : of.suppressed.starts[t + 1]],
            of.known[j],
        )
        zeta, count = of.z[t], 0
        for k in users[: len(users) * (of.offsets[t] == 0)]:
            zeta = min(zeta, _NO_REGULARIZER * known[k])
        for o in range(pilots):
            place_of[o], s[o] = -1, 0.0
        wanted = 0
        for i in range(len(own) + len(users)):  # the beams' pilots come first
            k = beams.stream[own[i]] if i < len(own) else users[i - len(own)]
            if place_of[of.pilot[k]] < 0:
                place_of[of.pilot[k]] = count
                count += 1
            if i < len(own):
                wanted = count
            else:
                s[place_of[of.pilot[k]]] += known[k] / zeta
        z, step = _grid(s[:count], of.antennas[j])
        at = _at_nodes(z, step, s[:count], wanted, of.antennas[j])
        for b in own:
            k = beams.stream[b]
            p, scale = place_of[of.pilot[k]], known[k] / zeta**2
            into.energy[b] = energy = scale * at.leakage[p, count]
            for i in range(K):
                leakage = at.leakage[
                    p, place_of[of.pilot[i]] if place_of[of.pilot[i]] >= 0 else count
                ]
                into.variance[b, i] = scale * known[i] * leakage + of.error[j, i] * energy
            for place in range(beams.copilots.shape[1]):
                mate = beams.copilots[k, place]
                if mate >= 0:
                    into.mean[b, place] = np.sqrt(scale * known[mate]) * at.mean[p]
            if len(laws.gain):
                for i in range(K):
                    laws.unknown[b, i] = of.error[j, i] * energy
                to_strata(at.chance[p], at.gain[p], laws.gain[b])
                to_strata(at.chance[p], at.norm[p], laws.norm[b])
                to_strata(at.chance[p], at.leak[p], laws.suppressed[b])


@kernel
def _grid(s: Vector, N: int) -> tuple[Vector, float]:
    step = _STEP * min(1.0, 2 / np.sqrt(N))
    low = np.log(_LEFT_OUT) / N - np.log1p(summed(s))
    z = np.empty(int((np.log(N + 7 * np.sqrt(N) + 18) - low) / step) + 1)
    z[0], growth = np.exp(low), np.exp(step)
    for n in range(1, len(z)):
        z[n] = z[n - 1] * growth
    return z, step


class _Nodes(NamedTuple):
    """By wanted pilot t."""

    mean: Vector
    """E y_tᴴ w_t."""
    leakage: Vector
    """(t, o): Var y_tᴴ w_o, and in the last column E‖y_t‖²."""
    chance: Vector
    """(t, node), as are the rest, which are each times this chance."""
    gain: Vector
    norm: Vector
    leak: Vector
    """Σ_o s_o |y_tᴴ w_o|²; where that is 0, `norm`."""


@kernel
def _convolve(law: Vector, d: Vector, out: Vector) -> None:
    """The (count, node) law after adding a Bernoulli variable that is 0 with the chance d."""
    for count in range(len(law) - 1, 0, -1):
        for n in range(len(d)):
            out[count, n] = law[count, n] * d[n] + law[count - 1, n] * (1 - d[n])
    for n in range(len(d)):
        out[0, n] = law[0, n] * d[n]


@kernel
def _last(one: Vector, other: Vector, out: Vector) -> None:
    """The chance that two independent counts add up to N - 1."""
    for n in range(len(out)):
        out[n] = 0.0
    for count in range(len(one)):
        for n in range(len(out)):
            out[n] += one[count, n] * other[len(one) - 1 - count, n]


@kernel
def _at_nodes(z: Vector, step: float, s: Vector, wanted: int, N: int) -> _Nodes:
    """Products from both ends leave out any one or two pilots, with no division."""
    count, nodes = len(s), len(z)
    d, after = np.empty((count, nodes)), np.zeros((count + 1, N, nodes))
    before, between, chance = np.zeros((N, nodes)), np.empty((N, nodes)), np.empty(nodes)
    for n in range(nodes):  # with the weight z dz of the trapezoid rule in ln z
        before[0, n], after[count, 0, n] = 1.0, step * z[n] * np.exp(-z[n])
    for events in range(1, N):
        for n in range(nodes):
            after[count, events, n] = after[count, events - 1, n] * z[n] / events
    for o in range(count - 1, -1, -1):
        for n in range(nodes):
            d[o, n] = 1 / (1 + s[o] * z[n])
        _convolve(after[o + 1], d[o], after[o])
    parts = np.zeros((4, wanted, nodes))
    at = _Nodes(
        np.zeros(wanted), np.zeros((wanted, count + 1)), parts[0], parts[1], parts[2], parts[3]
    )
    for t in range(wanted):
        for o in range(t + 1, count):
            _last(before if o == t + 1 else between, after[o + 1], chance)
            _convolve(before if o == t + 1 else between, d[o], between)
            leakage = 0.0
            for n in range(nodes):
                leakage += chance[n] * z[n] * (d[t, n] * d[o, n]) ** 2
                at.leak[t, n] += chance[n] * s[o] * d[o, n] ** 2
            at.leakage[t, o] = leakage
            if o < wanted:
                at.leakage[o, t] = leakage
                for n in range(nodes):
                    at.leak[o, n] += chance[n] * s[t] * d[t, n] ** 2
        _last(before, after[t + 1], chance)
        _convolve(before, d[t], before)
        mean = norm = variance = leaks = 0.0
        for n in range(nodes):
            at.chance[t, n] = chance[n] + at.leak[t, n]
            at.gain[t, n] = at.chance[t, n] * z[n] * d[t, n]
            at.norm[t, n] = chance[n] * z[n] * d[t, n] ** 2
            at.leak[t, n] *= z[n] * d[t, n] ** 2
            mean, norm, leaks = mean + at.gain[t, n], norm + at.norm[t, n], leaks + at.leak[t, n]
        centre = mean / summed(at.chance[t])
        for n in range(nodes):
            variance += at.chance[t, n] * (z[n] * d[t, n] - centre) ** 2
            if leaks == 0:
                at.leak[t, n] = at.norm[t, n]
        at.mean[t], at.leakage[t, t], at.leakage[t, count] = centre, variance, norm
    return at
