"""The columns of a table of users or stations that mean something."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from sere._files.numbers import decimal_mark, parse_angle, parse_number
from sere._types import Array, Vector

METRES, DEGREES = ("x", "y"), ("longitude", "latitude")
_ALIASES = {
    "x": "x|easting|xpos|posx|xcoord",
    "y": "y|northing|ypos|posy|ycoord",
    "latitude": "lat|latitude|latitud|latitudine",
    "longitude": "lon|lng|long|longitude|longitud|longitudine",
    "antennas": "(n|num)?antennas?",
    "subnetwork": "subnetwork|subnet",
}
_UNITS = dict.fromkeys(METRES, "(m|metres|meters)?")
_UNITS |= dict.fromkeys(DEGREES, "(wgs84)?(deg|degrees|dd|dms|decimal)?")
_ANGLE_PARTS = {
    "minutes": "min|mins|minutes",
    "seconds": "sec|secs|seconds",
    "side": "dir|direction|hemisphere|ns|ew",
}
_ALIASES |= {
    f"{name} {part}": f"({_ALIASES[name]})({ends})"
    for name in DEGREES
    for part, ends in _ANGLE_PARTS.items()
}
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}


def letters_of(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def meaning(heading: str) -> str | None:
    letters = re.sub(r"[^a-z0-9]", "", heading[:100].lower())
    for name, spellings in _ALIASES.items():
        if re.fullmatch(f"({spellings}){_UNITS.get(name, '')}", letters):
            return name
    return None


@dataclass(frozen=True)
class Table:
    name: str
    separator: str
    rows: list[int]
    """Their numbers in the file, which calls each a `unit`."""
    headings: dict[str, str]
    cells: dict[str, list[str]]
    unit: str = "row"
    crs: str | None = None
    """Of x and y."""
    places: list[int] = field(default_factory=list)
    """Each row's place among the file's `total` rows of data."""
    total: int = 0
    notes: list[str] = field(default_factory=list)
    is_east_first: bool = False
    """Whether more than the letters x and y says which column points east."""

    def has(self, *columns: str) -> bool:
        return all(column in self.cells for column in columns)

    def where(self, index: int) -> str:
        return f"{self.name}, {self.unit} {self.rows[index]}"

    def error(self, index: int, column: str, problem: str) -> ValueError:
        return ValueError(f"{self.where(index)}, column '{self.headings[column]}': {problem}")

    def only(self, chosen: Array) -> "Table":
        indices = np.flatnonzero(chosen).tolist()
        rows, places = ([values[i] for i in indices] for values in (self.rows, self.places))
        cells = {name: [column[i] for i in indices] for name, column in self.cells.items()}
        return replace(self, rows=rows, places=places, cells=cells)

    def texts(self, column: str) -> list[str]:
        if "" in self.cells[column]:
            raise self.error(self.cells[column].index(""), column, "the value is missing")
        if f"{column} minutes" not in self.cells:
            return self.cells[column]
        parts = (
            self.cells[name] for part in _ANGLE_PARTS if (name := f"{column} {part}") in self.cells
        )
        return [" ".join(row) for row in zip(self.cells[column], *parts, strict=True)]

    def numbers(self, *columns: str) -> Vector:
        """(row, column). The columns settle their decimal mark together."""
        may_group = columns == METRES and bool(self.separator)
        every = (cell for column in columns for cell in self.cells[column])
        decimal = decimal_mark(every, self.separator, may_group)
        values = np.empty((len(self.rows), len(columns)))
        for place, column in enumerate(columns):
            for index, cell in enumerate(self.texts(column)):
                if decimal is None and ("," in cell or "." in cell):
                    problem = f"'{cell}' may hold a decimal mark or a thousands separator"
                    raise self.error(index, column, f"{problem}; save as CSV with decimal points")
                value = parse_number(cell.removesuffix("°"), decimal or ".", columns == METRES)
                mixed = value is None and parse_number(cell.replace(",", "."), ".") is not None
                if value is None and not mixed and column in _HEMISPHERES:
                    value = parse_angle(cell, _HEMISPHERES[column])
                if value is None or not abs(value) < 1e100:
                    hint = f" with the decimal mark '{decimal}' of the other rows" if mixed else ""
                    raise self.error(index, column, f"'{cell[:40]}' is not a number{hint}")
                values[index, place] = value
        return values
