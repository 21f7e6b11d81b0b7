"""A chunk's bytes, made without Zarr's machinery, which costs a millisecond for each."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd
from numcodecs.checksum32 import CRC32C

from pipeline._store.layout import VARIABLES, group_of
from pipeline._types import Array

Files = dict[tuple[int, ...], bytes]
"""The chunks of one tile, by their numbers along the variable's inner dimensions."""

_CODECS = ["bytes", "zstd", "crc32c"]
_ZSTD, _CHECKSUM = Zstd(level=1), CRC32C(location="end")
_QUICK_ZSTD = Zstd(level=-1)  # for the root's variables, which the driver encodes


class Encoding(NamedTuple):
    path: str
    chunk: tuple[int, ...]

    @classmethod
    def of(cls, path: str, metadata: dict[str, Any]) -> "Encoding | None":
        """None for an array that another program has encoded in its own way."""
        codecs = metadata["codecs"]
        if (
            [codec["name"] for codec in codecs] != _CODECS
            or codecs[0].get("configuration", {}).get("endian", "little") != "little"
            or metadata["data_type"] != VARIABLES[path].dtype
        ):
            return None
        return cls(path, tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]))

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(VARIABLES[self.path].dtype).newbyteorder("<")

    def _inner(self, numbers: tuple[int, ...]) -> tuple[Any, ...]:
        steps = self.chunk[len(self.chunk) - len(numbers) :]
        return ..., *(slice(i * n, (i + 1) * n) for i, n in zip(numbers, steps, strict=True))

    def encode(self, tile: Array) -> Files:
        """`tile` starts where a chunk does, and has whole rows. What it lacks is blank."""
        outer = len(self.chunk) - len(VARIABLES[self.path].inner)
        sizes = zip(tile.shape[outer:], self.chunk[outer:], strict=True)
        files = {}
        for numbers in itertools.product(*(range(-(-size // step)) for size, step in sizes)):
            chunk = part = tile[self._inner(numbers)]
            if part.shape != self.chunk:
                chunk = np.full(self.chunk, VARIABLES[self.path].fill, self._dtype)
                chunk[tuple(map(slice, part.shape))] = part
            codec = _ZSTD if group_of(self.path) else _QUICK_ZSTD
            packed = codec.encode(np.ascontiguousarray(chunk, self._dtype))
            files[numbers] = bytes(_CHECKSUM.encode(packed))
        return files

    def decode(self, files: Files, tile: Array) -> Array:
        """Fill a blank tile."""
        for numbers, data in files.items():
            chunk = np.frombuffer(_ZSTD.decode(_CHECKSUM.decode(data)), self._dtype)
            part = tile[self._inner(numbers)]
            part[...] = chunk.reshape(self.chunk)[tuple(map(slice, part.shape))]
        return tile
