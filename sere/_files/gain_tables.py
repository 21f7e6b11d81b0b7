"""A text table or a sheet as a grid of numbers, with the names along its edges."""

import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sere._files.arrays import by_hand
from sere._files.keywords import Files
from sere._files.names import Names, counts_up, heads_names
from sere._files.numbers import decimal_mark, parse_number
from sere._files.sources import Reading, Row, Source, filled, is_comment, is_total, readings
from sere._files.tables import is_height, key_of, meaning
from sere._types import Array

_BLANK = re.compile(r"(?i)\.?nan|#?n/?a|null|none|-+|\?|")
_NUMBERING = re.compile(r"[\W_][a-z]$|[\W\d_]")  # as in AP12, or in path_gain_B
_IN_DB = re.compile(r"(?i)[-+−]?\d[\d.,]{0,30} ?dBm?|dBm?[,;].+")  # also split at its spaces
_COMPLEX = re.compile(r"(?i)\d ?[-+] ?\d[\d.,]{0,30}(e[-+]?\d{1,3})?\*?[ij]\b")


class Grid(NamedTuple):
    """Numbers as a file has them."""

    values: Array
    notes: list[str]
    edges: tuple[list[Names], ...] = ([], [])
    """What may name a table's rows, and its columns."""
    numbers: tuple[list[int], ...] = ()
    """Of those, as an editor shows them."""

    def place(self, flags: Array) -> str:
        """Of the first flagged value, for a message."""
        index = tuple(map(int, np.unravel_index(flags.argmax(), flags.shape)))
        if not self.numbers:
            return f"the entry {index}, counted from 0"
        heading = "".join(f" ({names.cells[index[1]][:40]!r})" for names in self.edges[1])
        return f"row {self.numbers[0][index[0]]}, column {self.numbers[1][index[1]]}{heading}"


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", "."), ".") is not None


def _is_gap(cell: str, missing: str | None) -> bool:
    return bool(_BLANK.fullmatch(cell)) or cell.casefold() == str(missing).casefold()


def _are_known(cells: list[str], known: list[Names]) -> bool:
    """Whether they are just the names in one column of the users or the stations."""
    alike = (names for names in known if len(names.cells) == len(cells) > 1)
    return any(
        all(key_of(cell) in names.distinct for cell in cells) and len(set(cells)) == len(cells)
        for names in alike
    )


def _rows_of(source: Source) -> tuple[str, list[Row]]:
    """By the separator, or from the sheet, that gives the purest rows of numbers."""

    def purity(start: tuple[Reading, list[Row]]) -> tuple[float, int]:
        """Decimal commas also split at ',', but into pieces that are not all numbers."""
        rows = [[cell for cell in cells if re.search(r"\d", cell)] for _, cells in start[1][-3:]]
        rows = [cells if len(cells) < 2 or _is_number(cells[0]) else cells[1:] for cells in rows]
        counts = [(sum(map(_is_number, cells)), len(cells) or 1) for cells in rows]
        return max(((count / total, count) for count, total in counts), key=max, default=(0, 0))

    def data(reading: Reading) -> Reading:
        return reading._replace(rows=(r for r in filled(reading.rows) if not is_comment(r[1])))

    starts = ((one, list(islice(one.rows, 10))) for one in map(data, readings(source)))
    reading, head = max(starts, key=purity)
    return reading.separator, list(chain(head, reading.rows))


def _is_above_the_data(cells: list[str], typical: list[str], missing: str | None) -> bool:
    """Whether a row is a title, the headings or their units, and no row like `typical`."""
    numbers = list(filter(_is_number, cells))
    words, usual_words = (
        sum(not (_is_number(cell) or _is_gap(cell, missing)) for cell in row)
        for row in (cells, typical)
    )
    if not numbers:  # unless no station hears that user
        is_a_rule = missing is None and not "".join(cells).strip("-")
        return is_a_rule or words > usual_words or len(cells) == words
    if len(numbers) < sum(map(_is_number, typical)) / 2 and len(cells) < len(typical) / 2 + words:
        return words > 0
    is_labelled = heads_names(cells[0]) and (bool(cells[0]) or missing is None)
    are_numbered = all(map(str.isdecimal, numbers)) and (words > usual_words or is_labelled)
    return are_numbered or counts_up(numbers)


