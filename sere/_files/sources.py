"""A user's file as bytes or text: plain, or inside a .gz or .zip, and within limits of size."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

MAX_BYTES, MAX_FILTERED_BYTES = 2**29, 2**33
MAX_EXPANSION = 300
"""Real tables shrink tenfold. It counts beyond `_HARMLESS_BYTES`."""

_HARMLESS_BYTES, _BLOCK_BYTES, _LONGEST_LINE = 2**25, 2**20, 2**25
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_DATA_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".geojson",
    ".json",
    ".kml",
    ".xlsx",
    ".mat",
    ".npy",
    ".h5",
    ".hdf5",
)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_UNREADABLE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, NotImplementedError)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sere-cp1252", _as_windows_text)


@dataclass(frozen=True)
class Source:
    path: Path
    most_bytes: int
    member: str | None = None
    gzipped: bool = False
    suffix: str = ""
    """Of what it holds, once unpacked."""

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    @classmethod
    def of(cls, path: Path, most_bytes: int = MAX_BYTES) -> "Source":
        """Archives are known by their contents, since downloads are often misnamed."""
        with _explained(path):
            if not path.is_file():
                raise ValueError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
            if (size := path.stat().st_size) == 0:
                raise ValueError(f"{path}: the file is empty")
            _check_size(path, size, size, most_bytes)
            with path.open("rb") as file:
                start = file.read(4)
                if start.startswith(_GZIP):  # its end gives the size, less any multiple of 4 GiB
                    file.seek(max(size - 4, 0))
                    claimed = int.from_bytes(file.read(4), "little")
                    if claimed <= 1032 * size:  # else the end is lost, since deflate does no better
                        _check_size(path, claimed, size, most_bytes)
                    return cls(
                        path,
                        most_bytes,
                        None,
                        True,
                        Path(path.name.lower().removesuffix(".gz")).suffix,
                    )
                if start != _ZIP:
                    return cls(path, most_bytes, suffix=path.suffix.lower())
                with zipfile.ZipFile(file) as archive:
                    members = archive.infolist()
        names = [member.filename for member in members]
        is_arrays = all(name.endswith(".npy") for name in names)
        unpacked = sum(member.file_size for member in members)
        _check_size(path, unpacked, unpacked if is_arrays else size, most_bytes)
        if is_arrays or "[Content_Types].xml" in names:
            return cls(path, most_bytes, suffix=".npz" if is_arrays else ".xlsx")
        member = _the_data_file(path, names)
        return cls(path, most_bytes, member, suffix=PurePosixPath(member).suffix.lower())

    @contextmanager
    def _opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with _explained(self), ExitStack() as stack:
            file = stack.enter_context(self.path.open("rb"))
            stream: Any = file
            if self.member:
                stream = stack.enter_context(
                    stack.enter_context(zipfile.ZipFile(file)).open(self.member)
                )
            elif self.gzipped:
                stream = stack.enter_context(gzip.open(file))
            yield stream, file

    def blocks(self) -> Iterator[bytes]:
        with self._opened() as (stream, file):
            size = 0
            while block := stream.read(_BLOCK_BYTES):
                _check_size(self, size := size + len(block), file.tell(), self.most_bytes)
                yield block

    def whole(self) -> IO[bytes] | Path:
        """For a library that needs to seek."""
        if not (self.member or self.gzipped):
            return self.path
        data = io.BytesIO(b"".join(self.blocks()))
        if data.getvalue().startswith(_ZIP):
            with _explained(self), zipfile.ZipFile(data) as inner:
                unpacked = sum(member.file_size for member in inner.infolist())
            _check_size(self, unpacked, self.path.stat().st_size, self.most_bytes)
        data.seek(0)
        return data

    def texts(self) -> Iterator[str]:
        """Pieces of its text, with plain line ends.

        What is not UTF-8 counts as Windows' code page.
        """
        decoder = None
        for block in self.blocks():
            if decoder is None:
                plain = codecs.getincrementaldecoder(_encoding(block))("sere-cp1252")
                decoder = io.IncrementalNewlineDecoder(plain, translate=True)
            text = decoder.decode(block, final=len(block) < _BLOCK_BYTES)
            text = text.rstrip("\x1a\x00") if len(block) < _BLOCK_BYTES else text
            if "\x00" in text:
                raise ValueError(
                    f"{self}: not a text file, nor a format that is read; "
                    "save a table as CSV or .xlsx"
                )
            yield text.replace("\ufeff", "")

    def lines(self) -> Iterator[list[str]]:
        """A block's worth at a time."""
        rest = ""
        for text in self.texts():
            *lines, rest = (rest + text).split("\n")
            if len(rest) > _LONGEST_LINE:
                raise ValueError(
                    f"{self}: a line is over the limit of {_LONGEST_LINE:,} characters"
                )
            yield [line + "\n" for line in lines]
        yield [rest]


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


@contextmanager
def _explained(name: object) -> Iterator[None]:
    try:
        yield
    except (*_UNREADABLE, UnicodeError) as error:
        raise ValueError(f"{name}: cannot be read ({error}); is the download complete?") from None


def _check_size(name: object, size: int, packed: int, most: int) -> None:
    if size > most:
        advice = (
            "; `near` or `where` raises that limit for text tables" if most == MAX_BYTES else ""
        )
        raise ValueError(f"{name}: {size:,} bytes is over the limit of {most:,}{advice}")
    if size > max(_HARMLESS_BYTES, MAX_EXPANSION * packed):
        raise ValueError(
            f"{name}: it expands past the limit of {MAX_EXPANSION} "
            "times its size; unpack it yourself"
        )


def _the_data_file(path: Path, names: list[str]) -> str:
    paths = [PurePosixPath(name) for name in names if not name.startswith("__MACOSX/")]
    data = [one for one in paths if one.suffix.lower() in _DATA_SUFFIXES and one.name[0] != "."]
    data = [one for one in data if not one.stem.lower().startswith(("readme", "licen"))]
    data = [one for one in data if str(one) == "doc.kml"] or data
    if len(data) != 1 or str(data[0]) not in names:
        held = ", ".join(map(str, data or paths))[:200]
        raise ValueError(
            f"{path}: holds {len(data)} files of data ({held}); "
            "unpack it, and give the one you mean"
        )
    return str(data[0])


def read_text(path: Path, most_bytes: int = MAX_BYTES) -> tuple[str, bool]:
    """The text with plain line ends, and whether a Windows code page had to be guessed."""
    source = Source.of(path, most_bytes)
    text, data = "".join(source.texts()), b"".join(source.blocks())
    return text, data.decode(_encoding(data), "replace") != data.decode(
        _encoding(data), "sere-cp1252"
    )
