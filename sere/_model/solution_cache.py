"""The beams' moments on one network, found once for all models that only use them differently."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import fields
from typing import Any, TypeVar

from sere._model.model import Model
from sere._model.system import SystemModel
from sere._numerics.threads import clock

_Found = TypeVar("_Found")

# These reach the moments only through the uplink's watts and through which beams there are.
_AFTERWARDS = {"allocation", "power_exponent", "lsfd", "bound"}
_BEFOREHAND = [one.name for one in fields(Model) if one.name not in _AFTERWARDS]
MOST_VALUES = 2**22  # users times links, over all that are kept


class SolutionCache:
    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, float]] = {}
        self._room = MOST_VALUES
        self.seconds_saved = 0.0

    def once(self, system: SystemModel, purpose: Hashable, solve: Callable[[], _Found]) -> _Found:
        """What `solve` gives, which nobody may change."""
        links = system.beams.link_stream
        arrays = system.watts, system.knowledge.number, system.serving, links, system.transmitters.Z
        key = (
            purpose,
            system.by_station,
            *(hashlib.sha256(one.tobytes()).digest() for one in arrays),
            *(getattr(system.model, name) for name in _BEFOREHAND),
        )
        try:
            is_kept = key in self._kept
        except TypeError:  # a keyword is an array
            return solve()
        if is_kept:
            found, seconds = self._kept[key]
            self.seconds_saved += seconds
            return found  # type: ignore[no-any-return]
        start, found = clock(), solve()
        if (size := system.net.K * len(links)) <= self._room:
            self._kept[key], self._room = (found, clock() - start), self._room - size
        return found
