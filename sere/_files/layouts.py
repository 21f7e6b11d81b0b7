"""Finding the positions in a file of any format, as a header and rows of text under it."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from sere import _checks
from sere._files import geographic
from sere._files.arrays import SUFFIXES, arrays_of, chosen
from sere._files.keywords import Files
from sere._files.numbers import letters_of, parse_height, parse_number, parse_point
from sere._files.sources import Reading, Row, Source, filled, is_comment, readings
from sere._files.tables import DEGREES, METRES, Table, meaning

_MOST_TITLE_ROWS = 50
_OPENCELLID = (
    "radio mcc net area cell unit lon lat range samples changeable created updated averageSignal"
)
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_POINT_HEADING = re.compile(r"(?i)point|location|geom|coord|position|wkt|lat.*lo?n|lo?n.*lat")
_MAPPING_KEY = re.compile(r"""['"]:$""")
_LATITUDE = re.compile(r"(?i)(^|[\W_])(lat|breite|szer)|lat$")
_LONGITUDE = re.compile(r"(?i)(^|[\W_])(lo?ng?|l(ä|ae|a)nge|dł|dl)|lo?ng?$")
_NORTHING = re.compile(r"(?i)north|nord|hoch")
_VARIABLES = {
    "users": re.compile(r"(?i)(.*\.)?(u|ue|user|ms|rx)s?_?(pos.*|loc.*|xy)?"),
    "stations": re.compile(r"(?i)(.*\.)?(ap|bs|station|site|tx)s?_?(pos.*|loc.*|xy)?"),
}
_LOCAL_EXTENT_M = 1e5


def table_in(source: Source, kind: str, files: Files) -> Table:
    """`kind` is "users" or "stations". The rows are not read yet."""
    variable = getattr(files, f"{kind}_variable")
    if source.suffix in SUFFIXES:
        return _of_an_array(source, kind, variable)
    if variable is not None:
        raise ValueError(
            f"{source}: {kind}_variable is for .mat, .npz and HDF5 files; leave it out"
        )
    if table := geographic.table_in(source):
        return table
    needs_positions, starts = files.gains is None and files.channels is None, []
    for reading in readings(source):
        head: list[Row] = []
        for number, cells in islice(filled(reading.rows), _MOST_TITLE_ROWS):
            header = cells[1:] if reading.separator == " " and cells[0] in "#%" else cells
            table = Table(str(source), header, reading.rows, reading.separator)
            if named := _named_columns(header, files.position_columns):
                origin = "the columns " + " and ".join(header[i][:60] for i in named.values())
                return replace(table, columns=named, points_from=origin)
            if _is_header(header, needs_positions):
                return table
            head += [] if is_comment(cells) else [(number, cells)]
        starts += [(reading, head)] if head else []
    for find in (_opencellid, _bare_numbers, _point_column):
        for reading, head in starts:
            if found := find(source, reading, head, bool(files.crs)):
                return found
    first = ", ".join(starts[0][1][0][1]) if starts else ""
    raise ValueError(
        f"{source}: found no header with x and y (metres) or latitude and longitude"
        f"{'' if needs_positions else ', or antennas or subnetwork'}, and no column of points; "
        "give it such a header, or set position_columns to its two headings, east first. "
        f"It starts {first[:120]!r}"
    )


def _is_header(cells: list[str], needs_positions: bool) -> bool:
    found = {meaning(cell) for cell in cells[:1000] if not _MAPPING_KEY.search(cell)}
    has_positions = set(METRES) <= found or set(DEGREES) <= found
    return has_positions or (not needs_positions and bool(found & {"subnetwork", "antennas"}))


def _named_columns(header: list[str], names: list[str] | None) -> dict[str, int]:
    """The places of `position_columns`, by meaning; empty if this is no header that has them."""
    letters = list(map(letters_of, header[:1000]))
    if not names or not all(letters_of(name) in letters for name in names):
        return {}
    east, north = names
    if any(kind.search(east) and not kind.search(north) for kind in (_LATITUDE, _NORTHING)):
        east, north = north, east
    meanings = DEGREES if _LONGITUDE.search(east) and _LATITUDE.search(north) else METRES
    return {
        one: letters.index(letters_of(name))
        for one, name in zip(meanings, (east, north), strict=True)
    }


def _opencellid(source: Source, reading: Reading, head: list[Row], has_crs: bool) -> Table | None:
    header = _OPENCELLID.split()
    if not any(
        cells[0].upper() in _RADIOS and len(header) - 1 <= len(cells) <= len(header)
        for _, cells in head
    ):
        return None
    first = next(i for i, (_, cells) in enumerate(head) if len(cells) > header.index("lon"))
    rows, notes = chain(head[first:], reading.rows), ("it has no header, and OpenCellID's columns",)
    return Table(str(source), header, rows, reading.separator, notes=notes)


def _bare_numbers(source: Source, reading: Reading, head: list[Row], has_crs: bool) -> Table | None:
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
    notes = ("it has no header, so its columns count as x and y",)
    return Table(str(source), header, chain(head, reading.rows), reading.separator, notes=notes)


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


def _point_column(source: Source, reading: Reading, head: list[Row], has_crs: bool) -> Table | None:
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
        for number, cells in chain(head[first:], filled(reading.rows)):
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
    columns = [*own, *["z"] * has_z, *others]
    return Table(str(source), columns, expanded(), points_from=f"{names[place][:40]!r} ({order})")


def _of_an_array(source: Source, kind: str, variable: str | None) -> Table:
    with arrays_of(source, kind, variable) as arrays:
        named = [name for name in arrays.shapes if _VARIABLES[kind].fullmatch(name)]
        name = chosen(source, arrays, kind, variable or (named[0] if len(named) == 1 else None), 1)
        if math.prod(arrays.shapes[name]) > 3 * _checks.MAX_USERS:
            raise ValueError(f"{source}: it is over the limit of {_checks.MAX_USERS:,} positions")
        values = np.asarray(arrays.load(name))
    if values.dtype.kind == "c" and values.size == max(values.shape, default=1):
        points, form = np.column_stack([values.real.ravel(), values.imag.ravel()]), "x + iy"
    elif values.shape == (2, 3):
        raise ValueError(
            f"{source}: the shape (2, 3) reads two ways, as 3 {kind}, or as 2 with x, y and a "
            "height; save a table with the headings x, y and z, or an array with a row of x and y "
            "for each"
        )
    elif values.dtype.kind in "iuf" and values.ndim == 2 and {2, 3} & set(values.shape):
        points, form = values if values.shape[1] in (2, 3) else values.T, "x, y"
    else:
        raise ValueError(
            f"{source}: positions must be a vector of complex numbers or an n x 2 array, not "
            f"{values.dtype} of shape {values.shape}"
        )
    rows = enumerate(([*map(repr, point)] for point in points.astype(float).tolist()), 1)
    header = [*METRES, "z"][: points.shape[1]]
    return Table(str(source), header, rows, points_from=f"{name or 'its array'} ({form})")
