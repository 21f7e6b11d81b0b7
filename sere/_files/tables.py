"""A table of users or stations: the rows that the user keeps, and the columns that count."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from sere._files.numbers import decimal_mark, letters_of, parse_angle, parse_number
from sere._files.sources import Row, is_comment, is_total, trimmed
from sere._types import Array, Vector

METRES, DEGREES = ("x", "y"), ("longitude", "latitude")
HEIGHT = "height"
_SPELLINGS = {
    "x": "(x|easting|xpos|posx|xcoord)(m|metres|meters)?",
    "y": "(y|northing|ypos|posy|ycoord)(m|metres|meters)?",
    "antennas": "(n|num)?antennas?",
    "subnetwork": "subnetwork|subnet",
}
_ANGLES = {
    "latitude": "lat|latitude?|latitudine",
    "longitude": "lon|lng|long|longitude?|longitudine",
}
_ANGLE_PARTS = {
    "": "(wgs84)?(deg|degrees|dd|dms|decimal)?",
    " minutes": "min|mins|minutes",
    " seconds": "sec|secs|seconds",
    " side": "dir|direction|hemisphere|ns|ew",
}
_SPELLINGS |= {
    angle + part: f"({start})({end})"
    for angle, start in _ANGLES.items()
    for part, end in _ANGLE_PARTS.items()
}
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}
_UNIT = re.compile(r"(?i)[\[(]?(m|metres|meters|deg|degrees|°)[\])]?")
_OTHER_LENGTH = re.compile(r"(?i)(^|[\W_])(ft|feet|km)($|[\W_])")
_HEIGHT = re.compile(
    r"(z|zpos|posz|zcoord|h|(antenna)?height(agl)?|alt|altitude)(m|metres|meters|ft|feet)?"
)
_MOST_SEEN = 12


def meaning(heading: str) -> str | None:
    letters = re.sub(r"[^a-z0-9]", "", heading[:100].lower())
    return next((name for name, ways in _SPELLINGS.items() if re.fullmatch(ways, letters)), None)


def is_height(heading: str) -> bool:
    return bool(_HEIGHT.fullmatch(letters_of(heading[:100])))


def require_metres(table: "Table", heading: str, otherwise: str) -> None:
    if _OTHER_LENGTH.search(heading):
        raise ValueError(
            f"{table.name}: {heading[:60]!r} is in feet or kilometres; convert it to metres, "
            f"{otherwise}"
        )


@lru_cache(4096)
def key_of(text: str) -> tuple[float, str]:
    """For comparing and sorting names. Letter case does not count, nor does 1.0 beside 1."""
    is_plain = re.fullmatch(r"[-+]?\d{1,15}([.,]\d*)?", text := text.strip())  # 12E3 is a code
    return (float(text.replace(",", ".")), "") if is_plain else (np.inf, text.casefold())


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    rows: Iterable[Row]
    """As the file has them, until `kept` has made a list of those that count."""
    separator: str = ""
    columns: dict[str, int] = field(default_factory=dict)
    """The place of each that has a meaning."""
    unit: str = "row"
    """What the file calls a row."""
    crs: str | None = None
    """Of x and y."""
    points_from: str | None = None
    """What gave the positions, if no two columns did. East then comes first."""
    notes: tuple[str, ...] = ()
    places: list[int] = field(default_factory=list)
    """Each kept row's place among the file's `total` rows of data."""
    total: int = 0

    def has(self, *columns: str) -> bool:
        return all(column in self.columns for column in columns)

    def heading(self, column: str) -> str:
        is_of_a_point = self.points_from and column in (*METRES, *DEGREES)
        return str(self.points_from) if is_of_a_point else self.header[self.columns[column]][:60]

    def where(self, index: int) -> str:
        return f"{self.name}, {self.unit} {list(self.rows)[index][0]}"

    def error(self, index: int, column: str, problem: str) -> ValueError:
        return ValueError(f"{self.where(index)}, column '{self.heading(column)}': {problem}")

    def only(self, chosen: Array) -> "Table":
        kept = [(row, i) for row, i, one in zip(self.rows, self.places, chosen, strict=True) if one]
        return replace(self, rows=[row for row, _ in kept], places=[place for _, place in kept])

    def cells(self, column: str) -> list[str]:
        return [row[self.columns[column]] for _, row in self.rows]

    def texts(self, column: str) -> list[str]:
        """An angle's columns are put together."""
        if "" in (cells := self.cells(column)):
            advice = "; to leave heights out, set heights=false" * (column == HEIGHT)
            raise self.error(cells.index(""), column, f"the value is missing{advice}")
        if not self.has(f"{column} minutes"):
            return cells
        parts = (self.cells(column + part) for part in _ANGLE_PARTS if self.has(column + part))
        return list(map(" ".join, zip(*parts, strict=True)))

    def numbers(self, *columns: str) -> Vector:
        """(row, column). The columns settle their decimal mark together."""
        every = (cell for column in columns for cell in self.cells(column))
        decimal = decimal_mark(every, self.separator, columns == METRES and bool(self.separator))
        values = np.empty((len(self.places), len(columns)))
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


