"""The files through which Zarr and xarray see a store. All follow from its layout and inputs."""

import json
from typing import Any

import numpy as np

from pipeline._store.chunks import ZSTD_LEVEL
from pipeline._store.layout import INPUTS, VARIABLES, Layout
from pipeline._types import Array
from sere._internal import Deployment

# Dimensions, units and meaning of what a store keeps of the user's files.
_INPUTS = {
    "antennas": (("input_station",), "1", "station's antennas"),
    "stations_m": (("input_station", "xy"), "m", "station's position"),
    "users_m": (("input_user", "xy"), "m", "user's position"),
    "station_subnetwork": (("input_station",), "1", "station's subnetwork"),
    "user_subnetwork": (("input_user",), "1", "user's subnetwork"),
    "gains": (("input_user", "input_station"), "1", "large-scale power gain"),
    "setups": (("input_setup", "input_user", "input_station"), "1", "large-scale power gain"),
    "correlation": (("input_user", "input_station", "row", "column"), "1", "spatial correlation"),
    "user_heights_m": (("input_user",), "m", "user's height"),
    "station_heights_m": (("input_station",), "m", "station's height"),
    "channel_checksums": (("input_setup",), "1", "checksum of the setup's channels"),
}
_FILLS = {"f": np.nan, "c": 0, "i": -1, "u": 0, "b": False, "O": ""}

Files = dict[str, bytes]
"""By their names in the store."""


def input_arrays(deployment: Deployment | None) -> dict[str, Array]:
    found = {name: getattr(deployment, name, None) for name in _INPUTS}
    return {name: values for name, values in found.items() if values is not None}


def of_store(layout: Layout, attrs: dict[str, Any], deployment: Deployment | None) -> Files:
    files = _group("", attrs)
    for path in layout.variables:
        files |= _variable(layout, path, attrs)
    for group in layout.groups():
        files |= _group(group, {}) if group else {}
        for name, (dim, values, described) in layout.coordinates(group).items():
            # xarray takes for a coordinate whatever any variable names as one.
            described = described | ({"coordinates": name} if name != dim else {})
            chunks: tuple[int, ...] = (min(max(len(values), 256), 2**18),)
            files |= _with_values(f"{group}/{name}".lstrip("/"), (dim,), values, chunks, described)
    for name, values in input_arrays(deployment).items():
        dims, units, long_name = _INPUTS[name]
        most = {1: len(values), 2: 1024}.get(values.ndim, 32)
        chunks = tuple(min(size, most) for size in values.shape)
        described = {"units": units, "long_name": long_name}
        files |= _group(INPUTS, {})
        files |= _with_values(f"{INPUTS}/{name}", dims, values, chunks, described)
    return files


def of_attributes(layout: Layout, attrs: dict[str, Any]) -> Files:
    """Those that change with the root's attributes alone."""
    return _group("", attrs) | _variable(layout, "reason", attrs)


def _group(name: str, attrs: dict[str, Any]) -> Files:
    content = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    return {f"{name}/zarr.json".lstrip("/"): json.dumps(content, indent=1).encode()}


def _variable(layout: Layout, path: str, attrs: dict[str, Any]) -> Files:
    dims, spec = layout.dims(path), VARIABLES[path]
    return _array(
        layout.stored_name(path),
        shape=layout.shape(dims),
        chunks=tuple(layout.chunks[path].get(dim, 1) for dim in dims),
        dtype=spec.dtype,
        fill_value=spec.fill,
        dimension_names=dims,
        attributes=layout.attributes(path, attrs),
    )


def _with_values(
    name: str, dims: tuple[str, ...], values: Array, chunks: tuple[int, ...], attrs: dict[str, Any]
) -> Files:
    return _array(
        name,
        values.astype("T") if values.dtype.hasobject else values,
        shape=values.shape,
        chunks=chunks,
        dtype=str if values.dtype.hasobject else values.dtype,
        fill_value=_FILLS[values.dtype.kind],
        dimension_names=dims,
        attributes=attrs,
    )


def _array(name: str, values: Array | None = None, **options: Any) -> Files:
    """Zarr writes it into memory, so that its files can be committed like any others."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    written: dict[str, Any] = {}
    array = zarr.create_array(
        written,
        compressors=[ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
        **options,
    )
    if values is not None:
        array[...] = values
    return {f"{name}/{file}": data.to_bytes() for file, data in written.items()}
