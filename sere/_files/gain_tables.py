"""Which cells of a text table or a sheet are gains."""

import re
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sere._files.gain_checks import Matrix
from sere._files.gain_options import chosen_columns, is_blank, is_missing
from sere._files.numbers import decimal_mark, parse_number
from sere._files.rows import Row, Rows, is_comment, readings
from sere._files.sources import Source
from sere._types import Array, Vector

_SUMMARY = r"(grand |sub)?(totals?|sum|mean|average|avg|median|std|max(imum)?|min(imum)?)"
_IS_SUMMARY = re.compile(rf"(?i){_SUMMARY}([ _(:].*)?")
_IS_REMARK = re.compile(r"(?i)(remarks?|notes?|comments?|description|name|label)s?")
_IS_NO_GAIN = re.compile(
    r"(?i)((user|ue|ap|bs|station|site)[ _]?)?(id|index|idx|no\.?|nr\.?|number|#)?"
    r"|x|y|x_m|y_m|lat|lon|latitude|longitude|unnamed: 0"
)
_IS_TIME = re.compile(
    r"(?i)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d)([ T:.,+\-]+\d+)* ?(Z|UTC|[AP]M)?"
)
_NUMBER = r"\d[\d.,]{0,30}(e[-+]?\d{1,3})?"
_COMPLEX = re.compile(rf"(?i)-?{_NUMBER} ?[-+] ?{_NUMBER}\*?[ij]\b")
_IS_A_CHANNEL = "is a complex number; save power gains |h|², not channels"


class GainTable(NamedTuple):
    matrix: Matrix
    row_names: list[str]
    notes: list[str]
    gap: str | None
    """The message for the first empty cell, which is NaN in the matrix."""


def _numeric(cells: list[str]) -> int:
    return sum(parse_number(cell.replace(",", "."), ".") is not None for cell in cells)


def _counts_up(cells: list[str]) -> bool:
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in runs


def _are_identifiers(cells: list[str], others: list[str]) -> bool:
    """Distinct whole numbers, among values that are nothing of the kind."""
    if len(cells) < 2 or len(set(cells)) < len(cells) or not all(map(str.isdecimal, cells)):
        return False
    values = [
        value for cell in others if (value := parse_number(cell.replace(",", "."), ".")) is not None
    ]
    if not values or max(values) < 1:
        return bool(values) and max(map(float, cells)) > 1
    rising = len(cells) > 2 and cells == sorted(cells, key=float)
    return rising and sum(value % 1 != 0 for value in values) > len(values) / 2


def _best_reading(source: Source) -> tuple[str, list[Row]]:
    def fit(start: tuple[Rows, list[Row]]) -> tuple[float, int]:
        """Decimal commas also split at ',', but into pieces that are not all numbers."""
        rows = [cells for _, cells in start[1] if not is_comment(cells)]
        cells = max(rows[-3:], key=_numeric, default=[""])
        cells = cells[1:] if len(cells) > 1 and not _numeric(cells[:1]) else cells
        while len(cells) > 1 and not re.search(r"\d", cells[-1]):  # remarks
            cells = cells[:-1]
        return _numeric(cells) / len(cells), _numeric(cells)

    rows, head = max(((rows, list(islice(rows, 10))) for rows in readings(source)), key=fit)
    return rows.separator, [row for row in chain(head, rows) if not is_comment(row[1])]


def _is_heading(rows: list[Row], missing: str | None) -> bool:
    """Words, a title with a number in it, or the stations' numbers."""
    cells = rows[0][1]
    unheard = [cell for cell in cells if cell and (is_blank(cell) or is_missing(cell, missing))]
    is_units = missing is None and not _numeric(cells) and not "".join(unheard).strip("-")
    if len(unheard) > 1 and not is_units:  # a user whom few stations hear
        return False
    named = not _numeric(cells[:1])
    if not _numeric(cells) or (named and _numeric(cells) < _numeric(rows[-1][1]) / 2):
        return True
    numbers = [cell for cell in cells[named:] if _numeric([cell])]
    others = [cell for _, row in rows[1:4] for cell in row[1:]]
    return _counts_up(numbers) or _are_identifiers(numbers, others)


