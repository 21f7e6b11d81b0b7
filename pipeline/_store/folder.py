"""A run's folder, on a local disk or behind an fsspec URL."""

import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec

from pipeline._errors import InputError, RunError

STORE = "results.zarr"
_SCRATCH = ".partial"
_RENAME_WAITS_SECONDS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


class Folder:
    root: str

    def __init__(self, location: str | os.PathLike[str]) -> None:
        name = os.fspath(location).rstrip("/") or "/"
        if os.path.basename(name) == STORE:
            name = os.path.dirname(name) or "."
        self.name, self.is_local = name, "://" not in name or name.startswith("file://")
        try:
            self.fs, self.root = fsspec.url_to_fs(name) if "://" in name else _local(name)
        except (ImportError, ValueError) as error:
            raise InputError(f"output {name}: {error}") from None
        self.url = self.root if self.is_local else name

    def __str__(self) -> str:
        return self.name

    @property
    def place(self) -> str:
        """The same for every spelling of one folder."""
        return os.path.realpath(self.root) if self.is_local else self.url

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def exists(self, name: str) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path(name)))

    def is_bare_store(self) -> bool:
        """Whether this is itself a Zarr store, as `to_zarr` writes one, and no run's folder."""
        with self.explained("It cannot be read.", InputError):
            return not self.exists(STORE) and (self.exists("zarr.json") or self.exists(".zgroup"))

    def read(self, name: str) -> bytes | None:
        try:
            return bytes(self.fs.cat_file(self.path(name)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_json(self, name: str) -> dict[str, Any]:
        """Empty if the file is missing or damaged."""
        try:
            return dict(json.loads(self.read(name) or "{}"))
        except (ValueError, TypeError):
            return {}

    def names_in(self, name: str) -> list[str]:
        self.fs.invalidate_cache()
        try:
            return [path.rsplit("/", 1)[-1] for path in self.fs.ls(self.path(name), detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files_in(self, name: str) -> list[str]:
        """At any depth, by their names in the run's folder."""
        return [
            f"{name}/{path.partition(self.path(name))[2][1:]}"
            for path in self.fs.find(self.path(name))
        ]

    def write(self, name: str, content: bytes | str) -> None:
        """Replace a file whole or not at all."""
        data = content.encode() if isinstance(content, str) else content
        if self.is_local:
            _write_durably(Path(self.root), Path(self.path(name)), data)
        else:
            self.fs.pipe_file(self.path(name), data)

    def tail(self, name: str, count: int) -> bytes:
        """A file's last bytes."""
        return bytes(self.fs.cat_file(self.path(name), start=-count))

    def create(self, name: str, data: bytes) -> None:
        """Create a file in an existing folder. If processes race, all but one get an error."""
        if self.is_local:  # fsspec's own looks first and then writes
            _write_new(Path(self.path(name)), data)
        else:
            self.fs.pipe_file(self.path(name), data, mode="create")

    def move(self, targets: dict[str, str]) -> None:
        """Each file replaces its target, whole or not at all."""
        sources, places = list(map(self.path, targets)), list(map(self.path, targets.values()))
        if self.is_local:
            parents = list(map(Path, set(map(os.path.dirname, places))))
            for parent in parents:
                _make_durably(parent)
            for source, place in zip(sources, places, strict=True):
                _replace(source, place)
            for parent in parents:
                _sync_folder(parent)
        elif targets:  # as lists, which are sent side by side
            self.fs.copy(sources, places)
            self.fs.rm(sources)

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm_file(self.path(name))

    def sync(self, name: str) -> None:
        if self.is_local:
            _sync_folder(Path(self.path(name)))

    def delete_folder(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.fs.rm(self.path(name), recursive=True)

    def delete_if_empty(self, name: str) -> None:
        if self.is_local:  # behind a URL a folder goes with its last file
            with suppress(OSError):
                os.rmdir(self.path(name))

    def clear_scratch(self) -> None:
        """Remove what a killed writer left. Only the holder of the lock may do this."""
        for leftover in Path(self.root).glob(f"{_SCRATCH}-*") if self.is_local else ():
            leftover.unlink(missing_ok=True)

    @contextmanager
    def explained(self, advice: str, kind: type[Exception] = RunError) -> Iterator[None]:
        """Turn the storage's own errors, such as a full disk, into one message."""
        try:
            yield
        except Exception as error:
            remote = type(error).__module__.split(".")[0] in (
                "botocore",
                "aiobotocore",
                "aiohttp",
                "gcsfs",
            )
            if not (isinstance(error, OSError) or remote):
                raise
            cause = getattr(error, "strerror", None) or error
            raise kind(f"output {self.name}: {cause}. {advice}") from None


def _local(name: str) -> tuple[Any, str]:
    """Not through fsspec's parser, to which '::' in a folder's name means something."""
    return fsspec.filesystem("file"), Path(name).expanduser().absolute().as_posix()


def _sync_folder(path: Path) -> None:
    """A rename lasts only once its folder is synced. Windows and some mounts cannot do that."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make_durably(folder: Path) -> None:
    if not folder.is_dir():
        if not folder.parent.exists():
            _make_durably(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _replace(partial: str | Path, path: str | Path) -> None:
    """Windows refuses while a reader has the old file open."""
    for wait in _RENAME_WAITS_SECONDS:
        with suppress(PermissionError):
            return os.replace(partial, path)
        time.sleep(wait)
    os.replace(partial, path)


def _write_new(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        try:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        except OSError:
            path.unlink(missing_ok=True)
            raise


def _write_durably(scratch: Path, path: Path, data: bytes) -> None:
    partial = scratch / f"{_SCRATCH}-{uuid.uuid4().hex}"
    _make_durably(path.parent)
    try:
        _write_new(partial, data)
        _replace(partial, path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)
