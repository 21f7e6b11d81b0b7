"""Mean rates of receivers that know their channel, in the uplink and under local processing.

A user's beams fade independently, each along the one dimension of its own gain. A fixed lattice
rule integrates over those dimensions. At each of its points the strongest interferers are Rician,
and their fading is averaged in closed form. See docs/correction.md.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from sere._estimators.general.laws import STRATA, BeamLaws
from sere._model.beams import BeamMoments
from sere._model.system import PowerControl, SystemModel
from sere._numerics.jit import kernel
from sere._types import Array, Indices, Vector

_DIMENSIONS = 96  # weaker terms count as their means
_STRONGEST = 12  # interferers; the others do not fade
_LOG_STEP = 0.9
_SPREADS = np.linspace(0.01, 1, 100)


class _Powers(NamedTuple):
    """By point of the lattice, over the noise. The last two are by (interferer, point)."""

    signal: Vector
    signal_diffuse: Vector
    steady: Vector
    """The noise, and interference that does not fade."""
    coherent: Vector
    diffuse: Vector


def rates(system: SystemModel, of: BeamMoments, laws: BeamLaws, control: PowerControl) -> Vector:
    links, nats = _Links(system, of, laws, control), np.zeros(system.streams.size)
    powers_of = links.uplink if system.model.is_uplink else links.downlink
    for k in np.flatnonzero(control.moments.own * control.scales).tolist():
        nats[k] = _mean_log(powers_of(k))
    return nats * (system.prelog / np.log(2))


class _Links:
    def __init__(
        self, system: SystemModel, of: BeamMoments, laws: BeamLaws, control: PowerControl
    ) -> None:
        self._system = system
        self._beams = system.beams
        self._laws = laws
        self._scales = control.scales
        self._of, self._squares = of, np.abs(control.weights) ** 2
        self._mean = of.mean * control.weights[:, None]
        self._noise = system.beams.per_beam(of.energy) * self._squares
        self._spread = laws.gain.var(axis=1, dtype=float)
        all_of, self._is_suppressed = system.transmitters, np.zeros(of.variance.shape, bool)
        for t in range(len(all_of.offsets)):
            self._is_suppressed[all_of.beams.row(t)[:, None], all_of.suppressed.row(t)] = True

    @cached_property
    def _diversity(self) -> Vector:
        return self._system.statistics.diversity()

    def _at_points(self, own: slice, dimensions: slice) -> tuple[Vector, ...]:
        """(beam, point): each of a user's beams' `gain`, `norm` and `suppressed`."""
        strength = np.abs(self._mean[own, 0])
        laws = self._laws.gain, self._laws.norm, self._laws.suppressed
        return tuple(_along_the_lattice(one[own], strength, dimensions) for one in laws)

    def _known_variance(self, own: slice, copilots: Indices) -> Vector:
        """(beam, user), weighted, and without what the beam's own gain explains."""
        known = (self._of.variance[own] - self._laws.unknown[own]) * self._squares[own, None]
        known[:, copilots] -= (
            np.abs(self._mean[own, : len(copilots)]) ** 2 * self._spread[own, None]
        )
        return np.maximum(known, 0)

    def uplink(self, k: int) -> _Powers:
        own = self._beams.of_stream(k)
        copilots = self._beams.copilots[k]
        scales = self._scales
        interference_fades = self._laws.interference_relative_variance[own].any()
        gain, norm, suppressed = self._at_points(own, slice(0, None, 1 + interference_fades))
        if interference_fades:
            strata = _gamma_strata(
                1 / np.maximum(self._laws.interference_relative_variance[own], 1e-9)
            )
            factor = _along_the_lattice(strata, np.abs(self._mean[own, 0]), slice(1, None, 2))
            norm, suppressed = norm * factor, suppressed * factor
        known = self._known_variance(own, copilots := copilots[copilots >= 0]) * scales
        unknown = self._laws.unknown[own] * self._squares[own, None] * scales
        held, steady = known * self._is_suppressed[own], self._noise[own] @ norm
        if len(self._laws.steady_shares):  # the product of two lines of sight does not fade either
            held = np.maximum(held, known * self._laws.steady_shares[own])
        diffuse = (known - held).T @ norm
        if self._system.model.bound == "estimated":
            steady += unknown.sum(axis=1) @ norm
        else:
            diffuse += unknown.T @ norm
        # Given its gain, what one beam hears of those it suppresses is fixed; only phases vary.
        coherent = np.sqrt((held**2).T @ suppressed**2)
        diffuse += np.maximum(held.T @ suppressed - coherent, 0)
        coherent[copilots] += (
            np.abs(self._mean[own, : len(copilots)].T @ gain) ** 2 * scales[copilots, None]
        )
        return _strongest(k, steady, coherent, diffuse)

    def downlink(self, k: int) -> _Powers:
        """Local, so that beams and links are one."""
        beams, own, K = self._beams, self._beams.of_stream(k), len(self._scales)
        gain, norm, suppressed = self._at_points(own, slice(0, None, 2))
        stations, links = beams.link_station[own], (beams.stream, beams.link_station)
        unknown, level = self._laws.unknown[:, k] * self._squares, np.zeros((2, K, beams.stations))
        level[0][links], level[1][links] = self._of.variance[:, k] * self._squares, unknown
        level[:, k] = 0
        known = np.maximum(level[0] - level[1], 0)[:, stations]
        level[0][:, stations] = level[1][:, stations]
        antennas = self._diversity[k]
        strength = level[0].sum(axis=0)
        near = np.argsort(-strength)[: _DIMENSIONS // 2]
        fading = _along_the_lattice(
            _gamma_strata(antennas[near]), strength[near], slice(1, None, 2)
        )
        coherent, copilots = np.zeros((K, STRATA)), beams.copilots[k]
        # At k's stations, its co-pilot users' beams fade as its own do.
        for i in copilots[copilots >= 0].tolist():
            mean, theirs = np.zeros(beams.stations, complex), beams.of_stream(i)
            place = (beams.copilots[i] == k).argmax()
            mean[beams.link_station[theirs]] = self._mean[theirs, place]
            coherent[i] = np.abs(mean.sum() + mean[stations] @ (gain - 1)) ** 2
            known[i] = np.maximum(known[i] - np.abs(mean[stations]) ** 2 * self._spread[own], 0)
        diffuse = known @ suppressed + level[0][:, near] @ (fading - 1)
        diffuse += level[0].sum(axis=1)[:, None]
        if len(self._laws.steady_shares):
            by_beam = (
                self._of.variance[:, k] * self._squares - unknown
            ) * self._laws.steady_shares[:, k]
            steady = np.sqrt(np.bincount(beams.stream, by_beam**2, K))[:, None]
            coherent, diffuse = coherent + np.minimum(steady, diffuse), diffuse - steady
        diffuse[k] = (
            unknown[own] @ norm + self._known_variance(own, copilots[:1])[:, k] @ suppressed
        )
        return _strongest(k, np.ones(STRATA), coherent, np.maximum(diffuse, 0))


def _strongest(k: int, steady: Vector, coherent: Vector, diffuse: Vector) -> _Powers:
    """From all users' parts, of which k's are the signal."""
    others = np.argsort(-diffuse.sum(axis=1))
    strong, weak = np.split(others[others != k], [_STRONGEST])
    steady = steady + coherent[weak].sum(axis=0) + diffuse[weak].sum(axis=0)
    return _Powers(coherent[k], diffuse[k], steady, coherent[strong], diffuse[strong])


def _along_the_lattice(strata: Array, strength: Vector, dimensions: slice) -> Vector:
    """(term, point). The stronger a term, the earlier its dimension, where the rule is best."""
    lattice, out = _lattice()[dimensions], np.ones(strata.shape)
    chosen = np.argsort(-strength)[: len(lattice)]
    out[chosen] = strata[chosen[:, None], lattice[: len(chosen)]]
    return out


@cache
def _lattice() -> Indices:
    """(dimension, point): strata of a rank-1 lattice, built component by component.

    Each dimension is shifted, so that no point is the deepest fade of all at once.
    """
    points = np.arange(STRATA)
    candidates = np.outer(np.arange(1, STRATA // 2 + 1), points) % STRATA
    x = candidates / STRATA
    roughness, so_far, chosen = x * x - x + 1 / 6, np.ones(STRATA), list[int]()
    for dimension in range(_DIMENSIONS):
        error = np.round(roughness @ so_far, 9)  # ties must not go by the last bits
        error[chosen] = np.inf
        chosen.append(int(error.argmin()))
        so_far *= 1 + roughness[chosen[-1]] * 10 / (1 + dimension)
    shifts = STRATA * (np.sqrt(2) * np.arange(_DIMENSIONS) ** 2 % 1)
    return np.asarray((candidates[chosen] + shifts.astype(np.int64)[:, None]) % STRATA)


@cache
def _gamma_table() -> Vector:
    from scipy.special import gammainc, gammaincinv

    shape = _SPREADS[:, None] ** -2
    return np.asarray(
        np.diff(gammainc(shape + 1, gammaincinv(shape, np.linspace(0, 1, STRATA + 1)))) * STRATA
    )


def _gamma_strata(antennas: Vector) -> Vector:
    """The mean power of that many antennas, in each stratum."""
    place = np.interp(antennas**-0.5, _SPREADS, np.arange(len(_SPREADS)))
    row = np.minimum(place.astype(np.int64), len(_SPREADS) - 2)
    below, above = _gamma_table()[row], _gamma_table()[row + 1]
    return np.asarray(below + (place - row)[:, None] * (above - below))


@kernel
def _mean_log(powers: _Powers) -> float:
    """E ln(1 + S / I) = ∫ E e^(-sI) (1 - E e^(-sS)) ds / s, by the trapezoid rule in ln s."""
    total, points = 0.0, len(powers.signal)
    s, end, transform, exponent = np.empty(points), 0.0, np.empty(points), np.empty(points)
    for n in range(points):
        floor = powers.steady[n]
        for i in range(len(powers.diffuse)):
            floor += powers.coherent[i, n] + powers.diffuse[i, n]
        signal = powers.signal[n] + powers.signal_diffuse[n]
        s[n] = 0.01 / max(signal + floor, 1e-290)
        total += s[n] * signal / (np.exp(_LOG_STEP) - 1)  # the nodes before the first
        end = max(end, 12 / (s[n] * max(powers.steady[n], 1e-3 * floor, 1e-290)))
    for _ in range(min(int(np.log(end) / _LOG_STEP) + 1, 200)):
        for n in range(points):
            transform[n], exponent[n] = 1.0, s[n] * powers.steady[n]
        for i in range(len(powers.diffuse)):
            for n in range(points):
                shrunk = 1 / (1 + s[n] * powers.diffuse[i, n])
                transform[n] *= shrunk
                exponent[n] += s[n] * powers.coherent[i, n] * shrunk
        for n in range(points):
            if exponent[n] < 30:
                shrunk = 1 / (1 + s[n] * powers.signal_diffuse[n])
                lost = shrunk * np.exp(-min(s[n] * powers.signal[n] * shrunk, 40.0))
                total += transform[n] * np.exp(-exponent[n]) * (1 - lost)
            s[n] *= np.exp(_LOG_STEP)
    return total * _LOG_STEP / points
