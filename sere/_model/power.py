"""Power control for each link and kind of processing, and the limits that it keeps to."""

from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._model.beams import BeamMoments, Beams, JointMoments, StreamMoments, combined
from sere._model.optimizers import JointSinrs, Loads, Sinrs, balance, highest_least, highest_sum
from sere._numerics.arrays import ratio
from sere._own import OwnFunction, choice_or_function_name
from sere._types import Array, Indices, Vector

FIXED_RULES, OPTIMIZERS = ("equal", "fractional"), ("max_min", "sum_rate")
ALLOCATIONS = ("auto", "joint", *FIXED_RULES, *OPTIMIZERS)
_USUAL_EXPONENT, _USUAL_LOCAL_EXPONENT = -0.5, 0.5  # those of the book's figures


def checked(name: str, value: Any) -> Any:
    if own := OwnFunction.of(name, value):
        return own
    if isinstance(value, str):
        return choice_or_function_name(name, value, ALLOCATIONS)
    return _checks.finite(name, value, 0, 1e100)


def checked_rule(name: str, value: Any) -> str | float:
    """What a config can hold: a name, or the same watts for all."""
    if isinstance(value, str):
        return choice_or_function_name(name, value, ALLOCATIONS)
    return _checks.number(name, value, 0, 1e100)


class PowerLimits(NamedTuple):
    """The limits, and what the rules need of a network.

    A limit holds for a group: a station, a subnetwork's stations, or in the uplink a user.
    """

    watts: Vector
    """Per group."""
    members: Array | None
    """(station, group), where a group is a subnetwork."""
    served: Array
    """(user, station), as is `gains`."""
    gains: Vector
    exponent: float | None

    def times(self, share: float) -> "PowerLimits":
        return self._replace(watts=share * self.watts)

    def per_group(self, per_station: Vector) -> Vector:
        return per_station if self.members is None else np.asarray(per_station @ self.members)

    def touches(self) -> Array:
        """(stream, group) in the downlink: whether a station of the group serves it."""
        return self.served if self.members is None else np.asarray(self.served @ self.members > 0)

    def fractional_weights(self) -> Vector:
        """Per user, the summed gain of its stations to the fractional rule's exponent."""
        gain = self.gains.sum(axis=1, where=self.served)
        return _raised(gain, _USUAL_EXPONENT if self.exponent is None else self.exponent)

    def sharing(self) -> Array:
        """(user, user): whether they have a station in common."""
        served = self.served.astype(np.float32)
        return np.asarray(served @ served.T > 0)


def _raised(gains: Vector, exponent: float) -> Vector:
    """A gain of 0 gets no power, whatever the exponent."""
    return np.power(gains, exponent, out=np.zeros(gains.shape), where=gains > 0)


class Refining(NamedTuple):
    """An uplink optimiser that stays at the optimum for which the combiners were made."""

    optimizer: str
    ceiling: float
    """The share of its limit that a user may send."""


def uplink_watts(rule: Any, limits: PowerLimits) -> Vector:
    """The powers for which the combiners are first made; under any rule but these, full power."""
    if isinstance(rule, np.ndarray):
        return _checks.spread("allocation", rule, len(limits.watts), "user")
    if rule != "fractional":
        return limits.watts
    fractional_weights = limits.fractional_weights()  # the book's (7.35)
    return limits.watts * ratio(
        fractional_weights, (limits.sharing() * fractional_weights).max(axis=1)
    )


def uplink_scales(rule: Any, limits: PowerLimits, moments: StreamMoments, watts: Vector) -> Vector:
    """What multiplies each user's `watts`, for which the combiners were made."""
    noise = moments.energy.sum(axis=1)
    if is_refining := isinstance(rule, Refining):
        rule, limits = rule.optimizer, limits.times(rule.ceiling)
    if not isinstance(rule, str) or rule in FIXED_RULES:
        return np.asarray(noise > 0, float)
    sinrs, load = (moments.own, moments.cross.T, noise), np.diag(ratio(watts, limits.watts, 1.0))
    if rule == "max_min":
        return _max_min(*sinrs, load, moments.own > 0)
    starts = [np.ones(len(watts))]  # so that a turn goes on from where the last one ended
    if not is_refining:
        starts += [ratio(uplink_watts(one, limits), watts) for one in FIXED_RULES]
    return _sum_rate(*sinrs, load, [one * (noise > 0) for one in starts], not is_refining)


