"""Stacks of gain matrices: one for each of the user's own setups."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sere import _checks
from sere._errors import FileWarning
from sere._files.sources import Source
from sere._types import Array

_NAMED_AXES = {"first": 0, "last": 2}


def checked_setups_axis(name: str, value: Any) -> int:
    if isinstance(value, str):
        return _NAMED_AXES[_checks.choice(name, value, _NAMED_AXES)]
    if value == 3:
        raise ValueError(f"{name} counts from 0; for MATLAB's third dimension give 2, or last")
    return _checks.whole(name, value, -3, 2) % 3


def matrix_shape(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    """Of each matrix in an array. Unless an axis is named, one of length 1 counts the setups."""
    if len(shape) != 3:
        return shape
    if axis is None:
        axis = next((place for place in (0, 2, 1) if shape[place] == 1), 0)
    return shape[:axis] + shape[axis + 1 :]


def as_stack(source: Source, values: Array, axis: int | None) -> Array:
    """(setup, row, column); a matrix is a stack of one."""
    if values.ndim == 3 and axis is not None:
        return np.moveaxis(values, axis, 0)
    if values.ndim == 3 and 1 not in values.shape and source.suffix == ".mat":
        warnings.warn(
            f"{source}: its shape {values.shape} is read as {len(values):,} setups, but MATLAB "
            "code mostly keeps those last; set setups_axis to first or last",
            FileWarning,
            stacklevel=6,
        )
    return values.reshape(-1, *matrix_shape(values.shape, None))


class RowNames(Sequence[str]):
    """For messages about a stack whose matrices lie one under the other."""

    def __init__(self, setups: int, rows: int) -> None:
        self._setups, self._rows = setups, rows

    def __len__(self) -> int:
        return self._setups * self._rows

    def __getitem__(self, place: Any) -> Any:
        setup, row = divmod(range(len(self))[place], self._rows)
        return f"{row + 1} of setup {setup}" if self._setups > 1 else str(row + 1)