def _header_and_body(
    source: Source, rows: list[Row], missing: str | None, known: list[Names]
) -> tuple[list[str], list[Row], list[str]]:
    """And notes of the rows below the header that are left out."""
    typical = max((row for _, row in rows[-20:]), key=lambda r: sum(map(_is_number, r)), default=[])
    if not any(map(_is_number, typical)):
        if _COMPLEX.search(" ".join(typical)[:1000]):
            raise ValueError(f"{source}: complex numbers are no gains. {by_hand('channels')}")
        raise ValueError(f"{source}: found no rows of numbers. {by_hand('gains')}")
    typical = next(row for _, row in reversed(rows) if row == typical or _is_like(row, typical))
    are_above = (
        _is_above_the_data(row, typical, missing)
        or _are_known(list(filter(_is_number, row)), known)
        for _, row in rows
    )
    first = next((place for place, is_above in enumerate(are_above) if not is_above), 0)
    wide = [row for _, row in rows[:first] if len(row) > len(typical) / 2]
    header = max(reversed(wide), key=lambda row: len(set(row)), default=[])  # units repeat
    body, left_out = [row for row in rows[first:] if row[1] != header], list[str]()
    while body and _is_below_the_data(body[-1][1], missing, known):
        number, cells = body.pop()
        left_out.append(f"row {number} ({cells[0][:40]!r}) is left out")
    return header, body, left_out


def _is_below_the_data(cells: list[str], missing: str | None, known: list[Names]) -> bool:
    """Whether a last row holds totals or a remark."""
    if (
        len(cells) == 1
        and missing is None
        and not (_is_number(cells[0]) or _is_gap(cells[0], None))
    ):
        return True
    return is_total(cells[0]) and not any(key_of(cells[0]) in names.distinct for names in known)


def _is_like(cells: list[str], other: list[str]) -> bool:
    """Whether it has as many numbers, and is no row of totals."""
    return sum(map(_is_number, cells)) == sum(map(_is_number, other)) and not is_total(cells[0])


def read_grid(source: Source, files: Files, known: list[Names]) -> Grid:
    """`known` are the names that the tables of users and stations have."""
    separator, rows = _rows_of(source)
    header, rows, notes = _header_and_body(source, rows, files.gains_missing, known)
    if not rows:
        raise ValueError(f"{source}: found no rows of gains")
    width = max(len(header), *(len(cells) for _, cells in rows))
    cells = np.array([row + [""] * (width - len(row)) for _, row in rows], object)
    firsts = cells[:, 0].tolist()
    has_names = counts_up(firsts) or _has_only_words(firsts, files.gains_missing)
    if len(header) == width - 1 and has_names and not heads_names("".join(header[:1])):
        header = ["", *header]  # as R writes it
    headings = header + [""] * (width - len(header))
    columns = list(map(Names, headings, cells.T.tolist()))
    has_names |= bool(header and heads_names(header[0])) and width > 1
    if files.gains_columns:
        places = chosen_columns(source, files.gains_columns, headings)
    else:
        places = _places_of_gains(source, columns, has_names, files.gains_missing, known)
    others = [columns[place] for place in sorted(set(range(width)) - set(places))]
    others = [one for one in others if any(one.cells)]
    notes += [f"left out: {', '.join(repr(one.heading[:40]) for one in others[:20])}"] * bool(
        others
    )
    labels = [one for one in others if not meaning(one.heading)]
    repeating = [one for one in labels if 1 < len(set(one.cells)) < len(rows)]
    if len(places) == 1 and len(repeating) > 1 and not files.gains_columns:
        raise ValueError(
            f"{source} seems to have a row for each link. Give it a row for each user and a "
            "column for each station, as pandas' pivot does; if it is one station's, set "
            f"gains_columns={places[0] + 1}"
        )
    grid = Grid(
        cells[:, places],
        notes,
        (labels, [Names("", [headings[place] for place in places])] * bool(header)),
        ([number for number, _ in rows], [place + 1 for place in places]),
    )
    return grid._replace(values=_numbers(source, grid, separator, files.gains_missing))