def with_columns(table: Table) -> Table:
    """Those that the user has named stay."""
    places, header = dict(table.columns), table.header
    for place, name in enumerate(map(meaning, header)):
        if name is None or (table.columns and name not in ("antennas", "subnetwork")):
            continue
        if places.setdefault(name, place) != place:
            plain = [one for one in (places[name], place) if "dms" not in header[one].lower()]
            if len(plain) != 1:
                raise ValueError(
                    f"{table.name}: columns '{header[places[name]]}' and '{header[place]}' both "
                    f"give {name}; rename one"
                )
            places[name] = plain[0]
    return replace(table, columns=places)


class Body:
    """The rows of data that `where` lets through, each with its place among all of them."""

    def __init__(
        self, table: Table, where: dict[str, list[str]], is_far: Callable[[list[str]], bool] | None
    ) -> None:
        """`is_far` is a quick test of untrimmed cells, which spares a long list most work."""
        self._table, self._is_far = table, is_far
        letters = list(map(letters_of, table.header))
        self._tests = [
            (letters.index(letters_of(column)), set(map(key_of, wanted)))
            for column, wanted in where.items()
            if letters_of(column) in letters
        ]
        self.count, self.skipped = 0, Counter[str]()
        self.values_seen: set[str] = set()

    def _is_units(self, cells: list[str]) -> bool:
        columns = self._table.columns
        units = [cells[columns[name]] for name in (*METRES, *DEGREES) if name in columns]
        if self.count or not units or not all(map(_UNIT.fullmatch, units)):
            return False
        if HEIGHT in columns:
            require_metres(self._table, cells[columns[HEIGHT]], "or set heights=false")
        return True

    def _matches(self, cells: list[str]) -> bool:
        for place, wanted in self._tests:
            if key_of(cells[place]) not in wanted:
                if len(self.values_seen) < _MOST_SEEN:
                    self.values_seen.add(cells[place][:40])
                return False
        return True

    def __iter__(self) -> Iterator[tuple[int, Row]]:
        table, is_far, width = self._table, self._is_far, len(self._table.header)
        far, last = 0, (0, [""])
        for number, raw in table.rows:
            if is_far and len(raw) == width and is_far(raw):
                self.count, far = self.count + 1, far + 1
                continue
            if not (cells := trimmed(raw)):
                continue
            padded = cells + [""] * (width - len(cells))
            if cells == table.header or is_comment(cells) or self._is_units(padded):
                self.skipped["with comments, units or the header again"] += 1
                continue
            if table.separator and len(cells) > width:  # a sheet's columns cannot slip
                raise ValueError(
                    f"{table.name}, row {number}: {len(cells)} values under {width} headings; "
                    "is there a decimal comma, a separator inside an unquoted value, or a first "
                    "column without a heading?"
                )
            self.count, last = self.count + 1, (number, padded)
            if self._matches(padded):
                yield self.count - 1, last
            else:
                self.skipped["not matching where"] += 1
        self.skipped["not near"] += far
        label = next(filter(None, last[1]), "")
        if is_total(label) and len(label.split()) <= 1 + label.lower().startswith("grand"):
            raise ValueError(
                f"{table.name}, row {last[0]}: this looks like a row of totals; remove it"
            )
