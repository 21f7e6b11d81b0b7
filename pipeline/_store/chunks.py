"""A chunk's bytes, made without Zarr's machinery, which costs a millisecond for each.

A *tile* is all chunks of a variable that share their outer places, and so has whole rows.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd
from numcodecs.checksum32 import CRC32C

from pipeline._store.layout import VARIABLES
from pipeline._types import Array

Numbers = tuple[int, ...]
"""A chunk's place among the chunks, along some dimensions."""
DECODING_ERRORS = (ValueError, RuntimeError, IndexError)  # from a checksum or the decompressor
ZSTD_LEVEL = 1
CHECKSUM_BYTES = 4
_ZSTD, _CRC = Zstd(level=ZSTD_LEVEL), CRC32C(location="end")


def chunk_name(array: str, numbers: Iterable[int]) -> str:
    return f"{array}/c.{'.'.join(map(str, numbers))}"


def split_name(name: str) -> tuple[str, Numbers]:
    """The inverse of `chunk_name`."""
    array, _, numbers = name.rpartition("/c.")
    return array, tuple(map(int, numbers.split(".")))


def checksum_of(data: bytes) -> str:
    """As the file itself ends with it."""
    return data[-CHECKSUM_BYTES:].hex()


def is_intact(data: bytes) -> bool:
    try:
        _CRC.decode(data)
    except DECODING_ERRORS:
        return False
    return True


class Encoding(NamedTuple):
    path: str
    chunk: tuple[int, ...]

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(VARIABLES[self.path].dtype).newbyteorder("<")

    def _inner(self, numbers: Numbers) -> tuple[Any, ...]:
        steps = self.chunk[len(self.chunk) - len(numbers) :]
        return ..., *(slice(i * n, (i + 1) * n) for i, n in zip(numbers, steps, strict=True))

    def inner_numbers(self, shape: tuple[int, ...]) -> Iterator[Numbers]:
        """Of the chunks of a tile with this shape."""
        outer = len(self.chunk) - len(VARIABLES[self.path].inner)
        sizes = zip(shape[outer:], self.chunk[outer:], strict=True)
        return itertools.product(*(range(-(-size // step)) for size, step in sizes))

    def encode(self, tile: Array) -> dict[Numbers, bytes]:
        """By their inner numbers. What the tile lacks of a chunk is blank."""
        files = {}
        for numbers in self.inner_numbers(tile.shape):
            chunk = part = tile[self._inner(numbers)]
            if part.shape != self.chunk:
                chunk = np.full(self.chunk, VARIABLES[self.path].fill, self._dtype)
                chunk[tuple(map(slice, part.shape))] = part
            packed = _ZSTD.encode(np.ascontiguousarray(chunk, self._dtype))
            files[numbers] = bytes(_CRC.encode(packed))
        return files

    def decode(self, files: dict[Numbers, bytes], shape: tuple[int, ...]) -> Array:
        """A tile, which is blank where it has no file."""
        tile = VARIABLES[self.path].blank(shape)
        for numbers, data in files.items():
            chunk = np.frombuffer(_ZSTD.decode(data[:-CHECKSUM_BYTES]), self._dtype)
            part = tile[self._inner(numbers)]
            part[...] = chunk.reshape(self.chunk)[tuple(map(slice, part.shape))]
        return tile
