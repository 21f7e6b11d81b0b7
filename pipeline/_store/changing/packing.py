"""A worker's part of writing: it fingerprints its rows, and encodes the chunks that they fill."""

from typing import NamedTuple

import numpy as np

from pipeline._store.changing.staging import Staged, Staging
from pipeline._store.format.encoding import Encoding
from pipeline._store.format.fingerprints import fingerprint
from pipeline._store.format.layout import VARIABLES
from pipeline._types import Array

Files = dict[tuple[int, ...], Staged | bytes]
"""A tile's encoded chunks, by their numbers along the variable's inner dimensions."""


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
    """Of the variables whose chunks span only realizations."""
    realizations: int
    """How many the store has."""
    staging: Staging

    def pack(self, path: str, rows: Array, filled: Array, span: range, stages: bool) -> Packed:
        """`rows` are those of the realizations `span`; `filled` says which are not blank."""
        start = stop = len(span)
        tiles = []
        if encoding := self.encodings.get(path):
            step = encoding.chunk[-1 - len(VARIABLES[path].inner)]
            start = min(-span.start % step, len(span))
            if span.stop < self.realizations:
                stop = max(len(span) - span.stop % step, start)
            for line in np.ndindex(filled.shape[:-1]):
                for first in range(start, stop, step):
                    here = (*(slice(i, i + 1) for i in line), slice(first, min(first + step, stop)))
                    if filled[here].any():
                        files = encoding.encode(rows[here]).items()
                        leave = self.staging.leave if stages else bytes
                        tiles.append(Tile(here, {key: leave(data) for key, data in files}))
        before = (slice(None),) * (filled.ndim - 1)
        edges = (
            edge for edge in (slice(0, start), slice(stop, len(span))) if filled[..., edge].any()
        )
        loose = [(edge, rows[(*before, edge)].copy()) for edge in edges]
        return Packed(fingerprint(path, rows), tiles, loose)
