"""Chunks and blocks of records in the driver's memory, until it saves them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Generic, TypeVar

import numpy as np

from pipeline._store.layout import VARIABLES, Region
from pipeline._store.packing import Files, Packed
from pipeline._store.places import Key, Places, gather, overlaps, shape_of
from pipeline._store.records import DRAWN, Columns
from pipeline._store.results import Results
from pipeline._store.staging import Staged
from pipeline._types import Array

_Numbers = tuple[int, ...]
_Tile = TypeVar("_Tile", Array, Columns)


def _size(tile: Array | Columns) -> int:
    return sum(map(_size, tile.values())) if isinstance(tile, dict) else tile.nbytes


class _Buffer(ABC, Generic[_Tile]):
    def __init__(self, steps: dict[str, int]) -> None:
        self._steps = steps
        self._held: dict[_Numbers, _Tile] = {}
        self._changed: set[_Numbers] = set()
        self.bytes = 0

    @abstractmethod
    def _load(self, key: Key) -> _Tile: ...

    def _tile(self, key: Key) -> _Tile:
        if (tile := self._held.get(numbers := tuple(key.values()))) is None:
            tile = self._held[numbers] = self._load(key)
            self.bytes += _size(tile)
        return tile

    def _changing(self, key: Key) -> _Tile:
        tile = self._tile(key)
        self._changed.add(tuple(key.values()))
        return tile

    def _key(self, numbers: _Numbers) -> Key:
        return dict(zip(self._steps, numbers, strict=True))

    def forget(self) -> None:
        """Drop the saved tiles from memory, except those that the next results will add to."""
        self._held = {numbers: self._held[numbers] for numbers in self._changed}
        self.bytes = sum(map(_size, self._held.values()))

    def saved(self) -> None:
        self.forget()
        self._changed.clear()


class RecordBuffer(_Buffer[Columns]):
    def __init__(self, results: Results, names: Collection[str] | None = None) -> None:
        """With `names` it has only those fields, and is for reading."""
        super().__init__(results.records.steps)
        self._records, self._scalars = results.records, results.layout.scalars
        self._names = names or [*self._scalars, DRAWN, *results.layout.wide]
        self._on_disk: dict[_Numbers, Columns] = {}

    def _load(self, key: Key) -> Columns:
        return self._records.columns(key, self._names)

    def read(self, places: Places) -> Columns:
        out = {name: np.empty(shape_of(places), self._records.dtype[name]) for name in self._names}
        for key, in_tile, in_places in overlaps(places, self._steps):
            for name, values in self._tile(key).items():
                out[name][in_places] = values[in_tile]
        return out

    def write(self, places: Places, records: Columns) -> None:
        for key, in_tile, in_places in overlaps(places, self._steps):
            if (numbers := tuple(key.values())) not in self._changed:
                before = {name: self._tile(key)[name].copy() for name in self._scalars}
                self._on_disk[numbers], self.bytes = before, self.bytes + _size(before)
            for name, values in self._changing(key).items():
                values[in_tile] = records[name][in_places]

    def changes(self) -> Iterator[tuple[Key, Columns, Columns]]:
        """Each block that has changed, and the single values that its file holds."""
        for numbers in sorted(self._changed):
            yield self._key(numbers), self._held[numbers], self._on_disk[numbers]

    def saved(self) -> None:
        super().saved()
        self._on_disk.clear()


class RowBuffer(_Buffer[Array]):
    """The rows of one variable. A tile that a worker encoded is decoded only to change it."""

    def __init__(self, results: Results, path: str) -> None:
        self._array, self._layout = results.array(path), results.layout
        super().__init__(self._array.outer_steps)
        self._folder, self._spec = results.folder, VARIABLES[path]
        self._encoded: dict[_Numbers, Files] = {}

    def _region(self, key: Key) -> Region:
        return self._layout.tile(self._steps, key)

    def _decoded(self, key: Key, files: Files) -> Array:
        assert self._array.encoding
        data = {
            numbers: file if isinstance(file, bytes) else self._folder.read(file.name) or b""
            for numbers, file in files.items()
        }
        return self._array.encoding.decode(data, self._array.blank(self._region(key)))

    def _load(self, key: Key) -> Array:
        if (files := self._encoded.pop(tuple(key.values()), None)) is None:
            return np.array(self._array.read(self._region(key)))
        self._changed.add(tuple(key.values()))
        tile = self._decoded(key, files)
        self._discard(files)
        return tile

    def _discard(self, files: Files) -> None:
        for file in files.values():
            if isinstance(file, Staged):
                self._folder.delete(file.name)

    def read(self, places: Places) -> Array:
        """`places` may have dimensions that the variable lacks."""
        shape = [len(places[dim]) for dim in self._steps]
        out = np.empty((*shape, *self._layout.shape(self._spec.inner)), self._spec.dtype)
        return gather(places, self._steps, self._tile, out)

    def write(self, places: Places, rows: Array, chosen: Array) -> None:
        """`rows` may be shorter than the store's, whose ends then stay as they are."""
        inner = tuple(map(slice, rows.shape[chosen.ndim :]))
        for key, in_tile, in_places in overlaps(places, self._steps):
            if (here := chosen[in_places]).any():
                tile = self._changing(key)
                part = tile[(*in_tile, *inner)]
                part[here] = rows[in_places][here]
                if part.base is not tile:  # scattered places gave a copy
                    tile[(*in_tile, *inner)] = part

    def take(self, places: Places, packed: Packed, chosen: Array, kept: Array) -> None:
        """Take a worker's `chosen` rows. The `kept` ones are committed, and differ from its own."""
        for rows, files in packed.tiles:
            spans = zip(self._steps, rows, strict=True)
            here: Places = {dim: places[dim][span] for dim, span in spans}
            key = {dim: int(here[dim][0]) // step for dim, step in self._steps.items()}
            if chosen[rows].any() and not kept[rows].any():
                self._replace(tuple(key.values()), files)
                continue
            if chosen[rows].any():
                self.write(here, self._decoded(key, files), chosen[rows])
            self._discard(files)
        last = list(self._steps)[-1]
        for span, values in packed.loose:
            self.write(places | {last: places[last][span]}, values, chosen[..., span])

    def _replace(self, numbers: _Numbers, files: Files) -> None:
        self._held.pop(numbers, None)
        self._changed.discard(numbers)
        self._discard(self._encoded.get(numbers, {}))
        self._encoded[numbers] = files
        self.bytes += sum(len(file) for file in files.values() if isinstance(file, bytes))

    def forget(self) -> None:
        super().forget()
        files = (file for tile in self._encoded.values() for file in tile.values())
        self.bytes += sum(len(file) for file in files if isinstance(file, bytes))

    def save(self) -> None:
        moves = {}
        for numbers, files in self._encoded.items():
            for inner, file in files.items():
                target = self._array.inner_file(self._key(numbers), inner)
                if isinstance(file, Staged):
                    moves[file.name] = target
                else:
                    self._folder.write(target, file)
        self._folder.move(moves)
        self._encoded.clear()
        for numbers in sorted(self._changed):
            self._array.write(self._region(self._key(numbers)), self._held[numbers])
        self.saved()
