"""The uplink's optimisers, which take turns between the powers and the combiners.

Combiners and LSFD weights are made for some powers. The best powers for those are other ones, for
which better combiners can then be made, and so on until a turn changes nothing. A rule of the
user's has one turn: it sees the combiners of full power, and is rated with those of its own watts.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from sere._model import power
from sere._model.request import RateRequest
from sere._model.system import PowerControl, Turn
from sere._types import Vector

_MOST_TURNS, _SETTLED = 30, 1e-4
_MUTED_SINR = 1e-9  # single precision could not hold the channels of a weaker user


class _Outcome(NamedTuple):
    merit: float
    """What the optimiser maximises: the least hardening rate, or their sum."""
    watts: Vector
    """For which its combiners were made."""
    best_watts: Vector
    """For those combiners."""


_MERIT = attrgetter("merit")


def with_best_combiners(
    request: RateRequest, control_of: Callable[[RateRequest], PowerControl]
) -> RateRequest:
    """The request whose combiners are those of the best turn. A method gives each turn's control.

    The first turns have the combiners of the fixed rules, so the result is never worse than those.
    """
    if not request.model.takes_turns:
        return request
    if request.model.has_own_rule:
        return with_combiners_for(request, request.system.sent(control_of(request))[0])
    first, is_fair = request.system, request.model.allocation == "max_min"

    def take_turn(watts: Vector) -> _Outcome:
        tried = replace(with_combiners_for(request, watts), is_preliminary=True)
        control = control_of(tried)
        rate = tried.system.hardening_rates(control).rate
        best_watts = tried.system.sent(control)[0]
        if is_fair:
            return _Outcome(rate.min(where=first.watts > 0, initial=np.inf), watts, best_watts)
        return _Outcome(rate.sum(), watts, best_watts * (rate > _MUTED_SINR))

    starts = (take_turn(power.uplink_watts(rule, first.limits)) for rule in power.FIXED_RULES)
    best = latest = max(starts, key=_MERIT)
    for _ in range(_MOST_TURNS):
        if not latest.best_watts.any():
            break
        # A combiner is not the very best for the hardening bound, so a turn may also lose a little.
        before, latest = latest, take_turn(latest.best_watts)
        best = max(best, latest, key=_MERIT)
        if not abs(latest.merit - before.merit) > _SETTLED * before.merit:
            break
    return with_combiners_for(request, best.watts)


def with_combiners_for(request: RateRequest, watts: Vector) -> RateRequest:
    system = request.system
    return replace(request, turn=Turn(watts, system.knowledge.pilot, system.serving))
