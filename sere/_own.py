"""The user's own functions: naming, loading and calling them."""

import inspect
import traceback
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sere import _checks
from sere._errors import CELL_FAULTS, OwnFunctionError
from sere._numerics.arrays import is_finite
from sere._types import Array

_NOTE = "In your function "

# Each use has random numbers of its own. A change here is a change of the random streams.
_STREAMS = {
    "pilots.assignment": 1,
    "serving": 2,
    "allocation": 3,
    "precoder": 4,
    "channels": 5,
    "statistics": 6,
}
_KINDS = {
    "b": "booleans",
    "iu": "whole numbers",
    "iuf": "real numbers",
    "biuf": "real numbers",
    "iufc": "numbers",
    "c": "complex amplitudes",
}
_CONTEXT = "context"
_BY_NAME_ALONE = {
    "metrics": ("net", "result", _CONTEXT),
    "network.function": ("K", "M", "beta", "seed", "realization"),
}
_OFFERED = {"channels": ("samples", "rng"), **_BY_NAME_ALONE}
_Parameter = inspect.Parameter


def is_function_name(value: object) -> bool:
    parts = value.strip().split(".") if isinstance(value, str) else []
    return len(parts) > 1 and all(map(str.isidentifier, parts))


def choice_or_function_name(name: str, value: object, options: Iterable[str]) -> str:
    """A built-in name, in any letter case, or the `module.function` of the user's."""
    if is_function_name(value):
        return str(value).strip()
    try:
        return _checks.choice(name, value, options)
    except ValueError as error:
        raise ValueError(f"{error} Or name a function of your own, as module.function.") from None


def imported(key: str, name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"the {key} {name} cannot be imported: {error}") from None


def generator(key: str, seed: int, *more: int) -> np.random.Generator:
    return np.random.Generator(
        np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(_STREAMS[key], *more)))
    )


class Parameters(NamedTuple):
    """How a function takes what it is offered."""

    by_place: int
    """How many of the offered arguments it gets in order, whatever it calls them."""
    by_name: tuple[str, ...]
    """Those that it gets since it names them."""
    keywords: dict[str, Any]
    """Its further parameters, with their defaults."""
    takes_any_keyword: bool

    @classmethod
    def of(cls, function: Any, offered: tuple[str, ...], in_order: bool) -> "Parameters":
        """`in_order` passes all but the context by place, if it has room for that."""
        try:
            given = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # as of some compiled functions
            given = [_Parameter("arguments", _Parameter.VAR_POSITIONAL)]
        kinds, count = {one.kind for one in given}, len(offered) - (_CONTEXT in offered)
        first = [one.name for one in given if one.kind <= _Parameter.POSITIONAL_OR_KEYWORD][:count]
        has_room = len(first) == count or _Parameter.VAR_POSITIONAL in kinds
        if not (in_order and has_room and _CONTEXT not in first):
            first, count = [], 0
        named = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)
        rest = {
            one.name: one.default for one in given if one.kind in named and one.name not in first
        }
        by_name = [name for name in offered[count:] if name in rest]
        # With a default of its own, a further `context` is just one of the user's keywords.
        if count and not any(rest.get(_CONTEXT) is blank for blank in (None, _Parameter.empty)):
            by_name = []
        keywords = {name: default for name, default in rest.items() if name not in by_name}
        return cls(count, tuple(by_name), keywords, _Parameter.VAR_KEYWORD in kinds)


