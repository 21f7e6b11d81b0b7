"""The axes of a file's array, as the user states them."""

import math
from collections.abc import Sequence
from typing import Any

from sere import _checks
from sere._types import Array

GAIN_AXES = ("setup", "user", "station")
CORRELATION_AXES = ("user", "station", "antenna")
CHANNEL_AXES = ("setup", "sample", "user", "station", "antenna")
_MOST_AXES = 8


def checked_axes(name: str, value: Any, allowed: Sequence[str]) -> str:
    """From `"station,user"` or a list of names. A plural is taken too."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not 1 <= len(words) <= _MOST_AXES:
        raise ValueError(
            f"{name} must list the file's axes in order, from {', '.join(allowed)}; not {value!r}"
        )
    singular = (str(word).strip().lower().removesuffix("s") for word in words)
    return ",".join(_checks.choice("axis", word, allowed) for word in singular)


def checked_gains_axes(name: str, value: Any) -> str:
    return checked_axes(name, value, GAIN_AXES)


def checked_channels_axes(name: str, value: Any) -> str:
    return checked_axes(name, value, CHANNEL_AXES)


def checked_correlation_axes(name: str, value: Any) -> str:
    axes = checked_axes(name, value, CORRELATION_AXES)
    if axes.split(",").count("antenna") != 2:
        raise ValueError(f"{name} must name antenna twice, for each matrix's rows and columns")
    return axes


def fitting_shape(shape: tuple[int, ...], count: int) -> tuple[int, ...] | None:
    """With axes of length 1 left out or added until `count` remain; None if that is ambiguous."""
    if len(shape) <= count:  # MATLAB drops those at the end
        return shape + (1,) * (count - len(shape))
    shapes = {shape}
    for _ in range(len(shape) - count):
        shapes = {one[:i] + one[i + 1 :] for one in shapes for i in range(len(one)) if one[i] == 1}
    return shapes.pop() if len(shapes) == 1 else None


def arranged(where: object, key: str, values: Array, axes: str, order: Sequence[str]) -> Array:
    """With one axis for each name in `order`. A repeated name is flattened, row by row."""
    names = axes.split(",")
    if (shape := fitting_shape(values.shape, len(names))) is None:
        raise ValueError(
            f"{where}: its shape is {values.shape}, and {key} names {len(names)} axes ({axes}); "
            "name each axis, or leave out all those of length 1"
        )
    places = [[i for i, name in enumerate(names) if name == wanted] for wanted in order]
    moved = values.reshape(shape).transpose([i for group in places for i in group])
    return moved.reshape([math.prod(shape[i] for i in group) for group in places])
