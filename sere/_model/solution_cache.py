"""The beams' moments on one network, found once for all models that only use them differently."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from sere._model.system import SystemModel
from sere._numerics.threads import clock
from sere._own import OwnFunction

_Found = TypeVar("_Found")

# These reach the moments only through the uplink's watts and through which beams there are.
_AFTERWARDS = {"allocation", "power_exponent", "lsfd", "bound", "prelog"}
MOST_BYTES = 2**26


class SolutionCache:
    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, float]] = {}
        self._room = MOST_BYTES
        self.seconds_saved = 0.0

    def once(self, system: SystemModel, purpose: Hashable, solve: Callable[[], _Found]) -> _Found:
        """What `solve` gives, which nobody may change."""
        arrays = system.watts, system.statistics.number, system.serving, system.beams.link_stream
        parts = *arrays, system.transmitters.Z, system.model
        key = purpose, system.has_local_beams, *map(_hashable, parts)
        if key in self._kept:
            found, seconds = self._kept[key]
            self.seconds_saved += seconds
            return found  # type: ignore[no-any-return]
        start, found = clock(), solve()
        if (size := _bytes_in(found)) <= self._room:
            self._kept[key], self._room = (found, clock() - start), self._room - size
        return found


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, OwnFunction):  # the key has the pilots and the serving that it gave
        return None
    if is_dataclass(value):
        names = (one.name for one in fields(value) if one.name not in _AFTERWARDS)
        return tuple(_hashable(getattr(value, name)) for name in names)
    return value  # type: ignore[no-any-return]


def _bytes_in(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
