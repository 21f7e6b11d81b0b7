"""Gain matrices, in any of their units and either way round."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._files import gain_checks
from sere._files.arrays import MAX_ENTRIES, SUFFIXES, Arrays, arrays_of, require_array
from sere._files.axes import GAIN_AXES, arranged, checked_gains_axes, fitting_shape
from sere._files.gain_checks import Matrix
from sere._files.gain_options import (
    checked_columns,
    checked_missing,
    chosen_columns,
    missing_number,
)
from sere._files.gain_tables import read_gain_table
from sere._files.roles import role_of
from sere._files.sources import Source
from sere._files.stacks import RowNames, as_stack, checked_setups_axis, matrix_shape
from sere._types import Array, Vector

UNITS = ("linear", "db", "loss_db", "db_over_noise", "snr")
ROWS = ("users", "stations")
MAX_GAIN_BYTES = 8 * MAX_ENTRIES + 2**16
# The paper's noise is 1e-12 W. `db_over_noise` is for 1 mW sent, and `snr` for 1 W.
_OVER_THE_NOISE = {"db_over_noise": 1e-9, "snr": 1e-12}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_LINEAR = ("linear", "snr")
_NO_PATH = {"linear": 0, "snr": 0, "db": -np.inf, "db_over_noise": -np.inf, "loss_db": np.inf}
_POSITIONS = re.compile("(?i)pos|loc")
_WRONG_SIGN = {
    "db": (
        "most values are not negative, so they are no gains in dB. For gains over the noise, as "
        "the cell-free book keeps them, set gains_unit to db_over_noise; for path losses, to "
        "loss_db; and for plain ratios, to linear"
    ),
    "loss_db": "most values are not positive, so they are no losses in dB; set gains_unit to db",
}
_UNIT_NOTES = {
    "linear": "linear",
    "db": "in dB",
    "loss_db": "losses in dB",
    "snr": "linear over the noise for 1 W sent, so leave the noise at 1e-12 W",
    "db_over_noise": "in dB over the noise for 1 mW sent, so leave the noise at 1e-12 W",
}


class GainOptions(NamedTuple):
    """As `Network.from_files` has them, without `gains_` in front."""

    unit: str | None
    variable: str | None
    rows: str | None
    columns: Any
    missing: Any
    setups_axis: Any
    axes: Any


def read_gains(source: Source, options: GainOptions, has_tables: bool) -> tuple[Vector, str]:
    """Linear power gains of shape (setup, user, station), and what was read."""
    if options.unit is None:
        raise ValueError(f"say what {source} holds: set gains_unit to one of {', '.join(UNITS)}")
    unit = _checks.choice("gains_unit", options.unit, UNITS)
    rows = None if options.rows is None else _checks.choice("gains_rows", options.rows, ROWS)
    wanted = None if options.columns is None else checked_columns("gains_columns", options.columns)
    missing = None if options.missing is None else checked_missing("gains_missing", options.missing)
    axis, setups = options.setups_axis, 1
    axis = None if axis is None else checked_setups_axis("setups_axis", axis)
    axes = None if options.axes is None else checked_gains_axes("gains_axes", options.axes)
    if axes and (rows or axis is not None):
        raise ValueError("gains_axes names all axes, so leave gains_rows and setups_axis out")
    gap = None
    if source.suffix in SUFFIXES:
        with arrays_of(source) as arrays:
            name = _pick(source, arrays, options.variable, axis, axes)
            values, notes = _dense(arrays.load(name), unit)
            evidence = "" if axes else _transposed_by_arrays(arrays, name, axis)
        if axes:
            values = arranged(source, "gains_axes", values, axes, GAIN_AXES)
        else:
            values = as_stack(source, values, axis, has_tables or rows is not None)
        setups, matrix = len(values), _of_stack(source, values, wanted)
        notes = ([f"the variable {name}"] if name else []) + notes
    elif source.suffix in _TABLE_SUFFIXES:
        matrix, row_names, notes, gap = read_gain_table(source, wanted, missing)
        roles = [{role_of(one) for one in names[:20]} for names in (row_names, matrix.headings)]
        swapped = {"stations"} == roles[0] != roles[1] or {"users"} == roles[1] != roles[0]
        evidence = "its labels show stations down and users across" if swapped and not axes else ""
    else:
        raise ValueError(
            f"{source}: gains are read from {', '.join((*SUFFIXES, *_TABLE_SUFFIXES))} files"
        )
    if evidence and rows is None:
        raise ValueError(
            f"{source}: the matrix looks transposed, since {evidence}; set gains_rows to stations, "
            "or to users if its rows are those"
        )
    if missing is not None:
        notes.append(
            f"{_mark_no_path(matrix.values, unit, missing):,} cells of {missing} have no path"
        )
    gains = _linear(source, matrix, unit, not wanted and setups == 1, gap)
    gains = gains.reshape(setups, -1, gains.shape[1])
    if axes and source.suffix in _TABLE_SUFFIXES:
        setups = len(gains := arranged(source, "gains_axes", gains[0], axes, GAIN_AXES))
    notes += [f"from the axes {axes}"] if axes else []
    said = [
        *([f"{setups:,} setups"] if setups > 1 else []),
        f"{gains.shape[1]:,} rows of {rows or 'users'}",
        f"{gains.shape[2]:,} columns",
        _UNIT_NOTES[unit],
        *notes,
    ]
    return np.ascontiguousarray(gains.mT if rows == "stations" else gains), "; ".join(said)


def _pick(
    source: Source, arrays: Arrays, variable: str | None, axis: int | None, axes: str | None
) -> str:
    listed = arrays.shapes
    if axes:
        count = axes.count(",") + 1
        large = [
            name for name in listed if len(listed[name]) >= count and math.prod(listed[name]) > 1
        ]
        fitting = [
            name
            for name in large
            if fitting_shape(listed[name], count) and not _POSITIONS.search(name)
        ] or list(listed)
        only = fitting[0] if len(fitting) == 1 else None
        name = require_array(source, arrays, "gains_variable", variable or only)
        if 0 in listed[name]:
            raise ValueError(f"{source}: the gains are empty, with the shape {listed[name]}")
        return name
    shapes = {name: matrix_shape(shape, axis) for name, shape in listed.items()}
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and math.prod(shape) > 1]
    wide = [name for name in matrices if min(shapes[name]) > 1 and not _POSITIONS.search(name)]
    stacks = [name for name in wide if len(listed[name]) == 3 and 1 not in listed[name]]
    if axis is not None and stacks:
        wide = stacks
    elif len(stacks) < len(wide):  # beside a matrix, a stack may be anything, such as channels
        wide = [name for name in wide if name not in stacks]
    plain = [name for name in wide if "." not in name and len(listed[name]) == 2]
    if variable is None and len(candidates := plain or wide or matrices or list(shapes)) == 1:
        variable = candidates[0]
    variable = require_array(source, arrays, "gains_variable", variable)
    if len(shapes[variable]) != 2 or 0 in listed[variable]:
        raise ValueError(
            f"{source}: gains must be a (user, station) matrix or a stack of them, not of "
            f"shape {listed[variable]}; name its axes with gains_axes"
        )
    return variable


def _of_stack(source: Source, values: Array, wanted: list[str] | None) -> Matrix:
    if values.dtype.kind not in "iuf":
        hint = "; save power gains |h|², not channels" if values.dtype.kind == "c" else ""
        raise ValueError(f"{source}: gains must be real numbers, not {values.dtype}{hint}")
    rows, columns = RowNames(*values.shape[:2]), range(1, values.shape[2] + 1)
    with np.errstate(all="ignore"):
        values = np.array(values, dtype=np.float64, order="C").reshape(len(rows), -1)
    if not wanted:
        return Matrix(values, rows, columns, [])
    places = chosen_columns(source, wanted, [""] * len(columns))
    return Matrix(values[:, places], rows, [place + 1 for place in places], [])


def _dense(matrix: Any, unit: str) -> tuple[Array, list[str]]:
    if not hasattr(matrix, "toarray"):
        return np.asarray(matrix), []
    matrix = matrix.tocsc()
    matrix.check_format()  # a damaged file's indices would write outside the array
    values = matrix.toarray()
    if unit in _LINEAR or values.all():
        return values, []
    return np.where(values == 0, _NO_PATH[unit], values), [
        "what the sparse matrix leaves out has no path"
    ]


def _transposed_by_arrays(arrays: Arrays, name: str, axis: int | None) -> str:
    """The file's other arrays vote. A count or a list of positions outweighs any other vector."""
    rows, columns = matrix_shape(arrays.shapes[name], axis)
    setups, votes = math.prod(arrays.shapes[name]) // (rows * columns), {True: 0, False: 0}
    for other, shape in arrays.shapes.items():
        if len(shape) == 3 and setups in shape:  # positions for each setup
            place = shape.index(setups)
            shape = shape[:place] + shape[place + 1 :]
        leaf = other.rpartition(".")[2]
        if other != name and (role := role_of(leaf)) and min(shape, default=1) <= 3:
            is_count = math.prod(shape) == 1
            size = np.ravel(arrays.load(other))[0] if is_count else max(shape)
            if rows != columns and size in (rows, columns):
                is_sure = is_count or bool(_POSITIONS.search(leaf))
                votes[bool(size == rows) == (role == "stations")] += 3 if is_sure else 1
    if votes[True] >= max(votes[False], 1):
        return f"the file's other arrays show {rows:,} stations and {columns:,} users"
    return ""


