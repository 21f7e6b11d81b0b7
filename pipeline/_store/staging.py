"""Where workers leave their chunks, for the driver to move into the store.

A worker only ever creates files of new names, here and outside the store. So one that writes late,
even during a later run, can touch nothing that has been committed.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

from pipeline._store.folder import Folder

STAGED = ".staged"
_CHECKSUM_BYTES = 4


class Staged(NamedTuple):
    name: str
    checksum: bytes
    """The file's last bytes."""


class Staging:
    """One run's place. It is sent to workers, who may not see the folder that it names."""

    def __init__(self, url: str) -> None:
        self._url, self._token = url, uuid.uuid4().hex

    def __getstate__(self) -> dict[str, str]:
        return {"_url": self._url, "_token": self._token}

    @cached_property
    def _folder(self) -> Folder | None:
        """None unless this process finds there what the driver has just written."""
        with suppress(Exception):  # no driver for the URL, no credentials, no such mount
            folder = Folder(self._url)
            if folder.read(self._name("open")) == self._token.encode():
                return folder
        return None

    @property
    def is_reachable(self) -> bool:
        return self._folder is not None

    def _name(self, file: str) -> str:
        return f"{STAGED}/{self._token}/{file}"

    @contextmanager
    def opened(self, folder: Folder) -> Iterator[None]:
        """For the holder of the lock. It also removes what earlier runs' workers have left."""
        with suppress(OSError):  # a late writer may be adding a file
            folder.delete_folder(STAGED)
        folder.write(self._name("open"), self._token)
        try:
            yield
        finally:
            with suppress(Exception):  # otherwise the next run removes it
                folder.delete_folder(self._name(""))
                folder.delete_if_empty(STAGED)

    def leave(self, data: bytes) -> Staged | bytes:
        """Stage the data as a file. If that fails, return the data itself, for the driver."""
        if self._folder is not None:
            with suppress(Exception):  # the driver's own write will say what is wrong
                self._folder.create(name := self._name(uuid.uuid4().hex), data)
                return Staged(name, data[-_CHECKSUM_BYTES:])
        return data


def has_arrived(folder: Folder, staged: Staged) -> bool:
    """False if the worker wrote into a copy of the folder, or made a file that we cannot read."""
    try:
        return folder.tail(staged.name, _CHECKSUM_BYTES) == staged.checksum
    except OSError:
        return False
