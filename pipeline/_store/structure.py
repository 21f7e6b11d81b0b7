"""Creating and growing a store. Every step may be repeated after a crash."""

import json
import platform
from dataclasses import asdict
from importlib import metadata
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec, ZstdCodec

import sere
from pipeline._config.schema import MAX_CELLS
from pipeline._errors import InputError
from pipeline._store.folder import STORE, Folder
from pipeline._store.identity import layout_of, merged_physics, physics_of
from pipeline._store.layout import (
    CELL,
    COORDINATES,
    FLAGS,
    FORMAT_VERSION,
    INPUTS,
    VARIABLES,
    Layout,
    Variable,
)
from pipeline._store.reader import DECODING_ERRORS, Results
from pipeline._study import STREAM_VERSION, Study
from sere._internal import Array, Deployment

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "scikit-learn",
    "dask",
    "distributed",
    "xarray",
    "zarr",
    "hydra-core",
)
_INPUTS = {
    "antennas": Variable(("input_station",), "int64", "1", "station's antennas", 0),
    "stations_m": Variable(("input_station", "xy"), "float64", "m", "station's position"),
    "users_m": Variable(("input_user", "xy"), "float64", "m", "user's position"),
    "station_subnetwork": Variable(("input_station",), "int64", "1", "station's subnetwork", -1),
    "user_subnetwork": Variable(("input_user",), "int64", "1", "user's subnetwork", -1),
    "gains": Variable(("input_user", "input_station"), "float64", "1", "large-scale power gain"),
}


def target_of(study: Study, existing: Results | None) -> tuple[Layout, dict[str, Any]]:
    """The layout and physics after this study joins the store. Refuses one that may not."""
    layout, physics = layout_of(study), physics_of(study)
    if existing is not None:
        physics = merged_physics(json.loads(existing.attrs["physics"]), physics, existing.folder)
        layout = existing.layout.merged(layout)
        if np.prod(layout.shape(CELL), dtype=float) > MAX_CELLS:
            raise InputError(
                f"{existing.folder} would grow past {MAX_CELLS:,} cells; choose another output="
            )
    return layout, physics


def conform(folder: Folder, study: Study) -> Results:
    """Make the store hold the study's grid. The caller holds the lock."""
    existing = Results.find(folder)
    layout, physics = target_of(study, existing)
    inputs = _input_arrays(study.deployment)
    versions = {"sere": sere.__version__, "python": platform.python_version()}
    attrs = {
        "source": "sere",
        "format_version": FORMAT_VERSION,
        "stream_version": STREAM_VERSION,
        "config": study.config.model_dump_json(),
        "physics": json.dumps(physics),
        "layout": json.dumps(asdict(layout)),
        "inputs": json.dumps(list(inputs)),
        "versions": json.dumps(versions | {name: metadata.version(name) for name in _LIBRARIES}),
    }
    if existing is None:
        _write_group(folder, "", attrs)
    store = folder.zarr_store(read_only=False)
    for group, dims in layout.groups().items():
        if group and not folder.exists(f"{STORE}/{group}/zarr.json"):
            _write_group(folder, group, {})
        for dim in dims:
            spec = COORDINATES[dim]
            labels = np.array(layout.labels(dim), "T" if spec.dtype == "str" else spec.dtype)
            chunks: tuple[int, ...] = (min(max(len(labels), 256), 2**18),)
            _fill(
                _ensure(store, f"{group}/{dim}".lstrip("/"), spec, labels.shape, chunks),
                labels,
                folder,
            )
    for path in layout.variables:
        spec = VARIABLES[path]
        _ensure(store, path, spec, layout.shape(spec.dims), layout.chunks(path))
    if inputs:
        _write_group(folder, INPUTS, {})
    for name, values in inputs.items():
        chunks = tuple(min(size, 1024) if values.ndim > 1 else size for size in values.shape)
        _fill(
            _ensure(store, f"{INPUTS}/{name}", _INPUTS[name], values.shape, chunks), values, folder
        )
    if existing is not None and (updated := existing.attrs | attrs) != existing.attrs:
        _write_group(folder, "", updated)  # only now do readers see the larger grid
    return Results(folder, writable=True)


def _input_arrays(deployment: Deployment | None) -> dict[str, Array]:
    found = {name: getattr(deployment, name, None) for name in _INPUTS}
    return {name: values for name, values in found.items() if values is not None}


def _write_group(folder: Folder, group: str, attrs: dict[str, Any]) -> None:
    """In one write, so that no crash leaves a store without the attributes that mark it ours."""
    content = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    folder.write("/".join(filter(None, [STORE, group, "zarr.json"])), json.dumps(content, indent=1))


def _ensure(
    store: Store, path: str, spec: Variable, shape: tuple[int, ...], chunks: tuple[int, ...]
) -> "zarr.Array[Any]":
    try:
        array = zarr.open_array(store, path=path, mode="r+", zarr_format=3)
    except FileNotFoundError:
        extra: Any = {"status": FLAGS, "reason": {"reasons": []}}.get(path, {})
        return zarr.create_array(
            store,
            name=path,
            shape=shape,
            chunks=chunks,
            dtype=str if spec.dtype == "str" else spec.dtype,
            fill_value=spec.fill,
            dimension_names=spec.dims,
            attributes={"units": spec.units, "long_name": spec.long_name, **extra},
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            overwrite=True,  # chunks without their metadata cannot be trusted to fit the new one
        )
    except (ValueError, KeyError):
        raise InputError(
            f"{STORE}/{path}/zarr.json is damaged; restore it, or delete it to compute {path} again"
        ) from None
    if array.shape != shape:
        array.resize(shape)
    return array


def _fill(array: "zarr.Array[Any]", values: Array, folder: Folder) -> None:
    """For arrays whose contents are known anyway; this also mends their damage."""
    try:
        if np.array_equal(array[...], values):
            return
    except DECODING_ERRORS:
        for name in folder.names_in(f"{STORE}/{array.path}"):
            if name.startswith("c."):
                folder.delete(f"{STORE}/{array.path}/{name}")
    array[...] = values
