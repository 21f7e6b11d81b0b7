"""Stacks of gain matrices: one for each of the user's own setups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sere import _checks
from sere._errors import FileWarning, warn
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
    """Of each matrix in an array. Unless an axis is named, a last one of length 1 counts setups."""
    if len(shape) != 3:
        return shape
    if axis is None:
        axis = 2 if shape[2] == 1 and shape[0] > 1 else 0
    return shape[:axis] + shape[axis + 1 :]


def as_stack(source: Source, values: Array, axis: int | None, is_confirmed: bool) -> Array:
    """(setup, row, column); a matrix is a stack of one.

    `is_confirmed` says that a table, or the user's word on the rows, speaks for the usual order.
    """
    if values.ndim == 3 and axis is not None:
        return np.moveaxis(values, axis, 0)
    stack = values.reshape(-1, *matrix_shape(values.shape, None))
    is_matlabs = source.suffix == ".mat"
    if len(stack) > 1 and (is_matlabs or not is_confirmed):
        habit = ", but MATLAB code mostly keeps those last" if is_matlabs else ""
        warn(
            f"{source}: its shape {values.shape} is read as {len(stack):,} setups{habit}. Say what "
            "its axes are, as in gains_axes=setup,user,station or, for a map of each station, "
            "station,user,user; or set setups_axis to first or last",
            FileWarning,
        )
    return stack


class RowNames(Sequence[str]):
    """For messages about a stack whose matrices lie one under the other."""

    def __init__(self, setups: int, rows: int) -> None:
        self._setups, self._rows = setups, rows

    def __len__(self) -> int:
        return self._setups * self._rows

    def __getitem__(self, place: Any) -> Any:
        setup, row = divmod(range(len(self))[place], self._rows)
        return f"{row + 1} of setup {setup}" if self._setups > 1 else str(row + 1)
