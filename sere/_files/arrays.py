"""The named arrays of .npy, .npz, .mat and HDF5 files. Nothing is unpickled, no link followed."""

import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sere._files.sources import Source
from sere._types import Array

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
MAX_ENTRIES = 2**28
_MOST_STRUCT_BYTES, _MOST_LEVELS, _MOST_NAMES = 2**30, 8, 10_000


class Arrays(NamedTuple):
    shapes: dict[str, tuple[int, ...]]
    """What lies in a struct or a group has a name such as `setup.gain_db`."""
    load: Callable[[str], Any]
    """Gives an array, or a SciPy sparse one."""
    cells: tuple[str, ...] = ()
    """The names of MATLAB's cell arrays, which are not read."""
    part: Callable[[str, tuple[slice, ...]], Array | None] = lambda name, box: None
    """Reads just a box of an array. None if that array can only be loaded whole."""


def require_array(source: Source, arrays: Arrays, key: str, name: str | None) -> str:
    """The name as `shapes` has it. `key` is what the user chooses it by."""
    name = "" if source.suffix == ".npy" else name and name.strip("/").replace("/", ".")
    if name is not None and name in arrays.shapes:
        return name
    if name in arrays.cells or (arrays.cells and not arrays.shapes):
        name = name if name in arrays.cells else arrays.cells[0]
        raise ValueError(
            f"{source}: {name} is a cell array; in MATLAB, save its matrices as one array, as in "
            f"stack = cat(3, {name}{{:}})"
        )
    held = ", ".join(arrays.shapes)[:1000] or "it has none"
    raise ValueError(f"{source}: set {key} to one of its arrays: {held}")


