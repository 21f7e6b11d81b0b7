"""Variables that a user wrote among ours with `to_zarr(mode="a")`: their labels stay right.

xarray wrote them under coordinates of its own order, which a run puts back into the store's.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr

from pipeline._axes import ESTIMATOR
from pipeline._store.arrays import open_array
from pipeline._store.folder import STORE
from pipeline._store.layout import group_of
from pipeline._store.metadata import RECORDS, read_json
from pipeline._store.results import Results
from pipeline._store.zarr_stores import zarr_store

_SETTLED = f"{RECORDS}/own_variables.json"
_STAGE = ".reordered"


def _arrays(results: Results) -> Iterator[tuple["zarr.Array[Any]", tuple[str, ...]]]:
    layout = results.layout
    ours = {*layout.variables, *map(layout.stored_name, layout.variables)}
    for group, dims in layout.groups().items():
        for name in set(results.folder.names_in(f"{STORE}/{group}")) - {*dims, ESTIMATOR}:
            path = f"{group}/{name}".lstrip("/")
            if path not in ours and name != "zarr.json":
                names = read_json(results.folder, f"{STORE}/{path}/zarr.json").get(
                    "dimension_names"
                )
                if set(names or ()) & set(dims):
                    yield open_array(results.folder, results.store, path), tuple(names or ())


def _digest(array: "zarr.Array[Any]") -> str:
    digest = hashlib.sha256()
    for key in np.ndindex(array.cdata_shape):
        values = np.asarray(array.blocks[key])
        digest.update(
            repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes()
        )
    return digest.hexdigest()


def _copy(source: "zarr.Array[Any]", target: "zarr.Array[Any]", places: list[Any]) -> None:
    for key in np.ndindex(target.cdata_shape):
        spans = zip(places, key, target.chunks, strict=True)
        target.blocks[key] = source.oindex[
            tuple(to[i * step : (i + 1) * step] for to, i, step in spans)
        ]


@contextmanager
def reordered(results: Results) -> Iterator[None]:
    """Reorder the user's variables while coordinates are mended.

    The reordered copies wait outside the store, so the step can be repeated after a crash.
    """
    folder = results.folder
    staged = read_json(folder, f"{_STAGE}/ready.json")
    if not staged:
        settled = read_json(folder, _SETTLED)
        for array, dims in _arrays(results):
            moves = results.moves(group_of(array.path))
            moves = {dim: to for dim, to in moves.items() if dim in dims and to.min() >= 0}
            if moves and settled.get(array.path) != _digest(array):
                staged[array.path] = str(len(staged))
                store = zarr_store(folder, False, f"{_STAGE}/{staged[array.path]}")
                folder.make_folder(_STAGE)
                copy = zarr.from_array(store, data=array, write_data=False, overwrite=True)
                sizes = zip(dims, array.shape, strict=True)
                _copy(array, copy, [moves.get(dim, np.arange(size)) for dim, size in sizes])
        if staged:
            folder.write(f"{_STAGE}/ready.json", json.dumps(staged))
    yield
    for path, name in staged.items():
        copy = open_array(folder, zarr_store(folder, True, _STAGE), name, root=_STAGE)
        _copy(copy, open_array(folder, results.store, path), list(map(np.arange, copy.shape)))
    if staged:
        folder.delete(f"{_STAGE}/ready.json")
        folder.delete_folder(_STAGE)


def grow(results: Results) -> None:
    """Keep them as long as the axes, without which xarray would not open the store."""
    settled, layout = {}, results.layout
    for array, dims in _arrays(results):
        shared = layout.groups()[group_of(array.path)]
        sizes = zip(dims, array.shape, strict=True)
        if (shape := tuple(layout.size(d) if d in shared else n for d, n in sizes)) != array.shape:
            array.resize(shape)
        settled[array.path] = _digest(array)
    if settled != read_json(results.folder, _SETTLED):
        results.folder.write(_SETTLED, json.dumps(settled))
