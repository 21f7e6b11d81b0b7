"""Files as people save them: encodings, separators, spreadsheets and ways to write a number."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

MAX_TEXT_BYTES = 2**29
SEPARATORS = (",", "\t", ";", "|", " ")

Row = tuple[int, list[str]]
"""A row's number as an editor shows it, and its trimmed cells."""

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_SPACE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([\s'’]\d{3})+([.,]\d*)?")


def check_file(path: Path, most_bytes: int) -> None:
    try:
        if not path.is_file():
            raise ValueError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
        with path.open("rb") as file:
            if file.read(4) == b"PK\x03\x04":  # what counts is the size once unpacked
                with zipfile.ZipFile(file) as archive:
                    size = sum(member.file_size for member in archive.infolist())
    except (OSError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: cannot be read ({error})") from None
    if size > most_bytes:
        raise ValueError(f"{path}: {size:,} bytes is over the limit of {most_bytes:,}")
    if size == 0:
        raise ValueError(f"{path}: the file is empty")


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> tuple[str, bool]:
    """The text with plain line ends, and whether a Windows code page had to be guessed."""
    check_file(path, most_bytes)
    data, guessed = path.read_bytes(), False
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\x00" in text:
        raise ValueError(f"{path}: not a text file; save a table as CSV or .xlsx")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def readings(path: Path) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each way to read a file as rows: one per separator, or one per sheet of a workbook."""
    check_file(path, MAX_TEXT_BYTES)
    with path.open("rb") as file:
        is_workbook = file.read(4) == b"PK\x03\x04"
    if is_workbook:
        yield from _sheets(path)
        return
    text, _ = read_text(path)
    for separator in SEPARATORS:
        yield separator, _text_rows(path, text, separator)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for number, cells in rows:
        cells = [cell.strip().strip("\u200b") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def is_comment(cells: list[str]) -> bool:
    """Not every leading # makes one: #N/A is a value, and #12 may name a site."""
    return bool(re.match(r"#(\s|$)", cells[0])) or (len(cells) == 1 and cells[0].startswith("#"))


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for number, cells in _filled((reader.line_num, cells) for cells in reader):
            if any("\n" in cell and cell.count(separator) > 2 * len(cells) for cell in cells):
                raise csv.Error("a quotation mark is left open and swallows the rows after it")
            yield number, cells
    except csv.Error as error:
        if separator in text:  # else this is simply the wrong separator
            raise ValueError(f"{path}, up to row {reader.line_num}: {error}") from None


def _sheets(path: Path) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except Exception as error:  # openpyxl has no one exception for a foreign archive
        raise ValueError(f"{path}: not an .xlsx workbook ({error})") from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong extent
        rows = (
            (number, ["" if value is None else str(value) for value in values])
            for number, values in enumerate(sheet.iter_rows(values_only=True), start=1)
        )
        yield "", _filled(rows)


def decimal_mark(cells: Iterable[str], separator: str, may_group: bool) -> str | None:
    """The decimal mark that these cells use; None if they read both ways, as 1,234 does."""
    votes, doubtful = {".": 0, ",": 0}, set()
    for cell in cells:
        if (last := max(cell.rfind("."), cell.rfind(","))) < 0:
            continue
        mark = cell[last]
        if may_group and _GROUPED[mark].fullmatch(cell):
            doubtful.add(mark)
        else:
            votes[mark] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    usual = "," if separator == ";" else "."
    return usual if doubtful <= {usual} else None


def parse_number(cell: str, decimal: str, may_group: bool = False) -> float | None:
    other = "," if decimal == "." else "."
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if may_group and _SPACE_GROUPED.fullmatch(cell):
        cell = re.sub(r"[\s'’]", "", cell)
    if may_group and _GROUPED[other].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or "_" in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