@dataclass(frozen=True)
class OwnFunction:
    """The value of a keyword that is a function. A name is imported only when it is called."""

    key: str
    name: str
    function: Callable[..., Any] | None = None
    keywords: dict[str, Any] = field(default_factory=dict, hash=False)
    """A sweep's. Each call gets its own copy of a list, so that no change reaches later cells."""

    ARGUMENTS: ClassVar = {
        "pilots.assignment": ("net", "count", "rng"),
        "serving": ("net", "pilot", "rng"),
        "allocation": ("net", "moments", "rng"),
        "precoder": ("net", "estimates", "rng"),
    }
    """What each key's function is called with. It may also name `context`."""

    is_name = staticmethod(is_function_name)

    @staticmethod
    def blame(error: BaseException) -> str:
        """The function and its line, if the error came out of one."""
        return next((one for one in getattr(error, "__notes__", ()) if one.startswith(_NOTE)), "")

    @classmethod
    def of(cls, key: str, value: Any) -> "OwnFunction | None":
        """None if the value is no function."""
        if isinstance(value, OwnFunction):
            return value
        if is_function_name(value):
            return cls(key, value.strip())
        if not callable(value):
            return None
        plain = value.func if isinstance(value, partial) else value
        return cls(key, getattr(plain, "__name__", type(plain).__name__), value)

    def _loaded(self) -> Any:
        return self.function or imported(self.key, self.name)

    def attribute(self, name: str) -> Any:
        """Of the function, or of the one inside a `partial`; None if neither has it."""
        function = self._loaded()
        while isinstance(function, partial) and not hasattr(function, name):
            function = function.func
        return getattr(function, name, None)

    @property
    def offered(self) -> tuple[str, ...]:
        return _OFFERED.get(self.key) or (*self.ARGUMENTS[self.key], _CONTEXT)

    @property
    def may_take_in_order(self) -> bool:
        return self.key not in _BY_NAME_ALONE

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters.of(self._loaded(), self.offered, self.may_take_in_order)

    def arguments_from(self, values: tuple[Any, ...]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Those to pass by place and by name, from a value for each that is `offered`."""
        keywords, offered = self.keywords, dict(zip(self.offered, values, strict=True))
        if any(isinstance(value, list | dict) for value in keywords.values()):
            keywords = deepcopy(keywords)
        named = {name: offered[name] for name in self.parameters.by_name}
        return values[: self.parameters.by_place], named | keywords

    def __call__(self, *values: Any) -> Any:
        by_place, by_name = self.arguments_from(values)
        function = self._loaded()
        try:
            return function(*by_place, **by_name)
        except CELL_FAULTS as error:
            error.add_note(f"{_NOTE}{self.name} for {self.key}{_place(error)}")
            raise

    def array(
        self, arguments: tuple[Any, ...], shape: tuple[int | None, ...], kinds: str, axes: str
    ) -> Array:
        """Call it, and return what it gives once that is `checked`."""
        return self.checked(self(*arguments), shape, kinds, axes)

    def checked(
        self,
        returned: Any,
        shape: tuple[int | None, ...],
        kinds: str,
        axes: str,
        copies: bool = True,
    ) -> Array:
        """It must be a finite array of this shape and one of these kinds.

        An axis whose length is None may have any but 0.
        """
        try:
            array = np.array(np.asarray(returned), copy=copies or None)
        except (TypeError, ValueError, RuntimeError) as error:
            raise self.refusal(f"something that is no array ({error})") from None
        lengths = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(got != (one or got or 1) for one, got in lengths):
            what = "None" if returned is None else f"the shape {array.shape}"
            raise self.refusal(f"{what}, and not ({axes}) = {str(shape).replace('None', 'any')}")
        if array.dtype.kind in "iuf" and kinds in ("b", "iu") and np.isfinite(array).all():
            exact = array.astype(bool if kinds == "b" else np.int64)
            array = exact if (exact == array).all() else array
        if array.dtype.kind not in kinds:
            raise self.refusal(f"values of type {array.dtype}, and not {_KINDS[kinds]}")
        if not is_finite(array):
            raise self.refusal("values that are not finite")
        return array

    def refusal(self, what: str) -> OwnFunctionError:
        return OwnFunctionError(f"the function {self.name} for {self.key} returned {what}")


def _place(error: BaseException) -> str:
    """The last line that ran in the function's own file."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f", {Path(own[-1].filename).name} line {own[-1].lineno}: {own[-1].line}" if own else ""
