"""Reading a table of users or stations."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from sere import _checks
from sere._files.heights import place_of_heights
from sere._files.layouts import Layout, layout_of
from sere._files.named_positions import NamedPositions
from sere._files.numbers import parse_number
from sere._files.rows import Row, is_comment
from sere._files.selection import Filter, Selection
from sere._files.sources import MAX_BYTES, MAX_FILTERED_BYTES, Source
from sere._files.table import DEGREES, METRES, Table, meaning

_UNIT = re.compile(r"(?i)[\[(]?(m|metres|meters|deg|degrees|°)[\])]?")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_ROWS_AT_ONCE, _ROWS_TRIED = 100_000, 20


def read_table(
    path: Path,
    role: str,
    variable: str | None,
    crs: str | None,
    selection: Selection,
    needs_positions: bool,
    named: NamedPositions | None,
    heights: bool | str,
) -> Table:
    source = Source.of(path, MAX_FILTERED_BYTES if selection else MAX_BYTES)
    layout = layout_of(
        source, role, variable, needs_positions, crs is not None, named, bool(heights)
    )
    places = _places(source, layout.header, layout.positions)
    height, of_heights = place_of_heights(source, layout.header, heights)
    places |= height
    is_east_first = bool(layout.positions or layout.point_column)
    if crs is not None and not places.keys() & set(METRES) and _has_map_units(layout, places):
        places["x"], places["y"] = (places.pop(name) for name in DEGREES)
        is_east_first = True
    is_east_first |= "x" in places and "east" in layout.header[places["x"]].lower()
    chosen = Filter(selection, layout.header, places)
    headings = {name: layout.header[place] for name, place in places.items()}
    if layout.point_column:
        headings |= {name: layout.point_column for name in places if name in (*DEGREES, *METRES)}
    crs = (layout.crs or crs) if places.keys() >= set(METRES) else None
    table = Table(
        str(source), layout.separator, [], headings, {name: [] for name in places}, layout.unit, crs
    )
    table = replace(table, is_east_first=is_east_first)
    body = _Body(source, layout, places, chosen)
    rows = iter(body)
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        cells = {name: [_cell(row[1], place) for _, row in batch] for name, place in places.items()}
        numbers = [row[0] for _, row in batch]
        part = chosen.nearby(
            replace(table, rows=numbers, cells=cells, places=[place for place, _ in batch])
        )
        for held, more in ((table.rows, part.rows), (table.places, part.places)):
            held.extend(more)
        for name, column in table.cells.items():
            column.extend(part.cells[name])
        if len(table.rows) > _checks.MAX_USERS:
            raise ValueError(
                f"{source}: over the limit of {_checks.MAX_USERS:,} rows; "
                "choose fewer with near or where"
            )
    skipped = [f"{count:,} {why}" for why, count in chosen.skipped.items()]
    if not table.rows and skipped:
        examples = ", ".join(sorted(chosen.values_seen))
        seen = f"; it has values such as {examples}" if chosen.values_seen else ""
        raise ValueError(
            f"{source}: no row is left ({', '.join(skipped)}); check near=(lat, "
            f"lon, radius_m) and where{seen}"
        )
    if not table.rows:
        raise ValueError(
            f"{source}: a table needs from 1 to {_checks.MAX_USERS:,} rows under its header"
        )
    if body.no_data:
        skipped.append(f"{body.no_data:,} with comments, units or the header again")
    said = f"{len(table.rows):,} {layout.unit}s kept, " + (
        f"skipped {', '.join(skipped)}" if skipped else "none skipped"
    )
    return replace(table, total=body.count, notes=[said, *layout.notes, *of_heights])


def _has_map_units(layout: Layout, places: dict[str, int]) -> bool:
    """Whether columns that are named as degrees hold numbers that no angle has."""
    if not places.keys() >= set(DEGREES):
        return False
    rows = iter(layout.rows)
    head = list(islice(rows, _ROWS_TRIED))
    layout.rows = chain(head, rows)
    cells = (_cell(cells, places[name]) for _, cells in head for name in DEGREES)
    return any(abs(parse_number(cell.replace(",", "."), ".") or 0) > 360 for cell in cells)


def _places(source: Source, header: list[str], positions: dict[str, int]) -> dict[str, int]:
    places = dict(positions)
    for place, heading in enumerate(header):
        name = meaning(heading)
        if positions and name not in ("antennas", "subnetwork"):
            continue
        if name and places.setdefault(name, place) != place:
            plain = [one for one in (places[name], place) if "dms" not in header[one].lower()]
            if len(plain) != 1:
                raise ValueError(
                    f"{source}: columns '{header[places[name]]}' and "
                    f"'{heading}' both give {name}; rename one"
                )
            places[name] = plain[0]
    return places


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


class _Body:
    """The rows of data that the filter lets through, each with its place among all of them."""

    def __init__(
        self, source: Source, layout: Layout, places: dict[str, int], chosen: Filter
    ) -> None:
        self._source, self._layout, self._chosen = source, layout, chosen
        self._coordinates = [place for name, place in places.items() if name in (*DEGREES, *METRES)]
        self.count = self.no_data = 0

    def _quickly_rejects(self, cells: list[str]) -> bool:
        """Reject only a well-formed row, so that the full parser sees every odd one."""
        header = self._layout.header
        if len(cells) != len(header) or not cells[0] or cells[0][0] == "#" or cells[0] == header[0]:
            return False
        rejected = self._chosen.rejects(cells)
        self.count += rejected
        return rejected

    def __iter__(self) -> Iterator[tuple[int, Row]]:
        layout, header, last = self._layout, self._layout.header, None
        for number, cells in layout.rows:
            is_units = (
                not self.count
                and self._coordinates
                and all(_UNIT.fullmatch(_cell(cells, i)) for i in self._coordinates)
            )
            if cells == header or is_comment(cells) or is_units:
                self.no_data += 1
                continue
            if layout.separator and len(cells) > len(header):  # a sheet's columns cannot slip
                raise ValueError(
                    f"{self._source}, row {number}: {len(cells)} values "
                    f"under {len(header)} headings; "
                    "is there a decimal comma, or a separator inside an unquoted value?"
                )
            self.count, last = self.count + 1, (number, cells)
            if not self._chosen.rejects(cells):
                yield self.count - 1, last
            if self.count == 1 and layout.reading and self._chosen.is_active:
                layout.reading.unwanted = self._quickly_rejects
        if last and _TOTAL.fullmatch(next(filter(None, last[1]), "")):
            raise ValueError(
                f"{self._source}, row {last[0]}: this looks like a row of totals; remove it"
            )
