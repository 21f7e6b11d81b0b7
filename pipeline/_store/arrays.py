"""One variable's Zarr array, read and written by the names of its dimensions."""

from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from pipeline._errors import InputError
from pipeline._store.chunks import Encoding
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import VARIABLES, Layout, Region, extent
from pipeline._store.metadata import read_json
from pipeline._store.places import Key
from pipeline._types import Array

DECODING_ERRORS = (ValueError, RuntimeError, IndexError)  # from the checksum or the decompressor


class DamagedError(InputError):
    def __init__(self, folder: Folder, file: str, problem: str = "damaged") -> None:
        super().__init__(f"{folder}/{file} is {problem}; `sere run {folder}` mends the store")
        self.folder, self.file, self.problem = folder, file, problem

    def __reduce__(self) -> Any:
        return type(self), (self.folder, self.file, self.problem)


def open_array(folder: Folder, store: Store, *names: str, root: str = STORE) -> "zarr.Array[Any]":
    """The first of these that exists."""
    for name in names:
        try:
            # Quicker than `zarr.open_array`, which goes through a thread and an event loop.
            metadata = read_json(folder, f"{root}/{name}/zarr.json")
            array = zarr.Array.from_dict(StorePath(store, name), metadata)
        except (ValueError, KeyError, TypeError):
            continue
        # Every chunk written has a file, so that a missing file is known to be a loss.
        return array.with_config({"write_empty_chunks": True})
    raise InputError(
        f"{folder}/{STORE}/{names[0]}/zarr.json is missing or damaged. If a run was killed while "
        "it made the store, run it again; else restore that file"
    )


def chunk_names(folder: Folder, name: str) -> dict[str, list[int]]:
    """Each chunk file of an array, with its key."""
    parts = {file: file.split(".") for file in folder.names_in(f"{STORE}/{name}")}
    return {
        file: list(map(int, key))
        for file, (first, *key) in parts.items()
        if first == "c" and all(map(str.isdigit, key))
    }


class StoredArray:
    """While a store grows or gains an axis, its shape and dimensions may lag the layout's."""

    def __init__(self, folder: Folder, store: Store, layout: Layout, path: str) -> None:
        self._folder, self._layout, self._spec = folder, layout, VARIABLES[path]
        self._path = path
        self.zarr = open_array(folder, store, *dict.fromkeys([layout.stored_name(path), path]))
        self.dims = layout.dims(path)
        self._own: tuple[str, ...] = self.zarr.metadata.dimension_names  # type: ignore[union-attr,assignment]
        own_steps = dict(zip(self._own, self.zarr.chunks, strict=True))
        self.steps = {dim: own_steps.get(dim, 1) for dim in self.dims}
        self.outer_steps = {dim: self.steps[dim] for dim in layout.outer(path)}

    def file(self, key: Key) -> str:
        return f"{STORE}/{self.zarr.path}/c.{'.'.join(str(key.get(dim, 0)) for dim in self._own)}"

    def present(self) -> list[Key]:
        """The keys of the chunks that have a file."""
        keys = sorted(chunk_names(self._folder, self.zarr.path).values())
        named = (
            dict(zip(self._own, key, strict=True)) for key in keys if len(key) == len(self._own)
        )
        return [{dim: key.get(dim, 0) for dim in self.dims} for key in named]

    def blank(self, region: Region) -> Array:
        shape = extent(self._layout.bounded(self.dims, region))
        return np.full(shape, self._spec.fill, self._spec.dtype)

    def read(self, region: Region) -> Array:
        """What the files hold, unchecked. Raises `DamagedError` where one cannot be decoded."""
        region = self._layout.bounded(self.dims, region)
        sizes = dict(zip(self._own, self.zarr.shape, strict=True))
        held = {
            dim: slice(span.start, max(span.start, min(span.stop, sizes.get(dim, 1))))
            for dim, span in region.items()
        }
        if 0 in extent(held):
            return self.blank(region)
        try:
            values = np.asarray(self.zarr[tuple(held.get(dim, slice(1)) for dim in self._own)])
        except DECODING_ERRORS:
            keys = list(self._layout.tiles(self.steps, held))
            for key in keys if len(keys) > 1 else ():
                self.read(self._layout.tile(self.steps, key))
            raise DamagedError(self._folder, self.file(keys[0])) from None
        if held == region:
            return values.reshape(extent(region))
        out = self.blank(region)
        out[tuple(map(slice, extent(held)))] = values.reshape(extent(held))
        return out

    @cached_property
    def encoding(self) -> Encoding | None:
        metadata: Any = self.zarr.metadata.to_dict()
        return Encoding.of(self._path, metadata) if self._own == self.dims else None

    def inner_file(self, key: Key, numbers: tuple[int, ...]) -> str:
        return self.file(key | dict(zip(self._spec.inner, numbers, strict=True)))

    def write(self, region: Region, values: Array) -> None:
        layout, region = self._layout, self._layout.bounded(self.dims, region)
        key = {dim: region[dim].start // step for dim, step in self.outer_steps.items()}
        if self.encoding and region == layout.bounded(self.dims, layout.tile(self.steps, key)):
            for numbers, data in self.encoding.encode(values).items():
                self._folder.write(self.inner_file(key, numbers), data)
        else:
            self.zarr[tuple(region.values())] = values

    def delete(self, key: Key) -> None:
        self._folder.delete(self.file(key))
