"""The uplink's optimisers, which take turns between the powers and the combiners.

Combiners and LSFD weights are made for some powers. The best powers for those are other ones, for
which new combiners are then made, and so on until a turn changes nothing. Watts always count by the
rates that they give with their own combiners. A rule of the user's has one turn: it sees the
combiners of full power.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from sere._model import power
from sere._model.request import RateRequest
from sere._model.system import PowerControl, Turn
from sere._types import Vector

_MOST_TURNS, _SETTLED = 30, 1e-4
_SILENCED_SINR = 1e-9  # single precision could not hold the channels of a weaker user
_BACK_OFF, _MOST_BACK_OFFS, _WORTHWHILE = 1 / 4, 8, 1e-3


class _Outcome(NamedTuple):
    """Of some watts, with their combiners."""

    watts: Vector
    merit: float
    """What the optimiser maximises: the least hardening rate, or their sum."""
    ceiling: float
    """The share of its limit that a user may send next."""
    next_watts: Vector
    """The best ones for these combiners."""
    is_settled: bool
    """Whether those are no better, and mute nobody."""


_MERIT = attrgetter("merit")
_TakeTurn = Callable[[Vector, float], _Outcome]


def with_best_combiners(
    request: RateRequest, control_of: Callable[[RateRequest], PowerControl]
) -> RateRequest:
    """The request with the best turn's combiners. A method gives each turn's control.

    The first turns have the watts of the fixed rules, so the result is never worse than those.
    """
    if not request.model.takes_turns:
        return request
    if request.model.has_own_rule:
        return with_watts(request, request.system.sent(control_of(request))[0])
    limits, rule = request.system.limits, request.model.allocation
    is_heard = request.system.watts > 0

    def merit_of(rate: Vector) -> float:
        return float(rate[is_heard].min() if rule == "max_min" and is_heard.any() else rate.sum())

    def take_turn(watts: Vector, ceiling: float) -> _Outcome:
        tried = replace(with_watts(request, watts), is_preliminary=True)
        system, control = tried.system, control_of(tried)
        merit = merit_of(system.hardening_rates(control).rate)
        scales = power.uplink_scales(rule, limits.times(ceiling), control.moments, system.watts)
        promised = system.hardening_rates(control._replace(scales=scales)).rate
        sends = (promised > _SILENCED_SINR) | (rule == "max_min")
        is_settled = merit_of(promised) <= (1 + _SETTLED) * merit and sends[system.watts > 0].all()
        return _Outcome(watts, merit, ceiling, scales * system.watts * sends, bool(is_settled))

    starts = (take_turn(power.uplink_watts(one, limits), 1) for one in power.FIXED_RULES)
    best = _climbed(max(starts, key=_MERIT), take_turn)
    if request.model.precoder == "rzf":
        best = _backed_off(best, take_turn)
    # More samples than a turn's may still refine settled watts, for which the combiners then hold.
    refining = power.Refining(rule, best.ceiling) if best.is_settled else None
    return with_watts(request, best.watts, refining)


def _climbed(latest: _Outcome, take_turn: _TakeTurn) -> _Outcome:
    """Most combiners are not the very best for the hardening bound, so a turn may also lose."""
    best = latest
    for _ in range(_MOST_TURNS):
        if latest.is_settled or not latest.next_watts.any():
            break
        latest = take_turn(latest.next_watts, latest.ceiling)
        best = max(best, latest, key=_MERIT)
    is_as_good = latest.merit * (1 + _WORTHWHILE) >= best.merit
    return latest if latest.is_settled and is_as_good else best


def _backed_off(best: _Outcome, take_turn: _TakeTurn) -> _Outcome:
    """RZF ignores estimation errors and other interference, and so regularises too little.

    Less power for all cures that, which no turn can see.
    """
    for _ in range(_MOST_BACK_OFFS):
        lower = _climbed(take_turn(best.watts * _BACK_OFF, best.ceiling * _BACK_OFF), take_turn)
        if not lower.merit > (1 + _WORTHWHILE) * best.merit:
            break
        best = lower
    return best


def with_watts(
    request: RateRequest, watts: Vector, refining: power.Refining | None = None
) -> RateRequest:
    """The users send these, and the combiners are made for them."""
    system = request.system
    return replace(request, turn=Turn(watts, system.pilot, system.serving, refining))
