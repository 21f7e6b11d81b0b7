"""Gains in the unit and along the axes that the user states, joined to their tables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sere._files.arrays import (
    MAX_ARRAY_BYTES,
    arranged,
    arrays_of,
    chosen,
    named_shape,
    only_reading,
)
from sere._files.gain_tables import Grid, chosen_columns, read_grid
from sere._files.keywords import GAIN_AXES, UNITS, Files
from sere._files.names import Names, best_match, joined, names_in
from sere._files.numbers import parse_number
from sere._files.sources import Source
from sere._files.tables import Table
from sere._nodes.realism import impossible_levels
from sere._types import Array, Vector

_SINGLE = 1e-7  # a file of float32 has rounded its mark for no path
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


class _Unit(NamedTuple):
    words: str
    no_path: float
    linear: Callable[[Array], Array]
    scale: float = 1.0


def _from_db(values: Array) -> Array:
    return np.asarray(10 ** (values / 10))


# The paper's noise is 1e-12 W. `db_over_noise` is for 1 mW sent, and `snr` for 1 W.
_LEAVE_THE_NOISE = "sent, so leave the noise at 1e-12 W"
_UNITS = {
    "linear": _Unit("linear", 0, np.asarray),
    "amplitude": _Unit("amplitudes", 0, lambda values: values * np.abs(values)),
    "db": _Unit("in dB", -np.inf, _from_db),
    "loss_db": _Unit("losses in dB", np.inf, lambda values: _from_db(-values)),
    "dbm": _Unit("received powers in dBm", -np.inf, _from_db),
    "db_over_noise": _Unit(
        f"in dB over the noise for 1 mW {_LEAVE_THE_NOISE}", -np.inf, _from_db, 1e-9
    ),
    "snr": _Unit(f"linear over the noise for 1 W {_LEAVE_THE_NOISE}", 0, np.asarray, 1e-12),
}


def read_gains(files: Files, tables: dict[str, Table]) -> tuple[Vector, str]:
    """Linear power gains by (setup, user, station), and what was read. `tables` go by axis."""
    source, unit = Source.of(files.gains, MAX_ARRAY_BYTES), _unit_of(files)
    if source.suffix in _TABLE_SUFFIXES:
        known = [names for table in tables.values() for names in names_in(table)]
        grid = read_grid(source, files, known)
        listing = f"a table of shape {grid.values.shape}"
    else:
        grid, listing = _of_an_array(source, files, unit)
    axes = files.gains_axes or _implied_axes(grid, tables)
    if axes is None:
        raise ValueError(f"{source} holds {listing}. {_how_to_state(grid.values)}")
    shape = named_shape(f"{source}: it", "gains_axes", grid.values.shape, axes)
    stack = arranged(_linear(source, grid, files, unit).reshape(shape), axes, GAIN_AXES)
    is_a_matrix = shape == grid.values.shape and axes in ("user,station", "station,user")
    edges = dict(zip(axes.split(","), grid.edges, strict=True)) if is_a_matrix else {}
    notes = [f"the shape {grid.values.shape} as {axes}", unit.words, *grid.notes]
    for axis, table in tables.items():
        place, by_name = GAIN_AXES.index(axis), _by_name(source, files, table, axis, edges)
        if by_name is None and stack.shape[place] != table.total:
            raise ValueError(
                f"{source}: with the axes {axes} its shape {grid.values.shape} has "
                f"{stack.shape[place]:,} {axis}s, and {table.name} has {table.total:,}"
            )
        places, heading = by_name or (table.places, None)
        stack = stack.take(places, place)
        how = "their order" if heading is None else f"their names in {heading[:40]!r}"
        notes.append(f"{axis}s joined by {how}")
    setups = [f"{len(stack):,} setups"] * (len(stack) > 1)
    return np.ascontiguousarray(stack), f"gains: {source}: {'; '.join(setups + notes)}"


def _by_name(
    source: Source, files: Files, table: Table, axis: str, edges: dict[str, list[Names]]
) -> tuple[list[int], str] | None:
    """`edges` has the names along each axis, as the user has stated those."""
    if not edges:
        return None
    (across,) = (names for other, names in edges.items() if other != axis)
    words = [names for names in across if not names.are_numbers]
    if not best_match(table, edges[axis]) and best_match(table, words):
        raise ValueError(
            f"{source}: by gains_axes={','.join(edges)}, the names of {table.name} stand along "
            f"the axis that is not {axis}; swap the two axes"
        )
    found = joined(table, edges[axis])
    if found and files.correlation is not None and found[0] != sorted(found[0]):
        raise ValueError(
            f"{source} and {table.name} have the {axis}s in different orders, and "
            f"{files.correlation} has no names to say which is its own; give all three one order"
        )
    return found


def _unit_of(files: Files) -> _Unit:
    if files.gains_unit is None:
        raise ValueError(
            f"say what {files.gains} holds: set gains_unit to one of {', '.join(UNITS)}"
        )
    if (files.gains_unit == "dbm") != (files.gains_sent_dbm is not None):
        raise ValueError(
            "a received power includes the power that was sent, so gains_unit=dbm and "
            "gains_sent_dbm go together, as in gains_sent_dbm=44"
        )
    return _UNITS[files.gains_unit]


def _of_an_array(source: Source, files: Files, unit: _Unit) -> tuple[Grid, str]:
    """And all that its file holds, in words."""
    with arrays_of(source, "gains", files.gains_variable) as arrays:
        name = chosen(source, arrays, "gains", files.gains_variable)
        values, listing = arrays.load(name), arrays.listing()
        notes = [f"the variable {name}"] * bool(name)
        if hasattr(values, "toarray"):
            values.check_format()  # a damaged file's indices would write outside the array
            values = np.where(values.toarray() == 0, unit.no_path, values.toarray())
            notes.append("what the sparse matrix leaves out has no path")
    if values.dtype.kind not in "iuf":
        advice = "; if they are amplitudes, give the file as channels" * (values.dtype.kind == "c")
        raise ValueError(f"{source}: gains must be real numbers, not {values.dtype}{advice}")
    values = np.atleast_1d(values).astype(np.float64)
    if files.gains_columns:
        values = values[..., chosen_columns(source, files.gains_columns, [""] * values.shape[-1])]
    return Grid(values, notes), listing


def _implied_axes(grid: Grid, tables: dict[str, Table]) -> str | None:
    """Those that the tables leave, by their names or else by their lengths."""
    for axis, table in tables.items():
        has_the_names = [best_match(table, edge) is not None for edge in grid.edges]
        if sum(has_the_names) == 1:
            return "user,station" if has_the_names[0] == (axis == "user") else "station,user"
    lengths = {axis: table.total for axis, table in tables.items()}
    is_a_stack = len(tables) == 2 and grid.values.size > np.prod([*lengths.values()])
    names = GAIN_AXES if is_a_stack else GAIN_AXES[1:]
    if not tables or not (axes := only_reading(grid.values.shape, names, lengths)):
        return "user" if grid.values.size == 1 else None
    return axes


def _how_to_state(values: Array) -> str:
    if values.ndim != 2:
        return (
            f"Set gains_axes to the axes of {values.shape} in order, from {', '.join(GAIN_AXES)}. "
            "The book's L x K x setups is station,user,setup; a map of each station is "
            "station,user,user"
        )
    rows, columns = values.shape
    first = ", ".join(f"{value:.6g}" for value in values[0, :8])
    return (
        f"Set gains_axes=user,station for {rows:,} users and {columns:,} stations; or "
        f"gains_axes=station,user for {rows:,} stations and {columns:,} users; or "
        f"gains_axes=user,user for one station's map of {values.size:,} users. Its first row "
        f"starts {first}; if not all columns are gains, also set gains_columns"
    )


def _linear(source: Source, grid: Grid, files: Files, unit: _Unit) -> Vector:
    values = grid.values
    if files.gains_missing is not None:
        mark: Any = parse_number(files.gains_missing, ".")
        is_marked = (
            np.isnan(values)
            if mark is None or np.isnan(mark)
            else np.isclose(values, mark, _SINGLE, 0)
        )
        values = np.where(is_marked, unit.no_path, values)
        grid.notes.append(f"{is_marked.sum():,} values of {files.gains_missing} have no path")
    with np.errstate(all="ignore"):
        linear = unit.linear(values) * unit.scale
        levels_db = 10 * np.log10(linear)
    if unit.no_path:  # in dB, where a value too low for a float is still an odd one
        levels_db = -np.sign(unit.no_path) * values + 10 * np.log10(unit.scale)
    is_odd, why = impossible_levels(levels_db, is_in_db=bool(unit.no_path))
    if is_odd.any():
        value = grid.values[is_odd][0]
        may_be_a_mark = len(np.unique(grid.values[is_odd])) == 1 or np.isnan(value)
        raise ValueError(
            f"{source}, {grid.place(is_odd)}: {value:g} {why}, with gains_unit={files.gains_unit} "
            f"({is_odd.sum():,} of {is_odd.size:,} values are so). Is that unit right? "
            + f"If the value means no path, set gains_missing={value:g}. " * bool(may_be_a_mark)
            + "If its column holds something else, set gains_columns to the others"
        )
    return linear if files.gains_sent_dbm is None else _from_db(values - files.gains_sent_dbm)
