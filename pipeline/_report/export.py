"""A Dataset as a file for MATLAB, netCDF readers, NumPy or a spreadsheet."""

import json
import math
import os
import re
import shutil
import struct
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.local import get_sync

from pipeline._axes import ESTIMATOR, METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._guard import EndedError, Guard
from pipeline._report.formats import csv, mark_for_excel
from pipeline._report.tables import loaded, pieces, with_users_rated
from pipeline._store.layout import INNER_DIMS, VARIABLES
from pipeline._types import Array

MAX_MAT_VARIABLE_BYTES = 2**31 - 2**16  # MATLAB's limit for version 5
MAX_LOADED_BYTES = 2**32
MAX_CSV_ROWS = 50_000_000
_NEARLY_FULL_BYTES = 2**20
_SMALLER = "choose fewer --variables, or write .nc, which MATLAB reads with ncread"
_MONTE_CARLOS = {path.rpartition("/")[2] for path, one in VARIABLES.items() if one.monte_carlo_only}
# The format's codes: of an element's type, and of an array's class.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 5, 6, 14, 17
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NAME_BYTES = 64


def _arrays(ds: xr.Dataset) -> dict[str, Array]:
    if ds.nbytes > MAX_LOADED_BYTES:
        raise InputError(
            f"{ds.nbytes / 2**30:,.1f} GiB is over the limit of {MAX_LOADED_BYTES / 2**30:g} GiB "
            f"for this format; {_SMALLER}"
        )
    return {str(name): one.values for name, one in loaded(ds).variables.items()}


def _described(ds: xr.Dataset) -> dict[str, Any]:
    """What arrays alone do not say."""
    variables = {str(name): one for name, one in ds.variables.items()}
    codes = {name: _codes(one) for name, one in variables.items() if _codes(one)}
    return {
        "dims": {name: list(map(str, one.dims)) for name, one in variables.items()},
        "units": {name: one.attrs.get("units", "1") for name, one in variables.items()},
        **({"codes": codes} if codes else {}),
        "warnings": json.loads(ds.attrs["warnings"]),
    }


def _codes(variable: xr.Variable) -> list[str]:
    """What 0, 1 and so on stand for."""
    texts = variable.attrs.get("reasons") or variable.attrs.get("flag_meanings", "").split()
    return list(map(_printable, texts))


def _printable(text: str) -> str:
    """A failure's reason may hold anything, such as half a character from a file's name."""
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def _write_mat(ds: xr.Dataset, path: Path) -> None:
    for name, variable in ds.variables.items():
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", str(name), re.ASCII):
            raise InputError(f"MATLAB cannot have a variable named {name}; write .nc")
        if variable.nbytes > MAX_MAT_VARIABLE_BYTES:
            raise InputError(
                f"{name} is over the 2 GiB that a .mat file's variable holds; {_SMALLER}"
            )
    numbers = _arrays(ds)
    labels = {str(dim): numbers.pop(str(dim)) for dim in ds.dims if ds[dim].dtype.hasobject}
    for name in (name for name in map(str, ds.coords) if name in numbers):
        # MATLAB rounds all arithmetic on integers, so that 1./K would be 0. A seed may not fit.
        if numbers[name].dtype.kind in "iu" and np.abs(numbers[name]).max() <= 2**53:
            numbers[name] = numbers[name].astype(float)
    write_mat(path, numbers, labels | _described(ds) | {"config": ds.attrs["config"]})


def _write_npz(ds: xr.Dataset, path: Path) -> None:
    """Without objects, so that it loads without pickle."""
    arrays = {k: v.astype(str) if v.dtype.hasobject else v for k, v in _arrays(ds).items()}
    texts = {name: json.dumps(value) for name, value in _described(ds).items()}
    content: dict[str, Any] = arrays | texts | {"config": ds.attrs["config"]}
    with path.open("wb") as file:
        np.savez_compressed(file, **content)


def _write_netcdf(ds: xr.Dataset, path: Path) -> None:
    ds = ds.copy()
    ds.attrs = {name: ds.attrs[name] for name in ("config", "warnings", "versions")}
    for variable in ds.variables.values():
        if "reasons" in variable.attrs:
            variable.attrs["reasons"] = json.dumps(_codes(variable))
    # After a failed write HDF5 crashes its process, so that is not this one.
    with closing(Guard()) as guard:
        try:
            fault = guard.call(_to_netcdf, ds, path, seconds=None)
        except EndedError as error:
            fault = f"HDF5 {error}"
    if fault:
        is_full = shutil.disk_usage(path.parent).free < _NEARLY_FULL_BYTES
        raise OSError("the disk is full" if is_full else fault)


