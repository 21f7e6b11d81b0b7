"""Reading a store. Nothing here writes, and nothing imports what the stored config names."""

import json
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from pipeline._errors import InputError
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import (
    COORDINATES,
    FORMAT_VERSION,
    INPUTS,
    VARIABLES,
    Layout,
    group_of,
)
from sere._internal import Array, Deployment, checks

if TYPE_CHECKING:
    import xarray as xr

Index = tuple[int | slice, ...]
Chunk = tuple[int, ...]
DECODING_ERRORS = (ValueError, RuntimeError, IndexError)  # from the checksum or the decompressor


class DamagedChunkError(InputError):
    pass


class Results:
    """An existing store, as its root attributes describe it.

    Those are written last when a store grows, so arrays may be larger than `layout`, never smaller.
    """

    def __init__(self, folder: Folder, writable: bool = False) -> None:
        self.folder = folder
        with folder.explained("It cannot be read.", InputError):
            self.attrs = _root_attributes(folder)
        self.layout = Layout(**json.loads(self.attrs["layout"]))
        self.config: dict[str, Any] = json.loads(self.attrs["config"])
        self._store = folder.zarr_store(read_only=not writable)
        self._arrays: dict[str, zarr.Array[Any]] = {}

    @classmethod
    def find(cls, folder: Folder) -> "Results | None":
        """None if the folder has no store yet."""
        with folder.explained("It cannot be read.", InputError):
            present = folder.names_in(STORE)
        return cls(folder) if present else None

    def array(self, path: str) -> "zarr.Array[Any]":
        if path not in self._arrays:
            try:
                array = zarr.open_array(
                    self._store,
                    path=path,
                    mode="r" if self._store.read_only else "r+",
                    zarr_format=3,
                )
            except (FileNotFoundError, ValueError, KeyError):
                raise InputError(
                    f"{self.folder}/{STORE}/{path}/zarr.json is missing or damaged. If a run was "
                    "killed while it made the store, run it again; else restore that file"
                ) from None
            # Every chunk written has a file, so that a missing file is known to be a loss.
            self._arrays[path] = array.with_config({"write_empty_chunks": True})
        return self._arrays[path]

    def chunks_present(self, path: str) -> list[Chunk]:
        parts = (name.split(".") for name in self.folder.names_in(f"{STORE}/{path}"))
        return sorted(
            tuple(map(int, part[1:]))
            for part in parts
            if part[0] == "c"
            and len(part) == len(VARIABLES[path].dims) + 1
            and all(map(str.isdigit, part[1:]))
        )

    def region(self, path: str, chunk: Chunk) -> tuple[slice, ...]:
        sizes = zip(
            chunk, self.array(path).chunks, self.layout.shape(VARIABLES[path].dims), strict=True
        )
        return tuple(
            slice(min(i * step, size), min((i + 1) * step, size)) for i, step, size in sizes
        )

    def read_chunk(self, path: str, chunk: Chunk) -> Array:
        array = self.array(path)
        try:
            return np.asarray(array[self.region(path, chunk)])
        except DECODING_ERRORS:
            raise DamagedChunkError(
                f"{self.folder}/{chunk_file(path, chunk)} is damaged; "
                f"`sere run {self.folder}/config.yaml` computes its cells again"
            ) from None

    def read(self, path: str, index: Index) -> Array:
        """Like indexing the array, but a damaged chunk is named."""
        array = self.array(path)
        try:
            return np.asarray(array[index])
        except DECODING_ERRORS:
            for chunk in self.chunks_present(path):
                self.read_chunk(path, chunk)
            raise

    @cached_property
    def deployment(self) -> Deployment | None:
        names = json.loads(self.attrs["inputs"])
        try:
            arrays: dict[str, Any] = {
                name: np.asarray(self.array(f"{INPUTS}/{name}")[...]) for name in names
            }
        except DECODING_ERRORS:
            raise InputError(
                f"{self.folder}/{STORE}/{INPUTS} is damaged; run the sweep again"
            ) from None
        return Deployment(**arrays) if arrays else None

    def dataset(self, group: str = "") -> "xr.Dataset":
        import dask.array
        import xarray as xr

        groups = self.layout.groups()
        if group not in groups:
            advice = (
                checks.suggestion(group, filter(None, groups))
                if len(groups) > 1
                else "Per-user data needs store.per_user=true."
            )
            raise InputError(f"{self.folder} has no group {group!r}. {advice}")
        variables = {}
        for path in (path for path in reversed(self.layout.variables) if group_of(path) == group):
            array, dims = self.array(path), VARIABLES[path].dims
            source = _Source(self, path, self.layout.shape(dims), array.dtype, len(dims))
            meta = np.empty((0,) * len(dims), array.dtype)
            lazy = dask.array.from_array(source, array.chunks, name=False, fancy=False, meta=meta)
            variables[path.rpartition("/")[2]] = (dims, lazy, dict(array.attrs))
        coordinates = {
            dim: (
                dim,
                np.array(self.layout.labels(dim), object if spec.dtype == "str" else spec.dtype),
                describe(dim),
            )
            for dim, spec in COORDINATES.items()
            if dim in groups[group]
        }
        ds = xr.Dataset(variables, coordinates, self.attrs)
        unsorted = [
            dim
            for dim in self.layout.axes
            if dim in ds.dims and not ds.indexes[dim].is_monotonic_increasing
        ]
        ds = ds.sortby(unsorted) if unsorted else ds
        ds.encoding["source"] = f"{self.folder.url}/{STORE}"
        return ds


