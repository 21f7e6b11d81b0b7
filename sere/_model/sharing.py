"""Work that the models of one network have in common, and that is done once.

A method's `seconds` still count it, as if the method had run alone.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from sere._network import Network
from sere._network.parts import correlation_of, fading_of
from sere._numerics.threads import clock_as_if_alone, count_as_spared
from sere._own import OwnFunction

if TYPE_CHECKING:
    from sere._model.system import SystemModel

_Value = TypeVar("_Value")

# These reach the moments only through the uplink's watts and through which beams there are.
_AFTERWARDS = {"allocation", "power_exponent", "lsfd", "bound", "prelog"}
MOST_BYTES = 2**26


class _Made(NamedTuple):
    value: Any
    seconds: float

    @classmethod
    def by(cls, make: Callable[[], Any]) -> "_Made":
        start = clock_as_if_alone()
        return cls(make(), clock_as_if_alone() - start)

    def again(self) -> Any:
        count_as_spared(self.seconds)
        return self.value


class Latest:
    """One part of the set-up, kept until another is asked for or its network is gone.

    So it holds no more memory than the call that made it did.
    """

    _all: ClassVar[list["Latest"]] = []

    def __init__(self) -> None:
        self._kept: tuple[list[weakref.ref[Any]], Hashable, _Made] | None = None
        self._all.append(self)

    @classmethod
    def forget_all(cls) -> None:
        for latest in cls._all:
            latest._forget(None)  # noqa: SLF001

    def get(self, net: Network, setting: tuple[Any, ...], make: Callable[[], _Value]) -> _Value:
        """`setting` is all that `make` depends on, beside the fading and the correlation."""
        owners = [one for one in (fading_of(net), correlation_of(net)) if one is not None]
        key, kept = _hashable(setting), self._kept
        if kept and [owner() for owner in kept[0]] == owners and kept[1] == key:
            value: _Value = kept[2].again()
            return value
        self._kept = kept = None  # before its successor takes memory
        made = _Made.by(make)
        self._kept = [weakref.ref(owner, self._forget) for owner in owners], key, made
        value = made.value
        return value

    def _forget(self, _: object) -> None:
        self._kept = None


class SolutionCache:
    """The beams' moments, for all models that only use them differently."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, _Made] = {}
        self._room = MOST_BYTES

    def once(self, system: "SystemModel", purpose: Hashable, solve: Callable[[], _Value]) -> _Value:
        """What `solve` gives, which nobody may change."""
        arrays = system.watts, system.statistics.pilot, system.serving, system.beams.link_stream
        parts = *arrays, system.transmitters.Z, system.model
        key = purpose, system.has_local_beams, _hashable(parts)
        if key in self._kept:
            value: _Value = self._kept[key].again()
            return value
        made = _Made.by(solve)
        size, value = _bytes_in(made.value), made.value
        if size <= self._room:
            self._kept[key], self._room = made, self._room - size
        return value


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, OwnFunction):  # the key has the pilots and the serving that it gave
        return None
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if is_dataclass(value):
        names = (one.name for one in fields(value) if one.name not in _AFTERWARDS)
        return tuple(_hashable(getattr(value, name)) for name in names)
    return value  # type: ignore[no-any-return]


def _bytes_in(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
