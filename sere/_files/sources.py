"""A user's file as bytes, as text, or as rows of cells; also from inside a .gz or a .zip."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from charset_normalizer import from_bytes

MAX_BYTES = 2**29
_BLOCK_BYTES = 2**24
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_SEPARATORS = (",", "\t", ";", "|", " ")
_GZIP, _ZIP, _LFS = b"\x1f\x8b", b"PK\x03\x04", b"version https://git-lfs"
_DATA_FILE = re.compile(
    r"(?i)(?!__MACOSX/)(.*/)?(?!\.|readme|licen)[^/]*\.([ct]sv|txt|dat|(geo)?json|kml|xlsx|mat|npy"
    r"|h5|hdf5)"
)
_UNREADABLE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, csv.Error)

Row = tuple[int, list[str]]
"""A row's number as an editor shows it, and its cells."""


def text_of(data: bytes) -> str:
    """With plain line ends."""
    # Its threshold and its ranking are for prose, and misjudge a table of numbers and signs.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100)
    text = str(min(matches, key=lambda match: _ENCODINGS.index(match.encoding)))
    return text.strip("\ufeff\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def _explained(name: object) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise ValueError(f"{name}: cannot be read ({error}); is the file whole?") from None


def _require_size(name: object, size: int, most: int) -> None:
    if size > most:
        advice = "; near or where raises that limit for text tables" * (most == MAX_BYTES)
        raise ValueError(f"{name}: it holds over the limit of {most:,} bytes{advice}")


@dataclass(frozen=True)
class Source:
    path: Path
    most_bytes: int
    suffix: str
    """Of what it holds, once unpacked."""
    member: str | None = None
    is_gzipped: bool = False

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    @classmethod
    def of(cls, name: str | PathLike[str], most_bytes: int = MAX_BYTES) -> "Source":
        """Archives are known by their contents, since downloads are often misnamed."""
        path = Path(name).expanduser()
        if not path.is_file():
            raise ValueError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        _require_size(path, path.stat().st_size, most_bytes)
        with _explained(path), path.open("rb") as file:
            start, suffix = file.read(len(_LFS)), Path(path.name.lower().removesuffix(".gz")).suffix
            members = zipfile.ZipFile(file).infolist() if start.startswith(_ZIP) else []
        if not start:
            raise ValueError(f"{path}: the file is empty")
        if start == _LFS:
            raise ValueError(f"{path}: this is a Git LFS pointer; fetch the file by `git lfs pull`")
        if not members:
            return cls(path, most_bytes, suffix, is_gzipped=start.startswith(_GZIP))
        _require_size(path, sum(member.file_size for member in members), most_bytes)
        names = [member.filename for member in members]
        if all(name.endswith(".npy") for name in names):
            return cls(path, most_bytes, ".npz")
        if "[Content_Types].xml" in names:
            return cls(path, most_bytes, ".xlsx")
        data = ["doc.kml"] if "doc.kml" in names else list(filter(_DATA_FILE.fullmatch, names))
        if len(data) != 1:
            raise ValueError(
                f"{path}: holds {len(data)} files of data ({', '.join(data or names):.200}); "
                "unpack it, and give the one you mean"
            )
        return cls(path, most_bytes, PurePosixPath(data[0]).suffix.lower(), data[0])

    @property
    def is_packed(self) -> bool:
        return bool(self.member or self.is_gzipped)

    def _blocks(self) -> Iterator[bytes]:
        """Each ends with a line."""
        with _explained(self), ExitStack() as stack:
            stream: Any = stack.enter_context(self.path.open("rb"))
            if self.member:
                stream = stack.enter_context(zipfile.ZipFile(stream).open(self.member))
            elif self.is_gzipped:
                stream = stack.enter_context(gzip.open(stream))
            while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
                _require_size(self, stream.tell(), self.most_bytes)
                yield block

    def whole(self) -> IO[bytes] | Path:
        """For a library that needs to seek."""
        return io.BytesIO(b"".join(self._blocks())) if self.is_packed else self.path

    def texts(self) -> Iterator[str]:
        for text in map(text_of, self._blocks()):
            if "\x00" in text:
                raise ValueError(
                    f"{self}: not a text file, nor a format that is read; save a table as CSV in "
                    "UTF-8, or as .xlsx"
                )
            yield text


class Reading(NamedTuple):
    separator: str
    """Empty for a sheet."""
    rows: Iterator[Row]


def readings(source: Source) -> Iterator[Reading]:
    """Each way to read a file as rows: one for each separator, or for each sheet of a workbook."""
    if source.suffix == ".xlsx" and zipfile.is_zipfile(source.whole()):
        return (Reading("", _rows_of_a_sheet(source, sheet)) for sheet in _sheets(source))
    return (Reading(separator, _rows_of_a_text(source, separator)) for separator in _SEPARATORS)


def _rows_of_a_text(source: Source, separator: str) -> Iterator[Row]:
    lines: Iterable[str] = (line for text in source.texts() for line in io.StringIO(text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, before = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            number = reader.line_num
            if number > before + 1 and max(c.count(separator) for c in cells) > 2 * len(cells):
                raise csv.Error("a quotation mark is left open and swallows the rows after it")
            before = number
            yield number, cells
    except csv.Error as error:
        if before:  # a first line that is too long for one cell only has another separator
            raise ValueError(f"{source}, row {before + 1}: {error}") from None


def _sheets(source: Source) -> list[Any]:
    import openpyxl

    data = source.whole()
    stream = io.BytesIO(data.read_bytes()) if isinstance(data, Path) else data
    try:
        return list(openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets)
    except Exception as error:  # openpyxl has no one exception for a foreign archive
        raise ValueError(f"{source}: not an .xlsx workbook ({error})") from None


def _rows_of_a_sheet(source: Source, sheet: Any) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs record a wrong extent
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, ["" if value is None else str(value) for value in values]
    except Exception as error:
        raise ValueError(f"{source}: a sheet is damaged ({error})") from None


def trimmed(cells: list[str]) -> list[str]:
    """Without spaces around each, and without empty ones at the end."""
    cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Those that are not empty, trimmed."""
    return ((number, cells) for number, raw in rows if (cells := trimmed(raw)))


def is_comment(cells: list[str]) -> bool:
    """Not every leading # makes one: #N/A is a value, and #12 may name a site."""
    return bool(re.match(r"#(\s|$)", cells[0])) or (len(cells) == 1 and cells[0].startswith("#"))


def is_total(cell: str) -> bool:
    words = r"totals?|sum|mean|average|avg|median|std|max(imum)?|min(imum)?"
    return bool(re.fullmatch(rf"(?i)(grand |sub)?({words})([ _(:].*)?", cell))
