"""The arrays of .npy, .npz, .mat and HDF5 files, and the axes that the user states for one.

Nothing is unpickled, and no link is followed.
"""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sere._files.sources import Source
from sere._types import Array

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
MAX_ENTRIES = 2**28
MAX_ARRAY_BYTES = 8 * MAX_ENTRIES + 2**16
_MOST_LEVELS, _MOST_LISTED = 8, 20

Shape = tuple[int, ...]


class Arrays(NamedTuple):
    shapes: dict[str, Shape]
    """What lies in a struct or a group has a name such as `setup.gain_db`."""
    load: Callable[[str], Any]
    """Gives an array, or a SciPy sparse one."""
    part: Callable[[str, tuple[slice, ...]], Array | None] = lambda name, box: None
    """Reads just a box of an array. None if that array can only be loaded whole."""

    def listing(self) -> str:
        held = [f"{name or 'one array'} of shape {shape}" for name, shape in self.shapes.items()]
        return ", ".join(held[:_MOST_LISTED]) or "no plain array of numbers"


def by_hand(kind: str) -> str:
    """What to do with a file of gains, channels or correlation that we do not read."""
    call = {
        "gains": "from_gains(gains), with linear power gains by (user, station)",
        "channels": "from_channels(h, antennas=...), with complex h by (sample, user, antenna)",
        "correlation": "from_gains(gains, correlation=R), with R by (user, station, N, N)",
    }.get(kind, "from_positions(users_m, stations_m), with a row of x and y for each")
    return f"Load it in Python, and call sere.Network.{call}; or save that with numpy.save"


def chosen(source: Source, arrays: Arrays, kind: str, variable: str | None, axes: int = 2) -> str:
    """The array that the user has named; or the only one, or else the only one of so many axes."""
    names = [name for name, shape in arrays.shapes.items() if math.prod(shape) > 1]
    if len(names) > 1:
        names = [name for name in names if sum(n > 1 for n in arrays.shapes[name]) >= axes]
    if variable is not None and source.suffix != ".npy":
        names = list({variable.strip("/").replace("/", ".")} & arrays.shapes.keys())
    elif not names:
        names = list(arrays.shapes)
    if len(names) != 1:
        choose = f"Set {kind}_variable to one of those. " * bool(arrays.shapes)
        raise ValueError(
            f"{source} holds {arrays.listing()}. {choose}Cell arrays, tables and texts are not "
            f"read. For those: {by_hand(kind)}"
        )
    if not math.prod(arrays.shapes[names[0]]):
        raise ValueError(f"{source}: {names[0] or 'its array'} is empty")
    return names[0]


@contextmanager
def arrays_of(source: Source, kind: str, variable: str | None = None) -> Iterator[Arrays]:
    """Errors inside that do not name the file already are put down to it."""
    if source.suffix not in SUFFIXES:
        raise ValueError(f"{source}: {kind} are not read from such a file. {by_hand(kind)}")
    opener: dict[str, Any] = {".npy": _npy, ".npz": _npz, ".mat": partial(_mat, variable=variable)}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            opener.get(source.suffix, _hdf5)(source.whole()) as arrays,
        ):

            def load(name: str) -> Any:
                if math.prod(arrays.shapes[name]) > MAX_ENTRIES:
                    raise ValueError(f"it has over the limit of {MAX_ENTRIES:,} entries")
                return arrays.load(name)

            yield arrays._replace(load=load)
    except BlockingIOError:
        raise ValueError(
            f"{source} is in use: another program has it open for writing; close it there first"
        ) from None
    except Exception as error:  # each library has its own exceptions for a damaged file
        if str(error).startswith(str(source.path)):
            raise
        problem = "it holds pickled or Python objects" if "pickle" in str(error) else error
        raise ValueError(f"{source}: not a plain array of numbers ({problem})") from None


def _header(stream: Any) -> tuple[Shape, bool, np.dtype[Any]]:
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
        yield Arrays({"": shape}, lambda _: np.load(stream), lambda _, box: _mapped(file, 0, box))


@contextmanager
def _npz(file: Any) -> Iterator[Arrays]:
    with np.load(file) as archive:
        shapes = {name: _header(archive.zip.open(f"{name}.npy"))[0] for name in archive.files}

        def part(name: str, box: tuple[slice, ...]) -> Array | None:
            member = archive.zip.getinfo(f"{name}.npy")
            if member.compress_type != zipfile.ZIP_STORED or not isinstance(file, Path):
                return None
            # A member's header has 30 bytes, of which the last four say how many more follow.
            lengths = np.fromfile(file, "<u2", 2, offset=member.header_offset + 26)
            return _mapped(file, member.header_offset + 30 + int(lengths.sum()), box)

        yield Arrays(shapes, archive.__getitem__, part)


