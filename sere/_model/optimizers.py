"""Power control that optimises the hardening SINRs, on moments that stay fixed."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sere._model.beams import Beams, JointMoments
from sere._numerics.arrays import ratio
from sere._numerics.jit import dot, kernel
from sere._types import Array, Indices, Vector

_MOST_PLAIN_STEPS, _BALANCED = 100, 1e-10
_MOST_RESTARTS, _LEAST_SHARE, _WORTHWHILE = 4, 0.1, 1e-3
_MUTED_SINR, _SHARES_OF_A_REVIVAL = 1e-3, (1, 0.1)
_MOST_ROUNDS, _STEPS_A_ROUND, _SETTLED = 40, 60, 1e-5
_SHARPNESS = 8.0  # of the soft minimum; its weights, and not this, make it exact
_MOST_IN_DOUBLE, _SINGLE_RANGE = 2**19, 1e30  # variances; the climb mostly waits for those
_STIFFNESS = 4.0  # of a limit's penalty, beside what its power is worth


def balance(coupling: Vector, noise: Vector, load: Vector) -> Vector:
    """ρ = γ (coupling ρ + noise) with the largest γ at which no group's load ρ exceeds 1."""
    watts = noise / (noise @ load).max()
    for _ in range(_MOST_PLAIN_STEPS):
        needed = coupling @ watts + noise
        sinr, watts = watts / needed, needed / (needed @ load).max()
        if sinr.max() <= sinr.min() * (1 + _BALANCED):
            return watts
    # Groups that hardly hear each other converge slowly, but γ lies between the SINRs so far.
    from scipy.optimize import brentq

    best = watts

    def spare(inverse_sinr: float) -> float:
        nonlocal best
        with suppress(np.linalg.LinAlgError):
            solved = np.linalg.solve(inverse_sinr * np.eye(len(noise)) - coupling, noise)
            if solved.min() > 0:
                highest = (solved @ load).max()
                best = max(
                    best, solved / highest, key=lambda one: (one / (coupling @ one + noise)).min()
                )
                return float(1 / highest - 1)
        return -1.0

    brentq(
        spare,
        0.99 / sinr.max(),
        1.01 / sinr.min(),
        xtol=1e-300,
        rtol=1e-14,
        maxiter=200,
        disp=False,
    )
    return best


class Loads(NamedTuple):
    """Entries of a sparse matrix: the share of a limit that a beam of amplitude 1 takes."""

    beam: Indices
    limit: Indices
    share: Vector

    @classmethod
    def of(cls, dense: Vector) -> "Loads":
        beam, limit = dense.nonzero()
        return cls(beam, limit, dense[beam, limit])

    def of_limits(self, amplitude: Vector) -> Vector:
        return np.asarray(np.bincount(self.limit, self.share * amplitude[self.beam] ** 2), float)

    def of_beams(self, per_limit: Vector, count: int) -> Vector:
        return np.asarray(np.bincount(self.beam, self.share * per_limit[self.limit], count), float)

    def within_limits(self, amplitude: Vector) -> Vector:
        """Each beam turned down as far as its fullest limit needs."""
        fullest = np.ones(len(amplitude))
        np.maximum.at(fullest, self.beam, self.of_limits(amplitude)[self.limit])
        return np.asarray(amplitude / np.sqrt(fullest))


