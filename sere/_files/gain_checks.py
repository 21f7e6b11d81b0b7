"""Numbers in a gain matrix that are no gains: marks for "not heard", and other columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sere._files.gain_options import as_ranges
from sere._types import Array, Vector

_OTHER_THINGS = re.compile(
    r"height|heights|alt|altitude|elevation|z|floor|storey|level|room|building|buildingid|zone|area"
    r"|space|spaceid|location|position|relativeposition|pos|loc|class|target|category|cluster"
    r"|time|timestamp|date|epoch|seconds|speed|velocity|heading|direction|orientation|angle|azimuth"
    r"|distance|dist|x|y|lat|lon|lng|long|latitude|longitude|easting|northing|coord|[xyz](pos|coord)"
    r"|(pos|coord|loc)[xyz]|id|(user|phone|device|point|floor|room)id|phone|device|index|sample"
    r"|temperature|humidity|frequency|freq|subnetwork|pilot"
)
_MARK_GAP_DB, _LINEAR_MARK_GAP_DB = 20.0, 40.0
_USUAL_MARKS = (0, 1, 99, 100, 127, 200, 255, 999, 1000, 9999, 65535)
_TOO_STRONG_DB, _USUAL_DB, _TOO_WEAK_DB, _APART_DB = -20.0, -40.0, -400.0, 40.0
_ROWS_JUDGED = 2000


class Matrix(NamedTuple):
    """As the file has it, with what a message needs to point into that file."""

    values: Vector
    rows: Sequence[int | str]
    """Numbers as an editor shows them, as are `columns`."""
    columns: list[int] | range
    headings: list[str]
    """Of the columns; empty if it has none."""
    sign: int = 1
    """-1 where the file has losses, and so the negative of `values`."""

    def cell(self, row: int, column: int) -> str:
        return f"row {self.rows[row]}, {self.column(column)}"

    def column(self, place: int) -> str:
        heading = self.headings[place][:40] if self.headings else ""
        return f"column {self.columns[place]}" + (f" ({heading!r})" if heading else "")


def _first(flags: Array) -> tuple[int, int]:
    row, column = np.unravel_index(flags.argmax(), flags.shape)
    return int(row), int(column)


def _in_db(values: Array, unit: str) -> Array:
    """NaN where there is no path."""
    with np.errstate(all="ignore"):
        levels = 10 * np.log10(np.abs(values)) if unit == "linear" else values
    return np.where(np.isfinite(levels), levels, np.nan)


def refuse_marks(where: object, matrix: Matrix, unit: str, unknown: Array) -> None:
    """One value that stands far above the gains around it. `unknown` are the columns in doubt."""
    values = matrix.values[:, ~unknown] if unknown.any() else matrix.values
    if not values.size:
        return
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    mark = lowest if unit == "linear" and lowest < 0 else highest
    is_mark = values == mark
    if mark % 1 != 0 or not (mark in _USUAL_MARKS or is_mark.sum() > 1 or mark < 0):
        return
    # A mark stands among gains. A value that only fills whole columns may be a height.
    if not (is_mark.any(axis=0) & ~is_mark.all(axis=0)).any() and mark not in _USUAL_MARKS[2:]:
        return
    if not (rest := values[~is_mark & np.isfinite(values)]).size:
        return
    if unit == "linear":
        odd = rest.min() >= 0 and (
            mark < 0 or mark > max(1, rest.max() * 10 ** (_LINEAR_MARK_GAP_DB / 10))
        )
    else:
        least = _MARK_GAP_DB if unit == "db" or is_mark.sum() > 1 else _APART_DB
        odd = mark >= 0 and mark - rest.max() >= least
    if odd:
        cell = matrix.cell(*_first((matrix.values == mark) & ~unknown))
        mark = matrix.sign * mark + 0.0
        raise ValueError(
            f"{where}, {cell}: {mark:g} looks like a mark for no path, and no gain (it stands in "
            f"{is_mark.sum():,} of {values.size:,} cells); if so, set gains_missing to {mark:g}"
        )


def _stem(heading: str) -> str:
    return re.sub(r"[\W\d_]+", "", heading.casefold())


def _by_heading(headings: list[str]) -> tuple[Array, Array]:
    """Which columns are named as something else, and which unlike most others."""
    stems = [
        _stem(re.sub(r"(?i)[ _(\[]+(m|s|ms|deg|no|nr|id)[)\]]?$", "", one)) for one in headings
    ]
    usual, count = Counter(stems).most_common(1)[0]
    is_usual = np.array(stems) == usual if count > 1 else np.zeros(len(stems), bool)
    named = np.array([bool(_OTHER_THINGS.fullmatch(stem)) for stem in stems])
    return named & ~is_usual, ~is_usual & (count >= max(3, len(stems) / 2))


def other_columns(matrix: Matrix, unit: str) -> Array:
    """Which columns seem to hold something else, by heading and by how their values lie."""
    values = matrix.values[:: -(-len(matrix.values) // _ROWS_JUDGED)]
    named = unlike = np.zeros(values.shape[1], bool)
    if any(matrix.headings):
        named, unlike = _by_heading(matrix.headings)
    levels = _in_db(values, unit)
    heard = ~np.isnan(levels).all(axis=0)
    low, high = np.fmin.reduce(levels), np.fmax.reduce(levels)
    if (plain := heard & ~named).sum() < 2:
        return named
    usual_low = np.median(low[plain & ~unlike] if (plain & ~unlike).any() else low[plain])
    apart = (low > usual_low + _APART_DB) & (low > np.median(high[plain]) + _MARK_GAP_DB)
    if unit != "db_over_noise":  # no station is that strong for every user
        apart = (low > _TOO_STRONG_DB) & (np.min(low[plain]) < _USUAL_DB) & (usual_low < _USUAL_DB)
    apart |= (high < _TOO_WEAK_DB) & (low < high) & (usual_low > _TOO_WEAK_DB / 2)
    if unit != "linear":
        whole = (np.nan_to_num(levels) % 1 == 0).all(axis=0)
        fractions = (np.nan_to_num(levels[:, ~whole]) % 1 != 0).mean() if (~whole).any() else 0
        counted = (~np.isnan(levels)).sum(axis=0) >= 4
        apart |= whole & counted & (low >= 0) & (fractions > 0.7) & (whole.mean() < 0.5)
    if (usual := plain & ~unlike & ~apart).any():
        apart |= unlike & (low > high[usual].max())
    return np.asarray(named | (apart & heard))


def refuse_other_columns(where: object, matrix: Matrix, odd: Array) -> None:
    if odd.any():
        places = np.flatnonzero(odd).tolist()
        names = ", ".join(map(matrix.column, places[:10])) + (", ..." if len(places) > 10 else "")
        gains = as_ranges([matrix.columns[place] - 1 for place in np.flatnonzero(~odd).tolist()])
        advice = (
            f"to read the others, set gains_columns to {gains}" if gains else "see gains_columns"
        )
        raise ValueError(
            f"{where}: {names} {'does' if len(places) == 1 else 'do'} not look like gains, by "
            f"heading or by values; {advice}"
        )


def refuse_invalid(where: object, matrix: Matrix, linear: Vector) -> None:
    if (invalid := ~((linear >= 0) & (linear <= 1e100))).any():
        value = matrix.sign * matrix.values[place := _first(invalid)]
        hint = "; for decibels set gains_unit to db" if value < 0 else ""
        hint = "; if that means no path, set gains_missing=nan" if np.isnan(value) else hint
        raise ValueError(f"{where}: the gain in {matrix.cell(*place)} is {value}{hint}")