@contextmanager
def arrays_of(source: Source) -> Iterator[Arrays]:
    """Errors inside that do not name the file already are put down to it."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            _OPENERS[source.suffix](source.whole()) as (shapes, load, cells, part),
        ):

            def checked(name: str) -> Any:
                if math.prod(shapes[name]) > MAX_ENTRIES:
                    raise ValueError(
                        f"{source}: the shape {shapes[name]} is over the "
                        f"limit of {MAX_ENTRIES:,} entries"
                    )
                return load(name)

            yield Arrays(shapes, checked, cells, part)
    except Exception as error:  # each library has its own exceptions for a damaged file
        if str(error).startswith(str(source.path)):
            raise
        if isinstance(error, BlockingIOError):
            raise ValueError(
                f"{source} is in use: another program has it open for writing; close it there first"
            ) from None
        problem = "it holds pickled or Python objects" if "pickle" in str(error) else error
        raise ValueError(f"{source}: not a plain array of numbers ({problem})") from None


def _header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the first axis runs fastest, and the type."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return read(stream)


def _mapped(file: Any, offset: int, box: tuple[slice, ...]) -> Array | None:
    """A box of the .npy that lies uncompressed at this offset of a file."""
    if not isinstance(file, Path):
        return None
    with file.open("rb") as stream:
        stream.seek(offset)
        shape, is_fortran, dtype = _header(stream)
        if dtype.hasobject:
            return None
        order: Any = "F" if is_fortran else "C"
        return np.array(np.memmap(stream, dtype, "r", stream.tell(), shape, order)[box])


@contextmanager
def _npy(file: Any) -> Iterator[Arrays]:
    with file.open("rb") if isinstance(file, Path) else file as stream:
        shape = _header(stream)[0]
        stream.seek(0)
        yield Arrays(
            {"": shape},
            lambda _: np.load(stream, allow_pickle=False),
            part=lambda _, box: _mapped(file, 0, box),
        )


@contextmanager
def _npz(file: Any) -> Iterator[Arrays]:
    with np.load(file, allow_pickle=False) as archive:
        shapes = {}
        for name in archive.files:
            with archive.zip.open(f"{name}.npy") as member:
                shapes[name] = _header(member)[0]

        def part(name: str, box: tuple[slice, ...]) -> Array | None:
            member = archive.zip.getinfo(f"{name}.npy")
            if member.compress_type != zipfile.ZIP_STORED or not isinstance(file, Path):
                return None
            # A member's header has 30 bytes, of which the last four say how many more follow.
            lengths = np.fromfile(file, "<u2", 2, offset=member.header_offset + 26)
            return _mapped(file, member.header_offset + 30 + int(lengths.sum()), box)

        yield Arrays(shapes, archive.__getitem__, part=part)


@contextmanager
def _mat(file: Any) -> Iterator[Arrays]:
    from scipy import io

    with file.open("rb") if isinstance(file, Path) else file as stream:
        is_hdf5 = b"\x89HDF" in (stream.read(4), stream.read(512)[-4:])
        stream.seek(0)
        if is_hdf5:
            with _hdf5(stream) as arrays:
                yield arrays
            return
        listed = io.whosmat(stream)
        shapes = {
            name: shape for name, shape, kind in listed if kind not in ("char", "cell", "struct")
        }
        inner: dict[str, Any] = {}
        structs = [name for name, _, kind in listed if kind == "struct"]
        if structs and _largest_variable(stream) <= _MOST_STRUCT_BYTES:  # sizes show only once read
            loaded = io.loadmat(stream, variable_names=structs, spmatrix=False)
            inner = dict(pair for name in structs for pair in _fields(name, loaded[name]))

        def load(name: str) -> Any:
            if name in inner:
                return inner[name]
            return io.loadmat(stream, variable_names=[name], spmatrix=False)[name]

        cells = tuple(name for name, _, kind in listed if kind == "cell")
        yield Arrays(shapes | {name: values.shape for name, values in inner.items()}, load, cells)


def _largest_variable(stream: Any) -> int:
    """In bytes once unpacked, from the tags of a version 5 file."""
    stream.seek(126)
    order: Any = "little" if stream.read(2) == b"IM" else "big"
    largest = 0
    while len(tag := stream.read(8)) == 8:
        size, start = int.from_bytes(tag[4:], order), stream.tell()
        if int.from_bytes(tag[:4], order) == 15:  # compressed, with its own tag inside
            tag = zlib.decompressobj().decompress(stream.read(min(size, 1024)), 8)
        largest = max(largest, int.from_bytes(tag[4:], order))
        stream.seek(start + size)
    return largest


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names and value.size == 1 and name.count(".") < _MOST_LEVELS:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    elif value.dtype.kind in "biufc":
        yield name, value


def _opened_hdf5(file: Any) -> Any:
    import h5py

    try:
        return h5py.File(file)
    except BlockingIOError:
        raise
    except OSError:  # some clusters' disks refuse every lock
        return h5py.File(file, locking=False)


@contextmanager
def _hdf5(stream: Any) -> Iterator[Arrays]:
    """MATLAB stores each matrix transposed, and a sparse one as a group of compressed columns."""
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

    def joined(found: Array) -> Array:
        is_complex = found.dtype.names == ("real", "imag")
        return found["real"] + 1j * found["imag"] if is_complex else found

    def values(dataset: Any) -> Array:
        if dataset.size > MAX_ENTRIES:
            raise ValueError(f"it has over {MAX_ENTRIES:,} entries")
        return joined(np.asarray(dataset))

    def part(name: str, box: tuple[slice, ...]) -> Array | None:
        if not isinstance(dataset := items[name], h5py.Dataset) or not box:
            return None
        return joined(dataset[box[::-1]]).T if is_matlabs(dataset) else joined(dataset[box])

    def is_matlabs(dataset: Any) -> bool:
        return "MATLAB_class" in dataset.attrs or dataset.file.userblock_size == 512

    def everything(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
        for name, item in inside(group).items():
            yield prefix + name, item
            is_plain = isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs
            if is_plain and not name.startswith("#") and prefix.count(".") < _MOST_LEVELS:
                yield from everything(item, f"{prefix}{name}.")

    def load(name: str) -> Any:
        if isinstance(items[name], h5py.Dataset):
            return values(items[name]).T if is_matlabs(items[name]) else values(items[name])
        parts = {key: values(one).ravel() for key, one in inside(items[name]).items()}
        columns = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0, int)), parts["jc"]
        return sparse.csc_array(columns, shapes[name])

    with _opened_hdf5(stream) as file:
        items, shapes = dict(islice(everything(file), _MOST_NAMES)), {}
        for name, item in items.items():
            if isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") not in (
                b"char",
                b"cell",
            ):
                shapes[name] = (item.shape or ())[:: -1 if is_matlabs(item) else 1]
            elif "MATLAB_sparse" in item.attrs:
                shapes[name] = int(item.attrs["MATLAB_sparse"]), inside(item)["jc"].size - 1
        cells = (name for name in items if items[name].attrs.get("MATLAB_class") == b"cell")
        yield Arrays(shapes, load, tuple(cells), part)


_OPENERS = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5}