class Sinrs(NamedTuple):
    """As functions of the beams' amplitudes. The arrays are as in `Beams` and `BeamMoments`."""

    stream: Indices
    copilots: Indices
    mean: Array
    variance: Vector
    noise: Vector

    @classmethod
    def linear(cls, signal: Vector, interference: Vector, noise: Vector) -> "Sinrs":
        """Where SINR = signal p / (interference @ p + noise), for p the squared amplitudes."""
        each = np.arange(len(signal))
        mean = np.sqrt(signal).astype(complex).reshape(-1, 1)
        return cls(each, each.reshape(-1, 1), mean, np.ascontiguousarray(interference.T), noise)

    def compact(self) -> "Sinrs":
        """With many variances in single precision, if that holds them. Sums stay in double."""
        if self.variance.size <= _MOST_IN_DOUBLE:
            return self
        least = self.variance.min(where=self.variance > 0, initial=1)
        fits = least > 1 / _SINGLE_RANGE and self.variance.max() < _SINGLE_RANGE
        return self._replace(variance=self.variance.astype(np.float32)) if fits else self

    def received(self, amplitude: Vector) -> tuple[Vector, Vector, Any]:
        """Each user's signal, its interference and noise, and what `slopes` needs again."""
        return _received(self, amplitude)

    def slopes(self, amplitude: Vector, sums: Any, *prices: Vector) -> tuple[Vector, Vector]:
        """A utility's slope by each amplitude, and the curvature that interference gives it.

        `prices` are its derivatives by each user's signal, and less those by its interference.
        """
        return _slopes(self, amplitude, sums, *prices)


class JointSinrs:
    """The same for dependent beams, where each stream's interference is a quadratic form."""

    def __init__(self, beams: Beams, of: JointMoments) -> None:
        self.stream, self.noise = beams.stream, np.ones(len(of.second))
        self._mean = of.mean[np.arange(len(beams.stream)), beams.stream]
        self._forms = [
            (beams.of_stream(i), of.interference(beams, i)) for i in range(len(of.second))
        ]
        self._variance = np.hstack([np.einsum("kbb->kb", form) for _, form in self._forms]).clip(0)

    def received(self, amplitude: Vector) -> tuple[Vector, Vector, Any]:
        means = np.array([amplitude[own] @ self._mean[own] for own, _ in self._forms])
        halves = np.hstack([form @ amplitude[own] for own, form in self._forms])  # (user, beam)
        return np.abs(means) ** 2, self.noise + np.maximum(halves @ amplitude, 0), (means, halves)

    def slopes(self, amplitude: Vector, sums: Any, *prices: Vector) -> tuple[Vector, Vector]:
        (means, halves), (by_signal, by_floor) = sums, prices
        gain = (by_signal * means.conj())[self.stream] * self._mean
        curvature = by_floor @ self._variance + by_signal[self.stream] * np.abs(self._mean) ** 2
        return 2 * (gain.real - by_floor @ halves), 2 * curvature


def _at(sinrs: Sinrs | JointSinrs, amplitude: Vector) -> Vector:
    signal, floor, _ = sinrs.received(amplitude)
    return ratio(signal, floor)


@kernel
def _received(of: Sinrs, amplitude: Vector) -> tuple[Vector, Vector, Vector]:
    """The third has each stream's mean at the users of its pilot, in real and imaginary parts."""
    (K, most), floor = of.copilots.shape, of.noise.copy()
    sums, signal, parts = np.zeros((K, 2 * most)), np.empty(K), of.mean.view(np.float64)
    _add_powers(of.variance, amplitude, floor)
    for b in range(len(amplitude)):
        total, mean, size = sums[of.stream[b]], parts[b], amplitude[b]
        for c in range(2 * most):
            total[c] += size * mean[c]
    for i in range(K):
        signal[i] = sums[i, 0] ** 2 + sums[i, 1] ** 2
        for place in range(1, most):
            power = sums[i, 2 * place] ** 2 + sums[i, 2 * place + 1] ** 2
            floor[of.copilots[i, place]] += power
    return signal, floor, sums


