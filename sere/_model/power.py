"""Power control: each stream's mean watts, from the moments of the unscaled directions."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._numerics.arrays import ratio
from sere._types import Array, Vector

_MOST_PLAIN_STEPS, _BALANCED = 100, 1e-10


class Moments(NamedTuple):
    """Of x_ki, user k's channel times stream i's unscaled direction v_i. The noise power is 1."""

    own: Vector
    """|E x_kk|²."""
    cross: Vector
    """(user, stream): E|x_ki|², and on the diagonal the variance of x_kk."""
    energy: Vector
    """(stream, station): E‖v_i‖² on that station."""


class Budget(NamedTuple):
    """What the rules need of a network. A group is a station, or a subnetwork's stations."""

    watts: Vector
    """Per group."""
    members: Array | None
    """(station, group), or None where each station is a group."""
    touches: Array
    """(stream, group): whether a station of the group serves it."""
    served_gain: Vector
    """Per user, the sum of its serving stations' gains."""

    def per_group(self, per_station: Vector) -> Vector:
        return per_station if self.members is None else np.asarray(per_station @ self.members)


def _tightest(budget: Budget, load: Vector) -> Vector:
    """Per stream, the least ratio of limit to load among the groups that it touches."""
    room = np.broadcast_to(ratio(budget.watts, load, np.inf), budget.touches.shape)
    return np.nan_to_num(room.min(axis=1, where=budget.touches, initial=np.inf), posinf=0)


def _equal(budget: Budget, shares: Vector, moments: Moments) -> Vector:
    return _tightest(budget, shares.sum(axis=0))


def _fractional(budget: Budget, shares: Vector, moments: Moments) -> Vector:
    """The book's (7.43), with the exponents of its figures."""
    largest = shares.max(axis=1)
    weights = ratio(1, np.sqrt(largest * budget.served_gain))
    return weights * _tightest(budget, (largest * weights) @ budget.touches)


def _max_min(budget: Budget, shares: Vector, moments: Moments) -> Vector:
    """Every stream that can be heard gets the same hardening SINR, as high as the limits allow."""
    watts, norm = np.zeros(len(shares)), moments.energy.sum(axis=1)
    live = (moments.own > 0) & (norm > 0) & ~shares[:, budget.watts == 0].any(axis=1)
    if live.any():
        own = moments.own[live] / norm[live]
        coupling = moments.cross[np.ix_(live, live)] / norm[live] / own[:, None]
        watts[live] = _balance(coupling, 1 / own, ratio(shares[live], budget.watts))
    return watts


def _balance(coupling: Vector, noise: Vector, load: Vector) -> Vector:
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
            found = np.linalg.solve(inverse_sinr * np.eye(len(noise)) - coupling, noise)
            if found.min() > 0:
                highest = (found @ load).max()
                best = max(
                    best, found / highest, key=lambda one: (one / (coupling @ one + noise)).min()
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


RULES: dict[str, Callable[[Budget, Vector, Moments], Vector]] = {
    "equal": _equal,
    "fractional": _fractional,
    "max_min": _max_min,
}
ALLOCATIONS = ("auto", "joint", *RULES)


def checked(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return _checks.choice(name, value, ALLOCATIONS)
    return _checks.finite(name, value, 0, 1e100)


def scales(rule: Any, budget: Budget, moments: Moments) -> Vector:
    """What multiplies each |v_i|². `rule` is a name, or each stream's watts."""
    norm = moments.energy.sum(axis=1)
    if not isinstance(rule, str):
        return ratio(rule, norm)
    if rule == "joint":  # each stream touches its one subnetwork
        return _tightest(budget, budget.per_group(moments.energy.sum(axis=0)))
    shares = budget.per_group(ratio(moments.energy, norm[:, None]))
    return ratio(RULES[rule](budget, shares, moments), norm)
