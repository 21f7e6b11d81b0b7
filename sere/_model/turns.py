"""The uplink's optimisers, which take turns between the powers and the combiners.

Combiners and LSFD weights are made for some powers. The best powers for those are other ones, for
which better combiners can then be made, and so on until a turn changes nothing.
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
    turn: Turn
    best_watts: Vector
    """For that turn's combiners."""


_MERIT = attrgetter("merit")


def with_best_combiners(
    request: RateRequest, control_of: Callable[[RateRequest], PowerControl]
) -> RateRequest:
    """The request whose combiners are those of the best turn. A method gives each turn's control.

    The first turns have the combiners of the fixed rules, so the result is never worse than those.
    """
    if not request.model.takes_turns:
        return request
    first, is_fair = request.system, request.model.allocation == "max_min"

    def take_turn(watts: Vector) -> _Outcome:
        turn = Turn(watts, first.knowledge.pilot, first.serving)
        control = control_of(tried := replace(request, turn=turn, is_preliminary=True))
        rate = tried.system.hardening_rates(control).rate
        best_watts = tried.system.sent(control)[0]
        if is_fair:
            return _Outcome(rate.min(where=first.watts > 0, initial=np.inf), turn, best_watts)
        return _Outcome(rate.sum(), turn, best_watts * (rate > _MUTED_SINR))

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
    return replace(request, turn=best.turn)