@kernel
def _slopes(
    of: Sinrs, amplitude: Vector, sums: Vector, by_signal: Vector, by_floor: Vector
) -> tuple[Vector, Vector]:
    prices, pulls, parts = np.empty(sums.shape), np.empty(sums.shape), of.mean.view(np.float64)
    for i in range(len(sums)):
        for c in range(sums.shape[1]):
            prices[i, c] = by_signal[i] if c < 2 else by_floor[of.copilots[i, c // 2]]
            pulls[i, c] = sums[i, c] * (prices[i, c] if c < 2 else -prices[i, c])
    slope, curvature = np.empty(len(amplitude)), np.empty(len(amplitude))
    for b, cost in enumerate(_row_sums(of.variance, by_floor)):
        mean = parts[b]
        price, pull, total, coherent = prices[of.stream[b]], pulls[of.stream[b]], 0.0, 0.0
        for c in range(len(mean)):
            total, coherent = total + pull[c] * mean[c], coherent + price[c] * mean[c] ** 2
        slope[b], curvature[b] = 2 * (total - amplitude[b] * cost), 2 * (cost + coherent)
    return slope, curvature


@kernel
def _add_powers(rows: Array, amplitude: Vector, total: Vector) -> None:
    """total += amplitude² @ rows. Four runs through memory at once are read faster than one."""
    quarter = len(rows) // 4
    for b in range(quarter):
        c, d, e = b + quarter, b + 2 * quarter, b + 3 * quarter
        s, t, u, v = amplitude[b] ** 2, amplitude[c] ** 2, amplitude[d] ** 2, amplitude[e] ** 2
        one, two, three, four = rows[b], rows[c], rows[d], rows[e]
        for k in range(len(total)):
            total[k] += s * one[k] + t * two[k] + u * three[k] + v * four[k]
    for b in range(4 * quarter, len(rows)):
        for k in range(len(total)):
            total[k] += amplitude[b] ** 2 * rows[b, k]


@kernel
def _row_sums(rows: Array, weights: Vector) -> Vector:
    """rows @ weights, likewise."""
    quarter, out = len(rows) // 4, np.empty(len(rows))
    for b in range(quarter):
        c, d, e = b + quarter, b + 2 * quarter, b + 3 * quarter
        one, two, three, four = rows[b], rows[c], rows[d], rows[e]
        s = t = u = v = 0.0
        for k in range(len(weights)):
            s, t = s + weights[k] * one[k], t + weights[k] * two[k]
            u, v = u + weights[k] * three[k], v + weights[k] * four[k]
        out[b], out[c], out[d], out[e] = s, t, u, v
    for b in range(4 * quarter, len(rows)):
        out[b] = dot(weights, rows[b])
    return out


Utility = Callable[[Vector], tuple[float, Vector]]
"""From the SINRs: its value, and its derivative by each one's logarithm."""


def highest_sum(
    sinrs: Sinrs | JointSinrs, loads: Loads, starts: list[Vector], restarts: bool = True
) -> Vector:
    """Amplitudes at a local maximum of the sum rate, uphill from the best of `starts`."""

    def utility(sinr: Vector) -> tuple[float, Vector]:
        return float(np.log1p(sinr).mean()), sinr / (1 + sinr) / len(sinr)

    def total(sinr: Vector) -> float:
        return float(np.log1p(sinr).sum())

    def total_at(amplitude: Vector) -> float:
        return total(_at(sinrs, amplitude))

    best = _climb(sinrs, loads, starts, lambda sinr: utility, total)
    if not restarts:
        return best
    # Users who are alike keep equal powers on the way up, though muting some may pay. So climb
    # again from uneven powers, for as long as that helps.
    uneven = np.random.Generator(np.random.PCG64(0))
    for _ in range(_MOST_RESTARTS):
        start = best * uneven.uniform(_LEAST_SHARE, 1, len(sinrs.noise))[sinrs.stream]
        climbed = _climb(sinrs, loads, [start], lambda sinr: utility, total)
        if total_at(climbed) <= total_at(best) * (1 + _WORTHWHILE):
            break
        best = climbed
    # A muted user's slope is 0 or downhill, even where serving it would pay.
    for _ in range(len(sinrs.noise)):
        muted = np.flatnonzero(_at(sinrs, best) < _MUTED_SINR)
        revived = (
            loads.within_limits(np.where(sinrs.stream == k, share * starts[-1], best))
            for k in muted
            for share in _SHARES_OF_A_REVIVAL
        )
        start = max(revived, key=total_at, default=best)
        if total_at(start) <= total_at(best) * (1 + _WORTHWHILE):
            break
        best = _climb(sinrs, loads, [start], lambda sinr: utility, total)
    return best


def highest_least(sinrs: Sinrs | JointSinrs, loads: Loads, starts: list[Vector]) -> Vector:
    """Amplitudes that maximise the least SINR of the users that the first start reaches."""
    live = _at(sinrs, starts[0]) > 0
    logs = np.where(live, -np.log(max(live.sum(), 1)), -np.inf)

    def utility(sinr: Vector) -> tuple[float, Vector]:
        terms = logs - _SHARPNESS * np.log(np.maximum(sinr, 1e-300))
        weights = np.exp(terms - terms.max())
        return float(-(terms.max() + np.log(weights.sum())) / _SHARPNESS), weights / weights.sum()

    def renewed(sinr: Vector | None) -> Utility:
        """The exponential method of multipliers: users left behind weigh more in the next round."""
        if sinr is not None:
            logs[live] = np.log(np.maximum(utility(sinr)[1][live], 1e-9))
        return utility

    if not live.any():
        return starts[0]
    return _climb(sinrs, loads, starts, renewed, lambda sinr: sinr[live].min())


def _climb(
    sinrs: Sinrs | JointSinrs,
    loads: Loads,
    starts: list[Vector],
    utility_after: Callable[[Vector | None], Utility],
    merit: Callable[[Vector], float],
) -> Vector:
    """An augmented Lagrangian by L-BFGS-B. It returns the best point met that keeps the limits."""
    from scipy.optimize import Bounds, minimize

    best = amplitude = max(starts, key=lambda one: merit(_at(sinrs, one)))
    if not len(loads.beam) or not _at(sinrs, best).any():
        return best
    usable = np.bincount(loads.beam, minlength=len(best)) > 0
    prices, utility = np.zeros(loads.limit.max() + 1), utility_after(None)

    def climbing(amplitude: Vector) -> tuple[float, Vector, Vector, Vector]:
        signal, floor, sums = sinrs.received(amplitude)
        value, by_log = utility(ratio(signal, floor))
        by_signal, by_floor = ratio(by_log, signal), ratio(by_log, floor)
        return value, *sinrs.slopes(amplitude, sums, by_signal, by_floor), by_log

    def cost(x: Vector) -> tuple[float, Vector]:
        amplitude = x * unit
        value, slope, *_ = climbing(amplitude)
        paid = np.maximum(prices + stiffness * (loads.of_limits(amplitude) - 1), 0)
        slope -= 2 * amplitude * loads.of_beams(paid, len(x))
        return float(((paid**2 - prices**2) / stiffness).sum() / 2 - value), -slope * unit

    before = merit(_at(sinrs, best))
    for _ in range(_MOST_ROUNDS):
        _, _, curvature, by_log = climbing(amplitude)
        stiffness = _STIFFNESS * np.maximum(prices, by_log.sum() / len(prices))
        curvature += 2 * loads.of_beams(prices + stiffness / 4, len(best))
        unit = usable * ratio(1, np.sqrt(curvature))  # powers span many orders of magnitude
        options = {"maxiter": _STEPS_A_ROUND, "ftol": 1e-12, "gtol": 1e-9}
        climbed = minimize(
            cost,
            ratio(amplitude, unit),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(0),
            options=options,
        )
        amplitude = climbed.x * unit
        excess = loads.of_limits(amplitude) - 1
        prices = np.maximum(prices + stiffness * excess, 0)
        utility, kept = utility_after(_at(sinrs, amplitude)), loads.within_limits(amplitude)
        now = merit(_at(sinrs, kept))
        best = kept if now > merit(_at(sinrs, best)) else best
        if abs(now - before) <= _SETTLED * now and excess.max() < 100 * _SETTLED:
            break
        before = now
    return best
