"""Gain matrices, in any of their units and either way round."""

import math
import re
from typing import Any

import numpy as np

from sere import _checks
from sere._files.arrays import MAX_ENTRIES, SUFFIXES, Arrays, arrays_of
from sere._files.gain_tables import read_gain_table
from sere._files.roles import role_of
from sere._files.sources import Source
from sere._types import Array, Vector

UNITS = ("linear", "db", "db_over_noise")
ROWS = ("users", "stations")
MAX_GAIN_BYTES = 8 * MAX_ENTRIES + 2**16
_DEFAULT_NOISE_MW = 1e-9
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_UNIT_NOTES = {
    "linear": "linear",
    "db": "in dB",
    "db_over_noise": "in dB over a noise of 1e-12 W, so leave the noise at that",
}


def read_gains(
    source: Source, unit: str | None, variable: str | None, rows: str | None
) -> tuple[Vector, str]:
    """Linear power gains of shape (user, station), and what was read."""
    if unit is None:
        raise ValueError(f"say what {source} holds: set gains_unit to linear, db or db_over_noise")
    unit = _checks.choice("gains_unit", unit, UNITS)
    rows = None if rows is None else _checks.choice("gains_rows", rows, ROWS)
    if source.suffix in SUFFIXES:
        with arrays_of(source) as arrays:
            name = _pick(source, arrays.shapes, variable)
            values, notes = _dense(arrays.load(name), unit)
            evidence = _transposed_by_arrays(arrays, name)
        notes = [f"the variable {name}"] * bool(name) + notes
        if re.search(r"(?i)over_?noise", name) and unit != "db_over_noise":
            notes.append("its name suggests gains_unit=db_over_noise")
    elif source.suffix in _TABLE_SUFFIXES:
        values, row_names, column_names, notes = read_gain_table(source)
        roles = [{role_of(name) for name in names[:20]} for names in (row_names, column_names)]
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
    gains = _linear(source, values, unit)
    said = [
        f"{len(gains):,} rows of {rows or 'users'}",
        f"{gains.shape[1]:,} columns",
        _UNIT_NOTES[unit],
        *notes,
    ]
    return np.ascontiguousarray(gains.T if rows == "stations" else gains), "; ".join(said)


def _pick(source: Source, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    if source.suffix == ".npy":
        variable = ""
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and math.prod(shape) > 1]
    wide = [
        name for name in matrices if min(shapes[name]) > 1 and not re.search("(?i)pos|loc", name)
    ]
    if variable is None and len(candidates := wide or matrices or list(shapes)) == 1:
        variable = candidates[0]
    if variable is None or variable not in shapes:
        raise ValueError(
            f"{source}: set gains_variable to one of its arrays: "
            f"{', '.join(shapes) or 'it has none'}"
        )
    if len(shapes[variable]) != 2 or 0 in shapes[variable]:
        raise ValueError(
            f"{source}: gains must be a (user, station) matrix, not of shape {shapes[variable]}"
        )
    return variable


def _dense(matrix: Any, unit: str) -> tuple[Array, list[str]]:
    if not hasattr(matrix, "toarray"):
        return np.asarray(matrix), []
    matrix = matrix.tocsc()
    matrix.check_format()  # a damaged file's indices would write outside the array
    values = matrix.toarray()
    if unit == "linear" or values.all():
        return values, []
    return np.where(values == 0, -np.inf, values), ["what the sparse matrix leaves out has no path"]


def _transposed_by_arrays(arrays: Arrays, name: str) -> str:
    rows, columns = arrays.shapes[name]
    counts: dict[str | None, set[Any]] = {"users": set(), "stations": set(), None: set()}
    for other, shape in arrays.shapes.items():
        if other != name and (role := role_of(other)) and min(shape, default=1) <= 3:
            is_count = math.prod(shape) == 1
            counts[role].add(np.ravel(arrays.load(other))[0] if is_count else max(shape))
    fits = rows in counts["users"] or columns in counts["stations"]
    if not fits and (rows in counts["stations"] or columns in counts["users"]):
        return f"the file's other arrays show {rows:,} stations and {columns:,} users"
    return ""


def _linear(source: Source, values: Array, unit: str) -> Vector:
    if values.dtype.kind not in "iuf":
        hint = "; save power gains |h|², not channels" if values.dtype.kind == "c" else ""
        raise ValueError(f"{source}: gains must be real numbers, not {values.dtype}{hint}")
    with np.errstate(all="ignore"):
        gains = np.array(values, dtype=np.float64, order="C")
        if unit == "db" and np.median(gains) >= 0:
            raise ValueError(
                f"{source}: most values are not negative, "
                "so they are no gains in dB. For gains over "
                "the noise, as the cell-free book keeps them, set gains_unit to db_over_noise; "
                "negate path losses; for plain ratios set it to linear"
            )
        linear = gains if unit == "linear" else 10 ** (gains / 10)
        linear = linear * _DEFAULT_NOISE_MW if unit == "db_over_noise" else linear
    for row, column in np.argwhere(~((linear >= 0) & (linear <= 1e100)))[:1]:
        value = gains[row, column]
        hint = "; for decibels set gains_unit to db" if value < 0 else ""
        raise ValueError(
            f"{source}: the gain in row {row + 1}, column {column + 1} is {value}{hint}"
        )
    return linear