class _Source:
    """What Dask needs of an array."""

    def __init__(self, results: Results, path: str, shape: Chunk, dtype: Any, ndim: int) -> None:
        self._results, self._path = results, path
        self.shape, self.dtype, self.ndim = shape, dtype, ndim

    def __getitem__(self, index: Index) -> Array:
        bounded = tuple(
            slice(*part.indices(size)) if isinstance(part, slice) else part
            for part, size in zip(index, self.shape, strict=True)
        )
        return self._results.read(self._path, bounded)


def chunk_file(path: str, chunk: Chunk) -> str:
    return f"{STORE}/{path}/c.{'.'.join(map(str, chunk))}"


def describe(name: str) -> dict[str, Any]:
    spec = VARIABLES.get(name) or COORDINATES[name]
    return {"units": spec.units, "long_name": spec.long_name}


def _root_attributes(folder: Folder) -> dict[str, Any]:
    text = folder.read(f"{STORE}/zarr.json")
    if text is None and not folder.names_in(STORE):
        below = [name for name in folder.names_in("")[:100] if folder.exists(f"{name}/{STORE}")]
        hint = f"; there are stores in its folders {', '.join(sorted(below)[:5])}" if below else ""
        raise InputError(f"{folder} holds no {STORE}; give the output folder of a run{hint}")
    try:
        attrs = dict(json.loads(text or "{}").get("attributes", {}))
    except (ValueError, AttributeError, TypeError):
        raise InputError(f"{folder}/{STORE}/zarr.json is damaged; restore it from a copy") from None
    version = attrs.get("format_version")
    if attrs.get("source") != "sere" or not isinstance(version, int):
        raise InputError(f"{folder}/{STORE} is not a store of SERE's, and is left as it is")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder}/{STORE} has format {version}, and this release reads up to format "
            f"{FORMAT_VERSION}; upgrade SERE"
        )
    return attrs


def open_results(path: str | os.PathLike[str], group: str | None = None) -> "xr.Dataset":
    """A run's results as a lazy Dataset with sorted axes; also while it runs.

    Args:
        path: the run's folder or URL.
        group: "users", "stations", "subnetworks" or "gains" for a dataset's per-node values.
    """
    return Results(Folder(path)).dataset(group or "")