def _places_of_gains(
    source: Source, columns: list[Names], has_names: bool, missing: str | None, known: list[Names]
) -> list[int]:
    """All columns but those of names, positions and, at the end, totals."""
    headings = [column.heading for column in columns]
    nodes = {cell.casefold() for names in known for cell in names.cells}
    has_positions, places = any(map(meaning, headings)), list[int]()
    for place in range(has_names, len(columns)):
        heading, cells = headings[place], columns[place].cells
        is_empty = not (heading or any(cells) or places)
        is_other = meaning(heading) or (has_positions and is_height(heading))
        is_other = is_other or heads_names(heading or "-") or _are_known(cells, known)
        is_a_node = bool(heading) and heading.casefold() in nodes
        if is_a_node or not (is_empty or is_other or _has_only_words(cells, missing)):
            places.append(place)
    while places and is_total(last := headings[places[-1]]) and last.casefold() not in nodes:
        places.pop()
    _require_alike(source, headings, places, nodes)
    return places


def _has_only_words(cells: Collection[str], missing: str | None) -> bool:
    has_numbers = any(_is_number(cell) or _IN_DB.fullmatch(cell) for cell in cells)
    return not has_numbers and not all(_is_gap(cell, missing) for cell in cells)


def _require_alike(
    source: Source, headings: list[str], places: list[int], known_names: Collection[str]
) -> None:
    """Beside AP1, AP2 and AP3, only the user knows whether `floor` is a station."""
    if not places:
        raise ValueError(f"{source}: found no column of gains")
    stems = {place: _NUMBERING.sub("", headings[place].casefold()) for place in places}
    usual, count = Counter(stems.values()).most_common(1)[0]
    odd = [i for i in places if stems[i] != usual and headings[i].casefold() not in known_names]
    if odd and count > 1:
        first, *_, last = (place + 1 for place in places if stems[place] == usual)
        example = f"{headings[first - 1][:40]!r}"
        raise ValueError(
            f"{source}: the columns {', '.join(repr(headings[i][:40]) for i in odd[:10])} are not "
            f"headed like {example}; set gains_columns to those that are gains, by their headings, "
            f"a pattern or their numbers. Those like {example} lie in {first}-{last}, of "
            f"{len(headings)}"
        )


def _numbers(source: Source, grid: Grid, separator: str, missing: str | None) -> Array:
    """A cell that means no path is NaN."""
    cells = grid.values
    with suppress(ValueError):  # the usual table needs no look at each cell
        return np.asarray(cells.astype(float))
    decimal = decimal_mark(cells.flat, separator, False) or "."
    values = np.frompyfunc(lambda cell: parse_number(cell, decimal), 1, 1)(cells)
    unread = np.equal(values, np.array(None))
    for text in dict.fromkeys(cells[unread]):
        is_blank = bool(_BLANK.fullmatch(text))
        if missing is None or not (
            text.casefold() == missing.casefold() or (is_blank and _BLANK.fullmatch(missing))
        ):
            advice = f"; if it means no path, set gains_missing={'nan' if is_blank else text}"
            is_a_mark = len(text) < 12 and not re.search(r"\d", text)
            raise ValueError(
                f"{source}, {grid.place(cells == text)}: {text[:40]!r} is not a number"
                + advice * is_a_mark
            )
    return np.where(unread, np.nan, values).astype(float)


def chosen_columns(where: object, wanted: list[str], headings: list[str]) -> list[int]:
    """The chosen columns' places, in the order given. A missing heading is an empty text."""
    places: list[int] = []
    folded = [heading.casefold() for heading in headings]
    for item in wanted:
        found = _matching(item.casefold(), folded)
        if not found and "," in item:
            found = chosen_columns(where, [part.strip() for part in item.split(",")], headings)
        if not found:
            names = ", ".join(heading[:40] for heading in headings[:30] if heading)
            raise ValueError(
                f"{where}: gains_columns has {item!r}, which is none of its {len(headings):,} "
                f"columns; numbers count from 1" + f", and the headings are {names}" * bool(names)
            )
        places += found
    return list(dict.fromkeys(places))


def _matching(item: str, headings: list[str]) -> list[int]:
    def place(word: str) -> int | None:
        if (word := word.strip()).isdecimal():  # a number, even among headings that are numbers
            return int(word) - 1 if len(word) < 9 and 1 <= int(word) <= len(headings) else None
        return headings.index(word) if word and word in headings else None

    if (one := place(item)) is not None:
        return [one]
    for dash in re.finditer(r"-|:|\.\.", item):
        first, last = place(item[: dash.start()]), place(item[dash.end() :])
        if first is not None and last is not None:
            return list(range(first, last + 1))
    return [i for i, heading in enumerate(headings) if heading and fnmatchcase(heading, item)]