def central_scales(rule: Any, limits: PowerLimits, moments: StreamMoments) -> Vector:
    """What multiplies each |v_i|² in the downlink. `rule` is a name, or each stream's watts."""
    norm = moments.energy.sum(axis=1)
    if not isinstance(rule, str):
        return ratio(rule, norm)
    if rule == "joint":  # each stream touches its one subnetwork
        return _tightest(limits, limits.per_group(moments.energy.sum(axis=0)))
    shares = limits.per_group(ratio(moments.energy, norm[:, None]))
    if rule in FIXED_RULES:
        return ratio(_central_watts(rule, limits, shares), norm)
    sinrs = ratio(moments.own, norm), ratio(moments.cross, norm), np.ones(len(norm))
    load, allowed = ratio(shares, limits.watts), shares @ (limits.watts == 0) == 0
    if rule == "max_min":
        return ratio(_max_min(*sinrs, load, allowed & (sinrs[0] > 0)), norm)
    starts = [allowed * _central_watts(one, limits, shares) for one in FIXED_RULES]
    return ratio(_sum_rate(*sinrs, load * allowed[:, None], starts), norm)


def _central_watts(rule: str, limits: PowerLimits, shares: Vector) -> Vector:
    if rule == "equal":
        return _tightest(limits, shares.sum(axis=0))
    largest = shares.max(axis=1)  # the book's (7.43)
    weights = ratio(limits.fractional_weights(), np.sqrt(largest))
    return weights * _tightest(limits, (largest * weights) @ limits.touches())


def _tightest(limits: PowerLimits, load: Vector) -> Vector:
    """Per stream, the least ratio of limit to load among the groups that it touches."""
    touches = limits.touches()
    room = np.broadcast_to(ratio(limits.watts, load, np.inf), touches.shape)
    least = room.min(axis=1, where=touches, initial=np.inf)
    return np.where(least < np.inf, least, 0)


def _max_min(signal: Vector, cross: Vector, noise: Vector, load: Vector, live: Array) -> Vector:
    """Every `live` stream gets the same hardening SINR, as high as the limits allow."""
    watts, own = np.zeros(len(signal)), signal[live]
    if live.any():
        watts[live] = balance(
            cross[np.ix_(live, live)] / own[:, None], noise[live] / own, load[live]
        )
    return watts


def _sum_rate(
    signal: Vector,
    cross: Vector,
    noise: Vector,
    load: Vector,
    starts: list[Vector],
    restarts: bool = True,
) -> Vector:
    amplitudes = [np.sqrt(watts) for watts in starts]
    sinrs = Sinrs.linear(signal, cross, noise)
    return highest_sum(sinrs, Loads.of(load), amplitudes, restarts) ** 2


def local_weights(
    rule: Any, limits: PowerLimits, beams: Beams, of: BeamMoments | JointMoments
) -> Vector:
    """√(ρ / E‖v‖²) for each beam of the local downlink, which is then sent with ρ watts."""
    if not isinstance(rule, str):
        return np.sqrt(ratio(rule[beams.stream, beams.link_station], of.energy))
    if rule in FIXED_RULES:
        return np.sqrt(
            ratio(local_watts(rule, limits, beams.stream, beams.link_station), of.energy)
        )
    share = ratio(of.energy, limits.watts[beams.link_station])
    loads = Loads(np.flatnonzero(share), beams.link_station[share > 0], share[share > 0])
    sinrs = (
        JointSinrs(beams, of)
        if isinstance(of, JointMoments)
        else Sinrs(beams.stream, beams.copilots, *of[:2], np.ones(len(beams.copilots)))
    )
    starts = [local_weights(one, limits, beams, of) for one in FIXED_RULES]
    if rule == "sum_rate":
        return highest_sum(sinrs, loads, starts)
    if isinstance(sinrs, Sinrs):
        sinrs = sinrs.compact()
    weights = highest_least(sinrs, loads, starts)  # balancing its streams levels the last digits
    return (
        weights * np.sqrt(central_scales(rule, limits, combined(beams, of, weights)))[beams.stream]
    )


def local_watts(rule: str, limits: PowerLimits, stream: Indices, station: Indices) -> Vector:
    """For each of these links, by the book's (7.47); equal shares are its exponent 0."""
    exponent, fractional_weights = limits.exponent, np.ones(len(station))
    if rule == "fractional":
        gains = limits.gains[stream, station]
        fractional_weights = _raised(gains, _USUAL_LOCAL_EXPONENT if exponent is None else exponent)
    return limits.watts[station] * ratio(
        fractional_weights, np.bincount(station, fractional_weights)[station]
    )
