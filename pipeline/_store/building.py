"""Making the arrays fit a layout. Every step may be repeated after a crash."""

import json
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from pipeline._errors import InputError
from pipeline._store.arrays import DECODING_ERRORS, chunk_names, open_array
from pipeline._store.coordinates import coordinates
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import FLAGS, INPUTS, VARIABLES, Layout, metric_at
from pipeline._store.metadata import read_json, write_group
from pipeline._store.zarr_stores import zarr_store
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
_FILLS = {"f": np.nan, "c": 0, "i": -1, "u": 0, "b": False, "T": ""}


def input_arrays(deployment: Deployment | None) -> dict[str, Array]:
    found = {name: getattr(deployment, name, None) for name in _INPUTS}
    return {name: values for name, values in found.items() if values is not None}


class Builder:
    def __init__(self, folder: Folder, layout: Layout) -> None:
        self._folder, self._layout = folder, layout
        self._store = zarr_store(folder, read_only=False)

    def variables(self) -> None:
        for group in filter(None, self._layout.groups()):
            if not read_json(self._folder, f"{STORE}/{group}/zarr.json"):
                write_group(self._folder, group, {})
        for path in self._layout.variables:
            self._variable(path)

    def coordinates(self) -> None:
        """Call `variables` first: it renames any array whose name a new axis needs."""
        for group in self._layout.groups():
            for name, (dim, values, attrs) in coordinates(self._layout, group).items():
                # xarray takes for a coordinate whatever any variable names as one.
                attrs = attrs | ({"coordinates": name} if name != dim else {})
                chunks = (min(max(len(values), 256), 2**18),)
                values = values.astype("T") if values.dtype.hasobject else values
                self._known(f"{group}/{name}".lstrip("/"), (dim,), values, chunks, attrs)

    def inputs(self, deployment: Deployment | None) -> None:
        for name, values in input_arrays(deployment).items():
            write_group(self._folder, INPUTS, {})
            dims, units, long_name = _INPUTS[name]
            most = {1: len(values), 2: 1024}.get(values.ndim, 32)
            chunks = tuple(min(size, most) for size in values.shape)
            attrs = {"units": units, "long_name": long_name}
            self._known(f"{INPUTS}/{name}", dims, values, chunks, attrs)

    def _metadata(self, name: str) -> dict[str, Any]:
        return read_json(self._folder, f"{STORE}/{name}/zarr.json")

    def _create(self, name: str, **options: Any) -> "zarr.Array[Any]":
        # Chunks without their metadata cannot be trusted to fit the new one.
        for file in ("zarr.json", *chunk_names(self._folder, name)):
            self._folder.delete(f"{STORE}/{name}/{file}")
        return zarr.create_array(
            self._store,
            name=name,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            **options,
        )

    def _variable(self, path: str) -> None:
        layout, spec = self._layout, VARIABLES[path]
        name, dims = layout.stored_name(path), layout.dims(path)
        source = next(
            (one for one in (name, path) if len(self._metadata(one).get("shape", ())) > 1), ""
        )
        if not source and spec.inner and self._folder.exists(f"{STORE}/{name}/zarr.json"):
            raise InputError(
                f"{self._folder}/{STORE}/{name}/zarr.json is damaged; restore it, or delete it to "
                f"compute {path} again"
            )
        if not source:
            extra: Any = {**FLAGS, "reason": {"reasons": []}}.get(path, {})
            self._create(
                name,
                shape=layout.shape(dims),
                chunks=tuple(layout.chunks(path).values()),
                dtype=spec.dtype,
                fill_value=spec.fill,
                dimension_names=dims,
                attributes={"units": layout.units(path), "long_name": spec.long_name, **extra},
            )
            return
        attributes = self._metadata(source).get("attributes", {})
        if (spec.auto_only or metric_at(path)) and attributes.get("long_name") != spec.long_name:
            raise InputError(
                f"{self._folder}/{STORE} has a variable of yours named {name}, which the "
                f"{'method auto' if spec.auto_only else 'metric'} needs for itself; rename that "
                "folder in the store"
            )
        if source != name or tuple(self._metadata(source)["dimension_names"]) != dims:
            self._add_dimensions(source, name, dims)
        for file, key in chunk_names(self._folder, name).items():
            if len(key) != len(dims):
                self._folder.delete(f"{STORE}/{name}/{file}")
        if tuple(self._metadata(name)["shape"]) != layout.shape(dims):
            open_array(self._folder, self._store, name).resize(layout.shape(dims))
        if path in FLAGS and attributes.get("flag_values") != FLAGS[path]["flag_values"]:
            open_array(self._folder, self._store, name).update_attributes(FLAGS[path])
        if metric_at(path) and attributes.get("units") != (units := layout.units(path)):
            open_array(self._folder, self._store, name).update_attributes({"units": units})

    def _add_dimensions(self, source: str, name: str, dims: tuple[str, ...]) -> None:
        """Add axes of length 1. Each chunk keeps its bytes, so its file is linked to a new name.

        The array stays readable under its old metadata until the new metadata replaces it.
        """
        metadata = self._metadata(source)
        old_dims, grid = metadata["dimension_names"], metadata["chunk_grid"]["configuration"]
        if unknown := set(old_dims) - set(dims):
            raise InputError(
                f"{self._folder}/{STORE}/{source} has the axis {min(unknown)}, which the store's "
                "attributes lack; restore the store whole from one copy"
            )

        def widened(values: list[int], default: int) -> list[int]:
            named = dict(zip(old_dims, values, strict=True))
            return [named.get(dim, default) for dim in dims]

        self._folder.make_folder(f"{STORE}/{name}")
        for file, key in chunk_names(self._folder, source).items():
            if len(key) == len(old_dims):
                target = f"{STORE}/{name}/c.{'.'.join(map(str, widened(key, 0)))}"
                self._folder.duplicate(f"{STORE}/{source}/{file}", target)
        self._folder.sync(f"{STORE}/{name}")
        grid["chunk_shape"] = widened(grid["chunk_shape"], 1)
        metadata |= {"shape": widened(metadata["shape"], 1), "dimension_names": dims}
        self._folder.write(f"{STORE}/{name}/zarr.json", json.dumps(metadata, indent=2))

    def _known(
        self, name: str, dims: tuple[str, ...], values: Array, chunks: Any, attrs: dict[str, Any]
    ) -> None:
        """Write an array whose contents need not be read first. This also mends a damaged one."""
        try:
            array = open_array(self._folder, self._store, name)
            if array.ndim == values.ndim and array.dtype == values.dtype:
                if array.shape != values.shape:
                    array.resize(values.shape)
                if not np.array_equal(array[...], values, equal_nan=values.dtype.kind == "f"):
                    array[...] = values
                return
        except DECODING_ERRORS:
            pass
        self._create(
            name,
            shape=values.shape,
            chunks=chunks,
            dtype=str if values.dtype.kind == "T" else values.dtype,
            fill_value=_FILLS[values.dtype.kind],
            dimension_names=dims,
            attributes=attrs,
        )[...] = values
