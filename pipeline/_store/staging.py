"""Where new files wait for their commit, and a worker's part of writing them.

A worker only ever creates files of new names, here and outside the store. So one that writes late,
even during a later run, can touch nothing that has been committed.
"""

import uuid
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pipeline._store.chunks import CHECKSUM_BYTES, Encoding, Numbers, checksum_of
from pipeline._store.folder import Folder
from pipeline._store.journal import Staged
from pipeline._types import Array

STAGED = ".staged"

Files = dict[Numbers, Staged | bytes]
"""A tile's encoded chunks, by their numbers along the variable's inner dimensions."""


class Staging:
    """One run's place. It is sent to workers, who may not see the folder that it names."""

    def __init__(self, url: str) -> None:
        self._url, self._token = url, uuid.uuid4().hex

    def __getstate__(self) -> dict[str, str]:
        return {"_url": self._url, "_token": self._token}

    @property
    def name(self) -> str:
        return f"{STAGED}/{self._token}"

    def open(self, folder: Folder) -> None:
        """For the holder of the lock. It also removes what earlier runs have left."""
        with suppress(OSError):  # a late writer may be adding a file
            folder.delete_folder(STAGED)
        folder.write(f"{self.name}/open", self._token)

    def close(self, folder: Folder) -> None:
        with suppress(Exception):  # otherwise the next run removes it
            folder.delete_folder(self.name)
            folder.delete_if_empty(STAGED)

    def put(self, folder: Folder, data: bytes) -> Staged:
        name = f"{self.name}/{uuid.uuid4().hex}"
        folder.create(name, data)
        return Staged(name, checksum_of(data))

    @cached_property
    def _folder(self) -> Folder | None:
        """None unless this process finds there what the driver has just written."""
        with suppress(Exception):  # no driver for the URL, no credentials, no such mount
            folder = Folder(self._url)
            if folder.read(f"{self.name}/open") == self._token.encode():
                return folder
        return None

    def leave(self, data: bytes) -> Staged | bytes:
        """For a worker. If it cannot write there, the data itself goes to the driver."""
        if self._folder is not None:
            with suppress(Exception):  # the driver's own write will say what is wrong
                return self.put(self._folder, data)
        return data


def has_arrived(folder: Folder, staged: Staged) -> bool:
    """False if the worker wrote into a copy of the folder, or made a file that we cannot read."""
    try:
        return checksum_of(folder.tail(staged.name, CHECKSUM_BYTES)) == staged.checksum
    except OSError:
        return False


class Tile(NamedTuple):
    rows: tuple[slice, ...]
    """Which of the block's rows it holds."""
    files: Files


class Packed(NamedTuple):
    """One variable of a block. Its last outer dimension is the realization."""

    filled: Array
    """Which rows have values."""
    tiles: list[Tile]
    loose: list[tuple[slice, Array]]
    """Runs of the block's realizations that fill no chunk, and their rows as they are."""

    def staged(self) -> list[Staged]:
        files = (file for tile in self.tiles for file in tile.files.values())
        return [file for file in files if isinstance(file, Staged)]


class Packer(NamedTuple):
    """It encodes the chunks that a worker's rows fill, which spares the driver that work."""

    encodings: dict[str, Encoding]
    """By path, for each variable whose chunks span only realizations."""
    realizations: int
    """How many the store has."""
    staging: Staging

    def pack(self, path: str, values: Array, filled: Array, span: range, stages: bool) -> Packed:
        """`span` are the block's realizations."""
        packed, start, stop = Packed(filled, [], []), len(span), len(span)
        if encoding := self.encodings.get(path):
            step = encoding.chunk[filled.ndim - 1]
            start = min(-span.start % step, len(span))
            if span.stop < self.realizations:
                stop = max(len(span) - span.stop % step, start)
            leave = self.staging.leave if stages else bytes
            for places, first in product(np.ndindex(filled.shape[:-1]), range(start, stop, step)):
                rows = (*(slice(i, i + 1) for i in places), slice(first, min(first + step, stop)))
                if filled[rows].any():
                    chunks = encoding.encode(values[rows]).items()
                    packed.tiles.append(Tile(rows, {key: leave(data) for key, data in chunks}))
        for first, last in ((0, start), (stop, len(span))):
            if filled[..., first:last].any():
                edge = values.take(range(first, last), axis=filled.ndim - 1)
                packed.loose.append((slice(first, last), edge))
        return packed
