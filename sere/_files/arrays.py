"""The named arrays of .npy, .npz and .mat files. Nothing is unpickled, and no link is followed."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sere._files.sources import Source
from sere._types import Array

SUFFIXES = (".npy", ".npz", ".mat")
MAX_ENTRIES = 2**28


class Arrays(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    load: Callable[[str], Any]
    """Gives an array, or a SciPy sparse one."""


@contextmanager
def arrays_of(source: Source) -> Iterator[Arrays]:
    """Errors inside that do not name the file already are put down to it."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            _OPENERS[source.suffix](source.whole()) as (shapes, load),
        ):

            def checked(name: str) -> Any:
                if math.prod(shapes[name]) > MAX_ENTRIES:
                    raise ValueError(
                        f"{source}: the shape {shapes[name]} is over the "
                        f"limit of {MAX_ENTRIES:,} entries"
                    )
                return load(name)

            yield Arrays(shapes, checked)
    except Exception as error:  # each library has its own exceptions for a damaged file
        if str(error).startswith(str(source.path)):
            raise
        problem = "it holds pickled or Python objects" if "pickle" in str(error) else error
        raise ValueError(f"{source}: not a plain array of numbers ({problem})") from None


def _shape(stream: Any) -> tuple[int, ...]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return tuple(read(stream)[0])


@contextmanager
def _npy(file: Any) -> Iterator[Arrays]:
    with file.open("rb") if isinstance(file, Path) else file as stream:
        shape = _shape(stream)
        stream.seek(0)
        yield Arrays({"": shape}, lambda _: np.load(stream, allow_pickle=False))


@contextmanager
def _npz(file: Any) -> Iterator[Arrays]:
    with np.load(file, allow_pickle=False) as archive:
        shapes = {}
        for name in archive.files:
            with archive.zip.open(f"{name}.npy") as member:
                shapes[name] = _shape(member)
        yield Arrays(shapes, archive.__getitem__)


@contextmanager
def _mat(file: Any) -> Iterator[Arrays]:
    from scipy import io

    with file.open("rb") if isinstance(file, Path) else file as stream:
        is_hdf5 = b"\x89HDF" in (stream.read(4), stream.read(512)[-4:])
        stream.seek(0)
        if is_hdf5:
            with _mat_73(stream) as arrays:
                yield arrays
            return
        listed = io.whosmat(stream)
        shapes = {
            name: shape for name, shape, kind in listed if kind not in ("char", "cell", "struct")
        }
        yield Arrays(
            shapes, lambda name: io.loadmat(stream, variable_names=[name], spmatrix=False)[name]
        )


@contextmanager
def _mat_73(stream: Any) -> Iterator[Arrays]:
    """It stores each matrix transposed, and a sparse one as a group of its compressed columns."""
    import h5py
    from scipy import sparse

    def inside(group: Any) -> dict[str, Any]:
        items = {
            k: group[k] for k in group if isinstance(group.get(k, getlink=True), h5py.HardLink)
        }
        return {
            name: item
            for name, item in items.items()
            if not isinstance(item, h5py.Dataset) or not (item.external or item.is_virtual)
        }

    def values(dataset: Any) -> Array:
        if dataset.size > MAX_ENTRIES:
            raise ValueError(f"it has over {MAX_ENTRIES:,} entries")
        found = np.asarray(dataset)
        return (
            found["real"] + 1j * found["imag"] if found.dtype.names == ("real", "imag") else found
        )

    def load(name: str) -> Any:
        if isinstance(items[name], h5py.Dataset):
            return values(items[name]).T
        parts = {key: values(part).ravel() for key, part in inside(items[name]).items()}
        columns = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0, int)), parts["jc"]
        return sparse.csc_array(columns, shapes[name])

    with h5py.File(stream, "r") as file:
        items, shapes = inside(file), {}
        for name, item in items.items():
            if isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") not in (
                b"char",
                b"cell",
            ):
                shapes[name] = item.shape[::-1]
            elif "MATLAB_sparse" in item.attrs:
                shapes[name] = int(item.attrs["MATLAB_sparse"]), inside(item)["jc"].size - 1
        yield Arrays(shapes, load)


_OPENERS = {".npy": _npy, ".npz": _npz, ".mat": _mat}
