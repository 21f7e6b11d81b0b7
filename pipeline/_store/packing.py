"""A worker's part of writing: it fingerprints its rows, and encodes the chunks that they fill."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pipeline._store.chunks import Encoding
from pipeline._store.fingerprints import fingerprint
from pipeline._store.staging import Staged, Staging
from pipeline._types import Array

Files = dict[tuple[int, ...], Staged | bytes]
"""A tile's encoded chunks, by their numbers along the variable's inner dimensions."""


class Rows(NamedTuple):
    """The rows of one variable, for consecutive realizations of a block."""

    values: Array
    filled: Array
    """Which rows have values."""
    realizations: range
    offset: int
    """How many of the block's realizations come before these."""


class Tile(NamedTuple):
    rows: tuple[slice, ...]
    """Which of the block's rows it holds."""
    files: Files


class Packed(NamedTuple):
    """One variable of a block. Its last outer dimension is the realization."""

    prints: Array
    tiles: list[Tile]
    loose: list[tuple[slice, Array]]
    """Runs of the block's realizations that fill no chunk, and their rows as they are."""

    def staged(self) -> list[Staged]:
        files = (file for tile in self.tiles for file in tile.files.values())
        return [file for file in files if isinstance(file, Staged)]


class Packer(NamedTuple):
    encodings: dict[str, Encoding]
    """By path, for each variable whose chunks span only realizations."""
    realizations: int
    """How many the store has."""
    staging: Staging

    def pack(self, path: str, rows: Rows, into: Packed, stages: bool) -> None:
        """Add some of a block's realizations."""
        values, filled, span, offset = rows
        into.prints[..., offset : offset + len(span)] = fingerprint(path, values)
        start = stop = len(span)
        if encoding := self.encodings.get(path):
            step = encoding.chunk[filled.ndim - 1]
            start = min(-span.start % step, len(span))
            if span.stop < self.realizations:
                stop = max(len(span) - span.stop % step, start)
            leave = self.staging.leave if stages else bytes
            for places, first in product(np.ndindex(filled.shape[:-1]), range(start, stop, step)):
                line, last = tuple(slice(i, i + 1) for i in places), min(first + step, stop)
                if filled[here := (*line, slice(first, last))].any():
                    files = {
                        key: leave(data) for key, data in encoding.encode(values[here]).items()
                    }
                    into.tiles.append(Tile((*line, slice(offset + first, offset + last)), files))
        for first, last in ((0, start), (stop, len(span))):
            if filled[..., first:last].any():
                edge = values.take(range(first, last), axis=filled.ndim - 1)
                into.loose.append((slice(offset + first, offset + last), edge))
