"""The user's own functions: naming, loading and calling them."""

import traceback
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar

import numpy as np

from sere import _checks
from sere._errors import CELL_FAULTS, OwnFunctionError
from sere._types import Array

_NOTE = "In your function "

# Each use has random numbers of its own. A change here is a change of the random streams.
_STREAMS = {"pilots.assignment": 1, "serving": 2, "allocation": 3, "precoder": 4}
_STREAMS |= {"channels": 5, "statistics": 6}
_KINDS = {"b": "booleans", "iu": "whole numbers", "iuf": "real numbers", "iufc": "numbers"}
_KINDS |= {"c": "complex amplitudes"}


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
    """What each key's function is called with."""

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

    def array(
        self, arguments: tuple[Any, ...], shape: tuple[int | None, ...], kinds: str, axes: str
    ) -> Array:
        """Call it, and check that it gives a finite array of this shape and one of these kinds.

        An axis whose length is None may have any but 0.
        """
        function, keywords = self._loaded(), self.keywords
        if any(isinstance(value, list | dict) for value in keywords.values()):
            keywords = deepcopy(keywords)
        try:
            returned = function(*arguments, **keywords)
        except CELL_FAULTS as error:
            error.add_note(f"{_NOTE}{self.name} for {self.key}{_place(error)}")
            raise
        try:
            array = np.array(np.asarray(returned))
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
        if not np.isfinite(array).all():
            raise self.refusal("values that are not finite")
        return array

    def refusal(self, what: str) -> OwnFunctionError:
        return OwnFunctionError(f"the function {self.name} for {self.key} returned {what}")


def _place(error: BaseException) -> str:
    """The last line that ran in the function's own file."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f", {Path(own[-1].filename).name} line {own[-1].lineno}: {own[-1].line}" if own else ""
