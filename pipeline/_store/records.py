"""The run's own account of each cell: its single values, and a fingerprint of each of its rows.

Arrays can be rewritten by xarray, or replaced by older copies, one file at a time. A cell's record
lies in one file, written after its data, so it says what is true.
"""

import json
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numcodecs import Zstd

from pipeline._store.arrays import DECODING_ERRORS, DamagedError
from pipeline._store.folder import Folder
from pipeline._store.layout import VARIABLES, Layout, Region, all_paths, extent, within
from pipeline._store.metadata import RECORDS
from pipeline._store.places import Key, Places, gather, shape_of
from pipeline._types import Array

DRAWN = "drawn"
"""The fingerprint of all samples drawn; that of `sample_rate` covers those in the mean."""

_CODEC = Zstd(level=-1, checksum=True)  # it finds the repeats, and spends no time on random bits
_MOST_CACHED_BYTES = 2**26

Columns = dict[str, Array]
"""Records field by field, as the files hold them. Whole blocks are much quicker to work on so."""


class Records:
    def __init__(self, folder: Folder, layout: Layout) -> None:
        self._folder, self._layout = folder, layout
        self.steps = {dim: layout.block.get(dim, 1) for dim in layout.cell_dims}
        paths = all_paths(layout.metrics)
        scalars = [path for path in paths if not VARIABLES[path].inner]
        fields = [(name, np.dtype(VARIABLES[name].dtype).newbyteorder("<")) for name in scalars]
        is_dataset = len(layout.wide) > 1
        wide = [path for path in paths if path not in scalars] if is_dataset else layout.wide
        self.dtype = np.dtype(fields + [(name, np.dtype("<u4")) for name in (DRAWN, *wide)])
        self.names: tuple[str, ...] = self.dtype.names or ()
        self.empty = np.zeros((), self.dtype)
        for name in scalars:
            self.empty[name] = VARIABLES[name].fill
        self._cache: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    def file(self, key: Key) -> str:
        """Zeros are left out, so that a name outlasts the addition of an axis."""
        return ",".join(
            [f"{RECORDS}/block", *(f"{dim}={i}" for dim, i in sorted(key.items()) if i)]
        )

    def region(self, key: Key) -> Region:
        return self._layout.tile(self.steps, key)

    def keys(self) -> Iterator[Key]:
        """Of the blocks that have a file."""
        for first, *pairs in sorted(name.split(",") for name in self._folder.names_in(RECORDS)):
            given = dict(pair.partition("=")[::2] for pair in pairs)
            if first == "block" and all(d in self.steps and i.isdigit() for d, i in given.items()):
                key = {dim: int(given.get(dim, 0)) for dim in self.steps}
                if 0 not in extent(self.region(key)):
                    yield key

    def columns(self, key: Key, names: Collection[str] | None = None) -> Columns:
        """A block as it is on disk now, cut to the store's shape."""
        region = self.region(key)
        block = {name: np.full(extent(region), self.empty[name]) for name in names or self.names}
        if (data := self._folder.read(self.file(key))) is None:
            return block
        try:
            end = (data := bytes(_CODEC.decode(data))).index(b"\n")
            self._unpack(json.loads(data[:end]), memoryview(data)[end + 1 :], region, block)
        except (*DECODING_ERRORS, KeyError):
            raise DamagedError(self._folder, self.file(key)) from None
        return block

    def load(self, key: Key) -> Array:
        """The same as one record for each cell."""
        block = np.empty(extent(self.region(key)), self.dtype)
        for name, values in self.columns(key).items():
            block[name] = values
        return block

    def _unpack(
        self, head: dict[str, Any], body: memoryview, region: Region, block: Columns
    ) -> None:
        """A block names its labels, so that it can never be read under others."""
        shape, sizes = head["shape"], {}
        for dim, span in region.items():
            sizes[dim] = min(shape.get(dim, 1), span.stop - span.start)
            pairs = zip(head["labels"].get(dim, ()), self._layout.labels(dim)[span], strict=False)
            # An axis's first label is fixed when the store is made, and may be renamed.
            changed = (i for i, (old, new) in enumerate(pairs) if old != new and span.start + i)
            sizes[dim] = next(changed, sizes[dim])
        source = tuple(slice(sizes.get(dim, 1)) for dim in shape)
        target, count, offset = tuple(map(slice, sizes.values())), math.prod(shape.values()), 0
        for name, dtype in head["fields"]:
            values = np.frombuffer(body, dtype, count, offset).reshape(*shape.values())
            if name in block:
                block[name][target] = values[source].reshape(*sizes.values())
            offset += values.nbytes

    def save(self, key: Key, block: Array | Columns) -> None:
        axes, region = self._layout.axes, self.region(key)
        names = list(block) if isinstance(block, dict) else self.names
        head = {
            "shape": dict(zip(region, extent(region), strict=True)),
            "labels": {dim: axes[dim][span] for dim, span in region.items() if dim in axes},
            "fields": [(name, self.dtype[name].str) for name in names],
        }
        columns = (np.ascontiguousarray(block[name], self.dtype[name]).data for name in names)
        data = b"".join([json.dumps(head).encode(), b"\n", *columns])
        self._folder.write(self.file(key), bytes(_CODEC.encode(data)))
        self._cache.pop(self.file(key), None)

    def _cached(self, key: Key) -> Array:
        if (block := self._cache.get(name := self.file(key))) is None:
            block = self.load(key)
            if len(self._cache) * block.nbytes > _MOST_CACHED_BYTES:
                self.forget()
            self._cache[name] = block
        return block

    def select(self, places: Places) -> Array:
        """From blocks that may have been loaded earlier. The place -1 has an empty record."""
        return gather(places, self.steps, self._cached, self.blank(shape_of(places)))

    def read(self, region: Region) -> Array:
        spans = self._layout.bounded(self.steps, region).items()
        return self.select({dim: range(span.start, span.stop) for dim, span in spans})

    def blank(self, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        return np.frombuffer(bytearray(self.empty.tobytes()) * count, self.dtype).reshape(shape)

    def clear(self, region: Region, chosen: Array) -> None:
        """Make the chosen cells of a region pending, as if they had never been computed."""
        chosen = np.broadcast_to(chosen, extent(region))
        for key in self._layout.tiles(self.steps, region):
            held = self.region(key)
            if (here := chosen[within(held, region)]).any():
                block = self.load(key)
                block[within(region, held)][here] = self.empty
                self.save(key, block)

    def forget(self) -> None:
        self._cache = {}
