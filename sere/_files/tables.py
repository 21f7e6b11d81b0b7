"""Tables of users or stations."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from sere import _checks
from sere._files.text import Row, decimal_mark, is_comment, parse_number, readings
from sere._types import Vector

METRES, DEGREES = ("x", "y"), ("longitude", "latitude")
_ALIASES = {
    "x": "x|easting|xpos|posx|xcoord",
    "y": "y|northing|ypos|posy|ycoord",
    "latitude": "lat|latitude",
    "longitude": "lon|lng|long|longitude",
    "antennas": "(n|num)?antennas?",
    "subnetwork": "subnetwork|subnet",
}
_UNITS = dict.fromkeys(METRES, "(m|metres|meters)?") | dict.fromkeys(DEGREES, "(deg|degrees|dd)?")
_UNIT = re.compile(r"(?i)[\[(]?(m|metres|meters|deg|degrees|°)[\])]?")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Table:
    path: Path
    separator: str
    rows: list[int]
    headings: dict[str, str]
    cells: dict[str, list[str]]

    def has(self, *columns: str) -> bool:
        return all(column in self.cells for column in columns)

    def error(self, index: int, column: str, problem: str) -> ValueError:
        where = f"{self.path}, row {self.rows[index]}, column '{self.headings[column]}'"
        return ValueError(f"{where}: {problem}")

    def texts(self, column: str) -> list[str]:
        if "" in self.cells[column]:
            raise self.error(self.cells[column].index(""), column, "the value is missing")
        return self.cells[column]

    def numbers(self, *columns: str) -> Vector:
        """(row, column). The columns settle their decimal mark together."""
        may_group = columns == METRES
        every = (cell for column in columns for cell in self.cells[column])
        decimal = decimal_mark(every, self.separator, may_group)
        values = np.empty((len(self.rows), len(columns)))
        for place, column in enumerate(columns):
            for index, cell in enumerate(self.texts(column)):
                if decimal is None and ("," in cell or "." in cell):
                    problem = f"'{cell}' may hold a decimal mark or a thousands separator"
                    raise self.error(index, column, f"{problem}; save as CSV with decimal points")
                value = parse_number(cell.removesuffix("°"), decimal or ".", may_group)
                if value is None or not np.isfinite(value):
                    mixed = value is None and parse_number(cell.replace(",", "."), ".") is not None
                    hint = f" with the decimal mark '{decimal}' of the other rows" if mixed else ""
                    raise self.error(index, column, f"'{cell[:40]}' is not a number{hint}")
                values[index, place] = value
        return values


def _meaning(heading: str) -> str | None:
    letters = re.sub(r"[^a-z0-9]", "", heading.lower())
    for name, spellings in _ALIASES.items():
        if re.fullmatch(f"({spellings}){_UNITS.get(name, '')}", letters):
            return name
    return None


def _is_header(cells: list[str], needs_positions: bool) -> bool:
    found = set(map(_meaning, cells))
    has_positions = set(METRES) <= found or set(DEGREES) <= found
    return has_positions or (not needs_positions and "subnetwork" in found)


def read_table(path: Path, needs_positions: bool) -> Table:
    first: list[str] = []
    for separator, rows in readings(path):
        for _, cells in islice(rows, _MOST_TITLE_ROWS):
            header = cells[1:] if separator == " " and cells[0] == "#" else cells
            if _is_header(header, needs_positions):
                body = list(islice(rows, _checks.MAX_USERS + 1))
                return _collect(path, separator, header, body)
            first = first or cells
    raise ValueError(
        f"{path}: found no header with x and y (metres) or latitude and longitude"
        f"{'' if needs_positions else ', or subnetwork'}; it starts {', '.join(first)[:120]!r}"
    )


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _collect(path: Path, separator: str, header: list[str], body: list[Row]) -> Table:
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        if (name := _meaning(heading)) and places.setdefault(name, place) != place:
            raise ValueError(
                f"{path}: columns '{header[places[name]]}' and '{heading}' both give {name}"
            )
    body = [row for row in body if row[1] != header and not is_comment(row[1])]
    coordinates = [place for name, place in places.items() if name in _UNITS]
    if body and coordinates and all(_UNIT.fullmatch(_cell(body[0][1], i)) for i in coordinates):
        del body[0]
    for number, cells in body[-1:]:
        if _TOTAL.fullmatch(next(filter(None, cells))):
            raise ValueError(f"{path}, row {number}: this looks like a row of totals; remove it")
    if not 1 <= len(body) <= _checks.MAX_USERS:
        raise ValueError(
            f"{path}: a table needs from 1 to {_checks.MAX_USERS:,} rows under its header"
        )
    for number, cells in body:
        if separator and len(cells) > len(header):  # the columns have slipped; a sheet's cannot
            raise ValueError(
                f"{path}, row {number}: {len(cells)} values under {len(header)} headings; "
                "is there a decimal comma, or a separator inside an unquoted value?"
            )
    columns = {name: [_cell(cells, place) for _, cells in body] for name, place in places.items()}
    headings = {name: header[place] for name, place in places.items()}
    return Table(path, separator, [number for number, _ in body], headings, columns)
