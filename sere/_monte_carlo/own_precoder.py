"""An own precoder under local processing, whose stations need not act alone.

Beams' moments add up to a stream's only if stations are independent, and if a beam has no mean at
users of other pilots. Both hold for the built-in precoders. For a function, both are tried.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np

from sere._errors import CombinationError
from sere._model.system import SystemModel
from sere._types import Array

_ROUNDING = 1e-6


class Dependence(Enum):
    NONE = auto()
    RANDOM = auto()
    """It draws random numbers, which stations may share."""
    COUPLED = auto()
    """A direction depends on another station's estimates, or on the phase of another pilot."""


def _halves(count: int) -> Iterator[Array]:
    """Sets of items, such that any two items are apart in one of them."""
    for bit in range((count - 1).bit_length()):
        yield (np.arange(count) >> bit & 1).astype(bool)


def dependence_of(
    system: SystemModel, estimates: Array, others: Array, directions: Callable[[Array, int], Array]
) -> Dependence:
    """From two samples of (user, antenna) estimates. `directions` also takes a stream of `rng`."""
    L, pilot = len(system.net.antennas), system.knowledge.number
    station = np.repeat(np.arange(L), system.net.antennas)
    served, usual = system.serving[:, station], directions(estimates, 0)
    allowed = _ROUNDING * np.abs(usual * served).max(axis=1, keepdims=True)

    def differs(found: Array, expected: Array, where: Array) -> bool:
        return bool(((np.abs(found - expected) > allowed) & where).any())

    for half in _halves(L):
        for changed in (half[station], ~half[station]):
            found = directions(np.where(changed, others, estimates), 0)
            if differs(found, usual, served & ~changed):
                return Dependence.COUPLED
    for half in _halves(int(pilot.max()) + 1):
        sign = np.where(half[pilot], -1, 1)[:, None]
        if differs(directions(sign * estimates, 0), sign * usual, served):
            return Dependence.COUPLED
    is_random = differs(directions(estimates, 1), usual, served)
    return Dependence.RANDOM if is_random else Dependence.NONE


def require_separate_stations(dependence: Dependence, what: str, instead: str) -> None:
    if dependence is Dependence.COUPLED:
        raise CombinationError(
            "under processing='local', your precoder makes a station's direction depend on other "
            f"stations' estimates, or on the phase of another pilot. {what} cannot allow for that; "
            f"use processing='central'{instead}"
        )