def _to_netcdf(ds: xr.Dataset, path: Path) -> str | None:
    """What went wrong, if anything."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # h5py reports it again for each open object
    # Some clusters' disks refuse HDF5's lock, and no other program knows this file yet.
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    try:
        ds.to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler=get_sync)
    except (OSError, RuntimeError, InputError) as error:
        return " ".join(str(error).split())
    return None


def _write_csv(ds: xr.Dataset, path: Path) -> None:
    """One row for each cell, or each of its users. A column's unit has a column of its own."""
    widest = max(ds.data_vars.values(), key=lambda one: len(one.dims))
    inner = {tuple(dim for dim in one.dims if dim in INNER_DIMS) for one in ds.data_vars.values()}
    if len(inner) > 1:
        kinds = ", ".join(sorted(" x ".join(map(str, one)) or "cell" for one in inner))
        raise InputError(
            f"these variables have rows of different kinds ({kinds}), which one table cannot "
            "hold; choose --variables of one kind, or write .nc or .mat"
        )
    if (rows := math.prod(ds.sizes.values())) > MAX_CSV_ROWS:
        raise InputError(f"{rows:,} rows is over the limit of {MAX_CSV_ROWS:,}; write .nc")
    labels = (label for dim in ds.dims if ds[dim].dtype.hasobject for label in ds[dim].values)
    reasons = (text for one in ds.variables.values() for text in _codes(one))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(mark_for_excel("".join(map(str, (*labels, *reasons)))))
        for number, piece in enumerate(pieces(ds[[widest.name]], ())):
            table = loaded(ds.isel(piece)).to_dataframe(list(widest.dims)).reset_index()
            for name in map(str, ds.data_vars):
                if name in _MONTE_CARLOS and METHOD in table:
                    table[name] = table[name].where(table[METHOD] == MONTE_CARLO)
                if name == "reason" or _codes(ds.variables[name]):
                    table[name] = table[name].map(dict(enumerate(_codes(ds.variables[name]))))
            for name in list(table):
                units = ds[name].attrs.get("units", "1")
                if units != "1" and f"{name}_units" not in table:  # an older store's metric
                    table.insert(list(table).index(name) + 1, f"{name}_units", units)
            file.write(csv(with_users_rated(table, ds), header=not number))


WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".mat": _write_mat,
    ".nc": _write_netcdf,
    ".npz": _write_npz,
    ".csv": _write_csv,
}


def write(ds: xr.Dataset, path: Path) -> None:
    """The file appears only once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        WRITERS[path.suffix.lower()](ds.drop_vars(ESTIMATOR, errors="ignore"), partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_mat(path: Path, numbers: dict[str, Array], texts: dict[str, Any]) -> None:
    """`texts` are strings, lists of them, and dictionaries of those.

    SciPy would write them in UTF-8, which Octave cuts short, so they go in UTF-16 as from MATLAB.
    """
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, numbers, long_field_names=True, do_compression=True, oned_as="column")
        file.writelines(_variable(name, value) for name, value in texts.items())


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _variable(name: str, value: Any) -> bytes:
    if isinstance(value, str):
        # The three programs count a character beyond 16 bits differently, so it is spelled out.
        plain = re.sub("[\U00010000-\U0010ffff]", lambda one: f"\\U{ord(one[0]):08x}", value)
        kind, shape = _CHAR, (1, len(plain))
        data = _element(_UTF16, plain.encode("utf-16")[2:])  # in this machine's order, as the rest
    elif isinstance(value, dict):
        names = b"".join(field.encode().ljust(_NAME_BYTES, b"\0") for field in value)
        # The length of a name is a "small element", whose tag has its size in the upper half.
        data = struct.pack("=Ii", 4 << 16 | _INT32, _NAME_BYTES) + _element(_INT8, names)
        kind, shape = _STRUCT, (1, 1)
        data += b"".join(_variable("", field) for field in value.values())
    else:
        kind, shape = _CELL, (len(value), 1)
        data = b"".join(_variable("", str(item)) for item in value)
    head = _element(_UINT32, struct.pack("=II", kind, 0))
    head += _element(_INT32, struct.pack("=ii", *shape)) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + data)
