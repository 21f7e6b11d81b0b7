"""Gain matrices, in any of their units and either way round."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from sere import _checks
from sere._errors import FileWarning
from sere._files import gain_checks
from sere._files.arrays import MAX_ENTRIES, SUFFIXES, Arrays, arrays_of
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

UNITS = ("linear", "db", "db_over_noise")
ROWS = ("users", "stations")
MAX_GAIN_BYTES = 8 * MAX_ENTRIES + 2**16
_DEFAULT_NOISE_MW = 1e-9
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_UNIT_NOTES = {
    "linear": "linear",
    "db": "in dB",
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


def read_gains(source: Source, options: GainOptions) -> tuple[Vector, str]:
    """Linear power gains of shape (setup, user, station), and what was read."""
    if options.unit is None:
        raise ValueError(f"say what {source} holds: set gains_unit to linear, db or db_over_noise")
    unit = _checks.choice("gains_unit", options.unit, UNITS)
    rows = None if options.rows is None else _checks.choice("gains_rows", options.rows, ROWS)
    wanted = None if options.columns is None else checked_columns("gains_columns", options.columns)
    missing = None if options.missing is None else checked_missing("gains_missing", options.missing)
    axis, setups = options.setups_axis, 1
    axis = None if axis is None else checked_setups_axis("setups_axis", axis)
    if source.suffix in SUFFIXES:
        with arrays_of(source) as arrays:
            name = _pick(source, arrays.shapes, options.variable, axis)
            values, notes = _dense(arrays.load(name), unit)
            evidence = _transposed_by_arrays(arrays, name, axis)
        setups = len(values := as_stack(source, values, axis))
        matrix = _of_stack(source, values, wanted)
        notes = [f"the variable {name}"] * bool(name) + notes
    elif source.suffix in _TABLE_SUFFIXES:
        name, (matrix, row_names, notes) = "", read_gain_table(source, wanted, missing)
        roles = [{role_of(one) for one in names[:20]} for names in (row_names, matrix.headings)]
        swapped = {"stations"} == roles[0] != roles[1] or {"users"} == roles[1] != roles[0]
        evidence = "its labels show stations down and users across" * swapped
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
    gains = _linear(source, matrix, unit, judges_columns=not wanted and setups == 1)
    gains = gains.reshape(setups, -1, gains.shape[1])
    _doubt_the_unit(source, matrix, unit, name)
    said = [
        *[f"{setups:,} setups"] * (setups > 1),
        f"{gains.shape[1]:,} rows of {rows or 'users'}",
        f"{gains.shape[2]:,} columns",
        _UNIT_NOTES[unit],
        *notes,
    ]
    return np.ascontiguousarray(gains.mT if rows == "stations" else gains), "; ".join(said)


def _pick(
    source: Source, listed: dict[str, tuple[int, ...]], variable: str | None, axis: int | None
) -> str:
    shapes = {name: matrix_shape(shape, axis) for name, shape in listed.items()}
    variable = "" if source.suffix == ".npy" else variable and variable.strip("/").replace("/", ".")
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and math.prod(shape) > 1]
    wide = [
        name for name in matrices if min(shapes[name]) > 1 and not re.search("(?i)pos|loc", name)
    ]
    stacks = [name for name in wide if len(listed[name]) == 3 and 1 not in listed[name]]
    if axis is not None and stacks:
        wide = stacks
    elif len(stacks) < len(wide):  # beside a matrix, a stack may be anything, such as channels
        wide = [name for name in wide if name not in stacks]
    plain = [name for name in wide if "." not in name and len(listed[name]) == 2]
    if variable is None and len(candidates := plain or wide or matrices or list(shapes)) == 1:
        variable = candidates[0]
    if variable is None or variable not in shapes:
        raise ValueError(
            f"{source}: set gains_variable to one of its arrays: "
            f"{', '.join(shapes)[:1000] or 'it has none'}"
        )
    if len(shapes[variable]) != 2 or 0 in listed[variable]:
        raise ValueError(
            f"{source}: gains must be a (user, station) matrix or a stack of them, not of "
            f"shape {listed[variable]}"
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
    if unit == "linear" or values.all():
        return values, []
    return np.where(values == 0, -np.inf, values), ["what the sparse matrix leaves out has no path"]


def _transposed_by_arrays(arrays: Arrays, name: str, axis: int | None) -> str:
    """The file's other arrays vote. A count or a list of positions outweighs any other vector."""
    rows, columns = matrix_shape(arrays.shapes[name], axis)
    votes = {True: 0, False: 0}
    for other, shape in arrays.shapes.items():
        leaf = other.rpartition(".")[2]
        if other != name and (role := role_of(leaf)) and min(shape, default=1) <= 3:
            is_count = math.prod(shape) == 1
            size = np.ravel(arrays.load(other))[0] if is_count else max(shape)
            if rows != columns and size in (rows, columns):
                is_sure = is_count or bool(re.search("(?i)pos|loc", leaf))
                votes[bool(size == rows) == (role == "stations")] += 3 if is_sure else 1
    if votes[True] >= max(votes[False], 1):
        return f"the file's other arrays show {rows:,} stations and {columns:,} users"
    return ""


def _mark_no_path(values: Vector, unit: str, missing: str) -> int:
    number = missing_number(missing)
    marked = np.isnan(values) if math.isnan(number) else values == number
    values[marked] = 0 if unit == "linear" else -np.inf
    return int(marked.sum())


def _linear(source: Source, matrix: Matrix, unit: str, judges_columns: bool) -> Vector:
    values = matrix.values
    with np.errstate(all="ignore"):
        odd = gain_checks.other_columns(matrix, unit) & judges_columns
        # A station that is never heard is a column of marks, and no column of something else.
        varies = (values != values[0]).any(axis=0)
        gain_checks.refuse_marks(source, matrix, unit, odd & varies)
        if unit == "db" and np.median(values[:, ~odd] if odd.any() else values) >= 0:
            raise ValueError(
                f"{source}: most values are not negative, "
                "so they are no gains in dB. For gains over "
                "the noise, as the cell-free book keeps them, set gains_unit to db_over_noise; "
                "negate path losses; for plain ratios set it to linear"
            )
        gain_checks.refuse_other_columns(source, matrix, odd)
        linear = values if unit == "linear" else 10 ** (values / 10)
        linear = linear * _DEFAULT_NOISE_MW if unit == "db_over_noise" else linear
    gain_checks.refuse_invalid(source, matrix, linear)
    return linear


def _doubt_the_unit(source: Source, matrix: Matrix, unit: str, name: str) -> None:
    doubt = gain_checks.above_zero_db(source, matrix) if unit == "db" else None
    if re.search(r"(?i)over_?noise", name) and unit != "db_over_noise":
        named = f"the name {name} says that its gains are over the noise"
        doubt = (
            f"{doubt}, as {named}" if doubt else f"{source}: {named}; see gains_unit=db_over_noise"
        )
    if doubt:
        warnings.warn(doubt, FileWarning, stacklevel=5)
