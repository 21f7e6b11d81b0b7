"""A store as an xarray Dataset: a run's own, or a copy that xarray wrote."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline._axes import ESTIMATOR, FIXED_DIMS, METHOD, REALIZATION
from pipeline._errors import InputError
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import (
    ALL_SCALARS,
    INNER_DIMS,
    VARIABLES,
    group_of,
    metric_at,
    metric_paths,
)
from pipeline._store.places import compact
from pipeline._store.results import Results
from pipeline._store.upgrade import CopyError, in_todays_keys, is_ours, require_known_format
from pipeline._types import Array
from sere._internal import checks

if TYPE_CHECKING:
    import xarray as xr

_MOST_READ_AT_ONCE = 2**24


class _Source:
    """What Dask needs of an array."""

    def __init__(self, results: Results, path: str) -> None:
        self._results, self._path = results, path
        self.shape = results.layout.shape(results.layout.dims(path))
        self.dtype, self.ndim = np.dtype(VARIABLES[path].dtype), len(self.shape)

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        outer, places, inside = self._results.layout.outer(self._path), {}, []
        for dim, part, size in zip(outer, index, self.shape, strict=False):
            span = part if isinstance(part, slice) else slice(part, part + 1 or None)
            places[dim] = compact(np.arange(*span.indices(size)))
            inside.append(slice(None) if isinstance(part, slice) else 0)
        rows = self._results.read(self._path, places)
        return rows[(*inside, *index[len(outer) :])]  # type: ignore[arg-type]


def _sorted(ds: "xr.Dataset") -> "xr.Dataset":
    unsorted = [dim for dim, index in ds.indexes.items() if not index.is_monotonic_increasing]
    return ds.sortby(unsorted) if unsorted else ds


class NoSuchGroupError(InputError):
    pass


def _no_such_group(where: object, group: str, groups: Any) -> InputError:
    groups = list(filter(None, groups))
    advice = (
        checks.suggestion(group, groups) if groups else "Per-user data needs store.per_user=true."
    )
    return NoSuchGroupError(f"{where} has no group {group!r}. {advice}")


def _is_one_number_a_cell(results: Results, metric: str) -> bool:
    """Then a dataset's variable for each user stays blank."""
    of_cell, of_users = metric_paths(metric)
    return bool(results.tiles_held(of_cell)) and not results.tiles_held(of_users)


def dataset_of(results: Results, group: str = "") -> "xr.Dataset":
    import dask.array
    import xarray as xr

    layout = results.layout
    if group not in layout.groups():
        raise _no_such_group(results.folder, group, layout.groups())
    variables = {}
    for path in (path for path in reversed(layout.variables) if group_of(path) == group):
        if group and metric_at(path) and _is_one_number_a_cell(results, metric_at(path)):
            continue
        source, steps = _Source(results, path), layout.steps(path)
        chunks = tuple(steps.get(dim, -1) for dim in layout.dims(path))
        meta = np.empty((0,) * source.ndim, source.dtype)
        # During a run, no cell may then be done in `status` and still lack its other values.
        is_read_now = path == "status" and layout.cells() <= _MOST_READ_AT_ONCE
        values = results.read(path, {}) if is_read_now else source
        lazy = dask.array.from_array(values, chunks, name=False, fancy=False, meta=meta)
        name = layout.stored_name(path).rpartition("/")[2]
        variables[name] = (layout.dims(path), lazy, layout.attributes(path, results.attrs))
    ds = _sorted(xr.Dataset(variables, layout.coordinates(group), results.attrs))
    ds.encoding["source"] = f"{results.folder.url}/{STORE}"
    return ds


def _open_copy(location: str, group: str) -> "xr.Dataset":
    """By its coordinates alone: the attributes describe the store that it was copied from."""
    import xarray as xr

    try:
        attrs = xr.open_zarr(location, consolidated=False, chunks=None).attrs
        ds = xr.open_zarr(location, group=group or None, consolidated=False)
    except (FileNotFoundError, KeyError):
        raise _no_such_group(location, group, ()) from None
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"{location} cannot be read: {error}") from None
    require_known_format(attrs, location)
    if not is_ours(attrs):
        raise InputError(f"{location} is not a store of SERE's")
    for dim in {*FIXED_DIMS, REALIZATION, *INNER_DIMS} & set(ds.dims) - set(ds.indexes):
        raise InputError(f"{location} has no labels along {dim}; write it with its coordinates")
    for dim, index in ds.indexes.items():
        if index.has_duplicates:
            raise InputError(
                f"{location} has {dim}={index[index.duplicated()][0]} twice, so its cells are "
                f"ambiguous; write it again after drop_duplicates('{dim}')"
            )
    ds = ds.assign_coords(
        {dim: ds[dim].astype(object) for dim in ds.coords if ds[dim].dtype.kind in "TU"}
    )
    whole_numbers = (path for path in ALL_SCALARS if VARIABLES[path].dtype.startswith("int"))
    for name in set(whole_numbers) & set(ds.data_vars):  # an outer join leaves NaN
        ds[name] = ds[name].fillna(VARIABLES[name].fill).astype(VARIABLES[name].dtype)
    if METHOD in ds.coords:
        ds = ds.assign_coords({ESTIMATOR: ds[METHOD].variable.to_base_variable()})
    return _sorted(ds.drop_encoding().assign_attrs(in_todays_keys(attrs)))


def open_results(path: str | os.PathLike[str], group: str | None = None) -> "xr.Dataset":
    """A run's results as a lazy Dataset with sorted axes; also while it runs.

    Values are checked against the run's journal as they are read, so they are right or refused.

    Args:
        path: the run's folder or URL, or a store that xarray wrote from such a Dataset.
        group: "users", "stations", "subnetworks", "links", "gains" or "moments" in a dataset.
    """
    folder = Folder(path)
    if folder.is_bare_store():
        return _open_copy(folder.url, group or "")
    try:
        return dataset_of(Results.open(folder), group or "")
    except CopyError:
        return _open_copy(f"{folder.url}/{STORE}", group or "")
