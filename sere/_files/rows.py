"""A text table or a workbook as rows of cells, under each separator or sheet in turn."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from sere._files.sources import Source

SEPARATORS = (",", "\t", ";", "|", " ")

Row = tuple[int, list[str]]
"""A row's number as an editor shows it, and its trimmed cells."""


class Rows:
    """The rows that are not empty, as they are read."""

    def __init__(self, separator: str, raw: Iterable[Row], name: object) -> None:
        self.separator, self._name = separator, name
        self.unwanted: Callable[[list[str]], bool] | None = None
        """A quick test of untrimmed cells, which spares most rows of a long list any more work."""
        self._rows = self._filled(raw)

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def _filled(self, raw: Iterable[Row]) -> Iterator[Row]:
        for number, cells in raw:
            if self.unwanted and self.unwanted(cells):
                continue
            cells = [cell.strip().strip("\u200b") for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if self.separator and any(
                "\n" in cell and cell.count(self.separator) > 2 * len(cells) for cell in cells
            ):
                problem = "a quotation mark is left open and swallows the rows after it"
                raise ValueError(f"{self._name}, up to row {number}: {problem}")
            if cells:
                yield number, cells


def readings(source: Source) -> Iterator[Rows]:
    """Each way to read a file as rows: one per separator, or one per sheet of a workbook."""
    if source.suffix == ".xlsx" and next(source.blocks(), b"").startswith(b"PK"):
        yield from _sheets(source)
        return
    start = next(source.texts(), "")
    for separator in SEPARATORS:
        yield _TextRows(source, separator, separator in start)


def is_comment(cells: list[str]) -> bool:
    """Not every leading # makes one: #N/A is a value, and #12 may name a site."""
    return bool(re.match(r"#(\s|$)", cells[0])) or (len(cells) == 1 and cells[0].startswith("#"))


class _TextRows(Rows):
    def __init__(self, source: Source, separator: str, is_present: bool) -> None:
        self._line_number, self._is_inside_row = 0, False
        super().__init__(separator, self._parsed(source, is_present), source)

    def _lines(self, source: Source) -> Iterator[str]:
        """An unwanted line without quotes is dropped here, since parsing it is most of its cost."""
        separator = self.separator
        for number, line in enumerate(chain.from_iterable(source.lines()), 1):
            if separator == " ":
                line = line.replace("\t", " ").strip()
            elif (
                self.unwanted
                and not (self._is_inside_row or '"' in line)
                and self.unwanted(line.split(separator))
            ):
                continue
            self._line_number, self._is_inside_row = number, True
            yield line

    def _parsed(self, source: Source, is_present: bool) -> Iterator[Row]:
        reader = csv.reader(self._lines(source), delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                self._is_inside_row = False
                yield self._line_number, cells
        except csv.Error as error:
            if is_present or self._line_number > 1:  # else this is simply the wrong separator
                raise ValueError(f"{source}, up to row {self._line_number}: {error}") from None


def _sheets(source: Source) -> Iterator[Rows]:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        try:
            sheet.reset_dimensions()  # some programs record a wrong extent
            for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                yield number, ["" if value is None else str(value) for value in values]
        except Exception as error:
            raise ValueError(f"{source}: a sheet is damaged ({error})") from None

    data = source.whole()
    try:
        stream = io.BytesIO(data.read_bytes()) if isinstance(data, Path) else data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except Exception as error:  # openpyxl has no one exception for a foreign archive
        raise ValueError(f"{source}: not an .xlsx workbook ({error})") from None
    for sheet in book.worksheets:
        yield Rows("", rows(sheet), source)
