"""Finding the positions in a file of any format, as a header and rows of text under it."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from sere import _checks
from sere._files import geographic
from sere._files.arrays import SUFFIXES, arrays_of, require_array
from sere._files.named_positions import NamedPositions
from sere._files.numbers import parse_height, parse_number, parse_point
from sere._files.roles import role_of
from sere._files.rows import Row, Rows, is_comment, readings
from sere._files.sources import Source
from sere._files.table import DEGREES, METRES, meaning
from sere._types import Array

_MOST_TITLE_ROWS = 50
_OPENCELLID = (
    "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal"
)
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_POINT_HEADING = re.compile(r"(?i)point|location|geom|coord|position|wkt|lat.*lo?n|lo?n.*lat")
_MAPPING_KEY = re.compile(r"""['"]:$""")
_LOCAL_EXTENT_M, _HIGHEST_M = 1e5, 50


@dataclass
class Layout:
    header: list[str]
    rows: Iterable[Row]
    separator: str = ""
    reading: Rows | None = None
    """Where `rows` come straight from, so that a filter can act there."""
    unit: str = "row"
    crs: str | None = None
    notes: list[str] = field(default_factory=list)
    point_column: str | None = None
    positions: dict[str, int] = field(default_factory=dict)
    """The places of the coordinates, where the user has named them."""


def layout_of(
    source: Source,
    role: str,
    variable: str | None,
    needs_positions: bool,
    has_crs: bool,
    named: NamedPositions | None,
    wants_heights: bool,
) -> Layout:
    if source.suffix in SUFFIXES:
        return _from_array(source, role, variable, wants_heights)
    if variable is not None:
        raise ValueError(
            f"{source}: {role}_variable is for .mat, .npz and HDF5 files; leave it out"
        )
    if kind := geographic.kind_of(source):
        read = geographic.read_kml if kind == "KML" else geographic.read_geojson
        return _from_features(read(source), kind, has_crs)
    starts = []
    for rows in readings(source):
        head: list[Row] = []
        for row in islice(rows, _MOST_TITLE_ROWS):
            header = row[1][1:] if rows.separator == " " and row[1][0] == "#" else row[1]
            positions = named.places(header) if named else {}
            if positions or _is_header(header, needs_positions):
                return Layout(header, rows, rows.separator, rows, positions=positions)
            head.append(row)
        starts.append((rows, [row for row in head if not is_comment(row[1])]))
    for find in (_opencellid, _bare_numbers, _point_column):
        for rows, head in starts:
            if head and (layout := find(source, rows, head, has_crs)):
                return layout
    first = next((", ".join(head[0][1]) for _, head in starts if head), "")
    raise ValueError(
        f"{source}: found no header with x and y (metres) or latitude and longitude"
        f"{'' if needs_positions else ', or subnetwork'}, and no column of points; name the "
        f"columns so, or set position_columns to the two headings, east first. "
        f"It starts {first[:120]!r}"
    )


def _is_header(cells: list[str], needs_positions: bool) -> bool:
    found = {meaning(cell) for cell in cells[:1000] if not _MAPPING_KEY.search(cell)}
    has_positions = set(METRES) <= found or set(DEGREES) <= found
    return has_positions or (not needs_positions and "subnetwork" in found)


def _opencellid(source: Source, rows: Rows, head: list[Row], has_crs: bool) -> Layout | None:
    header = _OPENCELLID.split()
    if not any(
        cells[0].upper() in _RADIOS and len(header) - 1 <= len(cells) <= len(header)
        for _, cells in head
    ):
        return None
    first = next(i for i, (_, cells) in enumerate(head) if len(cells) > header.index("lon"))
    notes = ["it has no header, and OpenCellID's columns"]
    return Layout(header, chain(head[first:], rows), rows.separator, rows, notes=notes)


def _bare_numbers(source: Source, rows: Rows, head: list[Row], has_crs: bool) -> Layout | None:
    """Two columns with no header, or with the numbers that pandas gives them and their rows."""

    def is_pair(cells: list[str]) -> bool:
        return len(cells) == 2 and all(
            parse_number(cell.replace(",", "."), ".") is not None for cell in cells
        )

    header, lengths = ["x", "y"], [len(cells) for _, cells in head]
    if head[0][1] == ["", "0", "1"]:
        header, head = ["", *header], head[1:]
    elif head[0][1] == ["0", "1"] and any("." in cell for _, cells in head[1:2] for cell in cells):
        head = head[1:]
    else:
        first = next((i for i, (_, cells) in enumerate(head) if is_pair(cells)), len(head))
        if 2 in lengths[:first]:  # a header, which names something else
            return None
        head = head[first:]
    if not head or not all(is_pair(cells[len(header) - 2 :]) for _, cells in head[:5]):
        return None
    notes = ["it has no header, so its columns count as x and y"]
    return Layout(header, chain(head, rows), rows.separator, notes=notes)


def _header_above(head: list[Row], first: int, places: list[int]) -> tuple[list[str], int]:
    """The header, and where the data starts: that may be above the `first` readable point."""
    width = len(head[first][1])
    wide = [i for i in range(first) if len(head[i][1]) >= width]
    named = [i for i in wide if any(_POINT_HEADING.search(head[i][1][place]) for place in places)]
    if not wide:
        return [], first
    # Only a table of one column has titles as wide as itself.
    found = wide[0] if width > 1 else (named or wide)[-1]
    return head[found][1], found + 1


def _point_column(source: Source, rows: Rows, head: list[Row], has_crs: bool) -> Layout | None:
    first = next((i for i, (_, cells) in enumerate(head) if any(map(parse_point, cells))), None)
    if first is None:
        return None
    number, cells = head[first]
    points = {place: point for place, cell in enumerate(cells) if (point := parse_point(cell))}
    header, first = _header_above(head, first, list(points))
    is_row_vector = len(points) == len(cells) > 1 and first == len(head) - 1 and not header
    if is_row_vector:  # as MATLAB writes positions
        head, first, cells = [(number, [cell]) for cell in cells], 0, cells[:1]
        points = {0: points[0]}
    names = header + [f"column {place + 1}" for place in range(len(header), len(cells))]
    places = [place for place in points if _POINT_HEADING.search(names[place])] or list(points)
    if any(
        not np.allclose(points[place][1:], points[places[0]][1:], rtol=0, atol=1e-3)
        for place in places
    ):
        shown = " and ".join(repr(names[place][:40]) for place in places[:2])
        raise ValueError(
            f"{source}: the columns {shown} both hold points; remove the one that you do not mean"
        )
    place, (form, x, y) = places[0], points[places[0]]
    if form == "pair" and len(cells) == 1 and not _POINT_HEADING.search(names[0]):
        return None  # two columns, read with the wrong separator
    in_degrees = form != "complex" and not has_crs and abs(x) <= 360 and abs(y) <= 360
    if form == "WKT" and not (has_crs or in_degrees) and max(abs(x), abs(y)) > _LOCAL_EXTENT_M:
        raise ValueError(
            f"{source}: the points in {names[place][:40]!r} are in a map's "
            "own units; give its crs, as EPSG:3857"
        )
    reversed_pair = form == "pair" and bool(re.search(r"(?i)lo?n.*lat|x.?y", names[place]))
    has_z = form == "WKT" and bool(parse_height(cells[place]))

    def expanded() -> Iterator[Row]:
        for number, cells in chain(head[first:], rows):
            if cells == header or is_comment(cells):
                continue
            cell = cells[place] if place < len(cells) else ""
            if (point := parse_point(cell)) is None and cell:
                raise ValueError(
                    f"{source}, row {number}, column {names[place][:40]!r}: "
                    f"'{cell[:40]}' is not a point"
                )
            pair = ["", ""] if point is None else [repr(point[1]), repr(point[2])]
            yield number, pair[:: -1 if reversed_pair else 1] + [parse_height(cell)] * has_z + cells

    own = DEGREES if in_degrees or form == "pair" else METRES
    others = [
        name if meaning(name) not in (*DEGREES, *METRES) else f"{name} (other)" for name in names
    ]
    order = {"pair": "lon, lat" if reversed_pair else "lat, lon", "complex": "x + iy"}.get(
        form, form
    )
    return Layout(
        [*own, *["z"] * has_z, *others], expanded(), point_column=f"{names[place][:40]!r} ({order})"
    )


def _from_features(features: geographic.Features, kind: str, has_crs: bool) -> Layout:
    def text(value: Any) -> str:
        return "" if value is None or isinstance(value, list | dict) else str(value).strip()

    names = [
        name
        for name in features.properties()
        if (meaning(name) or "antennas") in ("antennas", "subnetwork")
    ]
    projected = features.crs or (
        has_crs
        and kind == "GeoJSON"
        and any(
            isinstance(value, int | float) and abs(value) > 360
            for value in features.points[0][1][:2]
        )
    )
    # Maps that lie on the ground often give every point the height 0.
    has_z = any(parse_number(text(z), ".") for _, at, _ in features.points for z in at[2:3])
    rows = (
        (number, [*map(text, [*at, None][: 2 + has_z]), *(text(held.get(name)) for name in names)])
        for number, at, held in features.points
    )
    header = [*(METRES if projected else DEGREES), *["z"] * has_z, *names]
    return Layout(
        header,
        rows,
        unit="feature",
        crs=features.crs,
        notes=features.notes,
        point_column=f"its {kind} points",
    )


def _from_array(source: Source, role: str, variable: str | None, wants_heights: bool) -> Layout:
    with arrays_of(source) as arrays:
        shapes = arrays.shapes
        if variable is None:
            shaped = [
                k
                for k, shape in shapes.items()
                if (1 <= len(shape) <= 2 and min(shape) <= 3) or len(shape) == 1
            ]
            shaped = [k for k in shaped if math.prod(shapes[k]) > 1] or shaped
            found = [k for k in shaped if role_of(k) == role] or [
                k for k in shaped if not role_of(k) and len(shaped) == 1
            ]
            variable = found[0] if len(found) == 1 else None
        if variable is None and len(shapes) == 1 and not role_of(next(iter(shapes))):
            (variable,) = shapes  # its shape is then refused by name
        variable = require_array(source, arrays, f"{role}_variable", variable)
        if math.prod(shapes[variable]) > 3 * _checks.MAX_USERS:
            raise ValueError(
                f"{source}: the shape {shapes[variable]} is over the limit "
                f"of {_checks.MAX_USERS:,} positions"
            )
        values = np.asarray(arrays.load(variable))
    form = "x + iy"
    if values.dtype.kind == "c" and values.size == max(values.shape, default=1):
        points = np.column_stack([values.real.ravel(), values.imag.ravel()])
    elif values.dtype.kind in "iuf" and values.ndim == 2 and {2, 3} & set(values.shape):
        columns = (2 in values.shape and values.shape[1] != 2) or values.shape[1] not in (2, 3)
        points, form = values.T if columns else values, "x, y"
        may_be_rows = wants_heights and values.shape == (2, 3)
        if may_be_rows or (len(points) == 3 and _are_heights(points[2], points[:2])):
            raise ValueError(
                f"{source}: the shape {values.shape} reads two ways, as 3 {role}, or as "
                f"{points.shape[1]} with x, y and a height; for those save a table with the "
                "headings x, y and z, or leave the heights out, and save one row for each. Complex "
                "numbers x + iy always read one way"
            )
    else:
        raise ValueError(
            f"{source}: positions must be a vector of complex numbers or an n x 2 array, not "
            f"{values.dtype} of shape {values.shape}"
        )
    rows = enumerate(([*map(repr, point)] for point in points.astype(float).tolist()), 1)
    header = [*METRES, "z"][: points.shape[1]]
    return Layout(header, rows, point_column=f"{variable or 'its array'} ({form})")


def _are_heights(last: Array, others: Array) -> bool:
    return bool(
        0 < last.min() <= last.max() <= min(_HIGHEST_M, np.abs(others).max() / 5)
        and np.ptp(last) <= last.max() / 2
    )