@contextmanager
def _mat(file: Any, variable: str | None) -> Iterator[Arrays]:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(file) if isinstance(file, Path) else b"\x89HDF" in file.getvalue()[:516]:
        with _hdf5(file) as arrays:
            yield arrays
        return
    # If the variable is there, the others need not be loaded. If not, they are to be listed.
    for names in (variable and [variable.partition(".")[0]], None):
        loaded = loadmat(file, variable_names=names, spmatrix=False)
        held = dict(pair for one in loaded if one[0] != "_" for pair in _fields(one, loaded[one]))
        if variable in held or not names:
            break
    yield Arrays({name: values.shape for name, values in held.items()}, held.__getitem__)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in one of MATLAB's variables."""
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.kind in "biufc":
        yield name, value
    elif dtype.names and type(value) is np.ndarray and value.size == 1:
        for field in dtype.names if name.count(".") < _MOST_LEVELS else ():
            yield from _fields(f"{name}.{field}", value.flat[0][field])


def _opened_hdf5(file: Any) -> Any:
    import h5py

    try:
        return h5py.File(file)
    except BlockingIOError:
        raise
    except OSError:  # some clusters' disks refuse every lock
        return h5py.File(file, locking=False)


@contextmanager
def _hdf5(file: Any) -> Iterator[Arrays]:
    """MATLAB stores each matrix transposed, and a sparse one as a group of compressed columns."""
    import h5py
    from scipy import sparse

    items: dict[str, Any] = {}
    shapes: dict[str, Shape] = {}

    def is_matlabs(dataset: Any) -> bool:
        return "MATLAB_class" in dataset.attrs or dataset.file.userblock_size == 512

    def note(path: str, item: Any) -> None:
        name, kind = path.replace("/", "."), item.attrs.get("MATLAB_class")
        if path[0] == "#" or kind in (b"char", b"cell") or "MATLAB_sparse" in item.parent.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            items[name], shapes[name] = (
                item,
                (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1),
            )
        elif isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            items[name], shapes[name] = item, (item.shape or ())[:: -1 if is_matlabs(item) else 1]

    def part(name: str, box: tuple[slice, ...]) -> Array | None:
        if not isinstance(dataset := items[name], h5py.Dataset):
            return None
        found = np.asarray(dataset[box[::-1]].T if is_matlabs(dataset) else dataset[box])
        is_complex = found.dtype.names == ("real", "imag")
        return found["real"] + 1j * found["imag"] if is_complex else found

    def load(name: str) -> Any:
        if isinstance(group := items[name], h5py.Dataset):
            return part(name, ())
        values, rows = (np.ravel(group.get(key, [])) for key in ("data", "ir"))
        return sparse.csc_array((values, rows.astype(int), np.ravel(group["jc"])), shapes[name])

    with _opened_hdf5(file) as opened:
        opened.visititems(note)
        yield Arrays(shapes, load, part)


def only_reading(shape: Shape, names: Sequence[str], lengths: Mapping[str, int]) -> str | None:
    """The one order of these axes that has the known `lengths`; None if there is not just one."""
    names, shape = [one for one in names if lengths.get(one) != 1], tuple(n for n in shape if n > 1)
    orders = {
        ",".join(order)
        for order in (permutations(names) if len(names) == len(shape) else ())
        if all(lengths.get(name, n) == n for name, n in zip(order, shape, strict=True))
    }
    return orders.pop() if len(orders) == 1 else None


def named_shape(where: str, key: str, shape: Shape, axes: str, may_be_short: bool = True) -> Shape:
    """With axes of length 1 left out or added, until each has a name."""
    count = axes.count(",") + 1
    shapes = {shape + (1,) * (count - len(shape)) * may_be_short}  # MATLAB drops those at the end
    for _ in range(len(shape) - count):
        shapes = {one[:i] + one[i + 1 :] for one in shapes for i in range(len(one)) if one[i] == 1}
    if len(shapes) != 1 or len(min(shapes)) != count:
        raise ValueError(
            f"{where} has the shape {shape}, and {key} names {count} axes ({axes}); name each "
            "axis, or leave out all those of length 1"
        )
    return shapes.pop()


def arranged(values: Array, axes: str, order: Sequence[str]) -> Array:
    """With one axis for each name in `order`. A repeated name is flattened, row by row."""
    places = [[i for i, name in enumerate(axes.split(",")) if name == one] for one in order]
    moved = values.transpose([i for group in places for i in group])
    return moved.reshape([math.prod(values.shape[i] for i in group) for group in places])