def read_gain_table(source: Source, wanted: list[str] | None, missing: str | None) -> GainTable:
    (separator, rows), header, notes = _best_reading(source), list[str](), list[str]()
    first, last_row = 0, rows[-1][1] if rows else []
    while first < len(rows) and _is_heading([*rows[first : first + 4], rows[-1]], missing):
        # A row of units is as long as the headings, but repeats itself.
        header = max(rows[first][1], header, key=lambda cells: (len(cells), len(set(cells))))
        first += 1
    for number, cells in (row for row in rows[first:] if _IS_SUMMARY.fullmatch(row[1][0])):
        notes.append(f"row {number} ('{cells[0][:40]}') is left out")
    rows = [
        row for row in rows[first:] if not _IS_SUMMARY.fullmatch(row[1][0]) and row[1] != header
    ]
    while len(rows) > 1 and not _numeric(rows[-1][1]) and len(rows[-1][1]) < len(rows[0][1]) / 2:
        if is_missing("", missing) and not _numeric(rows[0][1][:1]) and rows[0][1][0]:
            raise ValueError(
                f"{source}, row {rows[-1][0]}: this may be a user with no path, or a remark; "
                "write nan in its cells, or remove it"
            )
        notes.append(f"row {rows.pop()[0]} has only words, and is left out")
    if not rows:
        if found := _COMPLEX.search(" ".join(last_row)[:1000]):
            raise ValueError(f"{source}: '{found[0]}' {_IS_A_CHANNEL}")
        raise ValueError(f"{source}: found no rows of numbers")
    width = max(len(cells) for _, cells in rows)
    width = max(width, len(header)) if is_missing("", missing) else width
    firsts = [cells[0] for _, cells in rows]
    if len(header) == width - 1 and header and not _IS_NO_GAIN.fullmatch(header[0]):
        is_index = not _numeric(firsts) or _counts_up(firsts)  # as R writes it, with no heading
        header = [""] * is_index + header
    header = header if len(header) > width / 2 else []  # else it is a title
    names = header + [""] * (width - len(header))
    columns = chosen_columns(source, wanted, names) if wanted else []
    for place, name in enumerate(() if wanted else names):
        cells = [row[place] if place < len(row) else "" for _, row in rows]
        is_unheard = all(is_missing(cell, missing) for cell in cells) and bool(name or place)
        is_unheard &= not (_IS_REMARK.fullmatch(name) or (name and _IS_NO_GAIN.fullmatch(name)))
        if not is_unheard and (why := _no_gains(source, name, cells, rows, place, bool(header))):
            notes += [
                f"column {f'{name[:40]!r}' if name else place + 1} ({why}) is left out"
            ] * any(cells)
        else:
            columns.append(place)
    values, gap = _values(source, rows, columns, separator, missing)
    _refuse_totals(source, values, f"row {rows[-1][0]}")
    _refuse_totals(source, values.T, f"column {columns[-1] + 1}")
    numbers = [number for number, _ in rows], [place + 1 for place in columns]
    matrix = Matrix(values, *numbers, [names[place] for place in columns])
    return GainTable(matrix, [] if 0 in columns else firsts, notes, gap)


def _no_gains(
    source: Source, name: str, cells: list[str], rows: list[Row], place: int, headed: bool
) -> str | None:
    if _IS_SUMMARY.fullmatch(name):
        return "totals"
    if _IS_REMARK.fullmatch(name) or (name and _IS_NO_GAIN.fullmatch(name)):
        return "no gains, by its heading"
    if not any(cells):
        if name:
            raise ValueError(
                f"{source}: the column '{name[:40]}' has no values; if it has no path "
                "set gains_missing=nan, and otherwise remove it"
            )
        return "empty" if place == 0 else None
    if all(_IS_TIME.fullmatch(cell[:50]) for cell in cells if cell):
        return "times"
    if not _numeric(cells):
        before = all(not _numeric(row[1:place]) for _, row in rows[:50])
        at_edge = before or all(not _numeric(row[place:]) for _, row in rows[:50])
        return "words" if at_edge and not all(map(is_blank, cells)) else None
    others = (
        [cell for _, row in rows[:50] for cell in row[:place] + row[place + 1 :]]
        if cells[0].isdecimal()
        else []
    )
    indexed = place == 0 and ((headed and not name) or _counts_up(cells))
    return "identifiers" if indexed or _are_identifiers(cells, others) else None


def _values(
    source: Source, rows: list[Row], columns: list[int], separator: str, missing: str | None
) -> tuple[Vector, str | None]:
    if not columns:
        raise ValueError(f"{source}: found no column of gains")
    last, gap = max(columns), None
    every = (cells[place] for _, cells in rows for place in columns if place < len(cells))
    decimal = decimal_mark(every, separator, False) or "."
    matrix = np.empty((len(rows), len(columns)))
    for index, (number, cells) in enumerate(rows):
        if len(cells) <= last and not is_missing("", missing):
            gap = gap or (
                f"{source}, row {number}: {len(cells)} values, not {last + 1}; if an empty cell "
                "means no path, set gains_missing=nan"
            )
        texts = [cells[place] if place < len(cells) else "" for place in columns]
        values = [parse_number(text, decimal) for text in texts]
        for place in (i for i, value in enumerate(values) if value is None):
            if not is_missing(text := texts[place], missing):
                mark = "nan" if is_blank(text) else repr(text[:40])
                what = _IS_A_CHANNEL if _COMPLEX.search(text[:100]) else "is not a number"
                fault = f"{source}, row {number}, column {columns[place] + 1}: '{text[:40]}' {what}"
                if len(text) < 12 and not re.search(r"\d", text):
                    fault += f"; if it means no path, set gains_missing={mark}"
                if not is_blank(text):
                    raise ValueError(fault)
                gap = gap or fault
            values[place] = np.nan
        matrix[index] = values
    return matrix, gap


def _refuse_totals(source: Source, values: Array, last: str) -> None:
    if min(values.shape) < 3 or not np.isfinite(values).all() or not np.ptp(values, axis=0).all():
        return
    with np.errstate(all="ignore"):
        for what, found in (("sum", values[:-1].sum(axis=0)), ("mean", values[:-1].mean(axis=0))):
            close = np.allclose(values[-1], found, rtol=1e-3, atol=0)
            if close and np.ptp(values[-1]) > 0.01 * np.abs(values[-1]).max():
                raise ValueError(
                    f"{source}, {last}: this is the {what} of the others, and no gains; remove it"
                )