def _mark_no_path(values: Vector, unit: str, missing: str) -> int:
    number = missing_number(missing)
    marked = np.isnan(values) if math.isnan(number) else values == number
    values[marked] = _NO_PATH[unit]
    return int(marked.sum())


def _linear(
    source: Source, matrix: Matrix, unit: str, judges_columns: bool, gap: str | None
) -> Vector:
    """`gap` is the message for an empty cell, which waits in case its column holds no gains."""
    sign, scale = -1 if unit == "loss_db" else 1, _OVER_THE_NOISE.get(unit, 1)
    matrix = matrix._replace(values=matrix.values * sign, sign=sign) if sign < 0 else matrix
    values, kind = matrix.values, {"loss_db": "db", "snr": "linear"}.get(unit, unit)
    with np.errstate(all="ignore"):
        # The levels by which columns are judged are those of gains, and not of SNRs.
        odd = gain_checks.other_columns(matrix, kind) & (judges_columns and unit != "snr")
        if gap and not (odd & np.isnan(values).any(axis=0)).any():
            raise ValueError(gap)
        # A station that is never heard is a column of marks, and no column of something else.
        varies = (values != values[0]).any(axis=0)
        gain_checks.refuse_marks(source, matrix, kind, odd & varies)
        if kind == "db" and np.median(values[:, ~odd] if odd.any() else values) >= 0:
            raise ValueError(f"{source}: {_WRONG_SIGN[unit]}")
        gain_checks.refuse_other_columns(source, matrix, odd)
        linear = values if kind == "linear" else 10 ** (values / 10)
        linear = linear if scale == 1 else linear * scale
    gain_checks.refuse_invalid(source, matrix, linear)
    return linear
