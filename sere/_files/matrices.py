"""Gain matrices in .npy, .npz, .mat and text files. Nothing is ever unpickled."""

import math
from collections.abc import Callable
from itertools import chain, islice
from pathlib import Path

import numpy as np

from sere import _checks
from sere._files.text import Row, check_file, decimal_mark, is_comment, parse_number, readings
from sere._types import Array, Vector

UNITS = ("linear", "db")
MAX_GAIN_ENTRIES = 2**28


def read_gains(path: Path, unit: str | None, variable: str | None) -> Vector:
    """Linear power gains of shape (user, station)."""
    if unit is None:
        raise ValueError(f"say whether {path} is linear or in dB: set gains_unit to linear or db")
    in_db = _checks.choice("gains_unit", unit, UNITS) == "db"
    check_file(path, 8 * MAX_GAIN_ENTRIES + 2**16)
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise ValueError(f"{path}: gains are read from {', '.join(_READERS)} files")
    try:
        values = reader(path, variable)
    except Exception as error:  # each library has its own exceptions for a damaged file
        if str(error).startswith(str(path)):
            raise
        problem = "it holds pickled or Python objects" if "pickle" in str(error) else error
        raise ValueError(f"{path}: not a plain array of numbers ({problem})") from None
    _check_shape(path, values.shape)
    if values.dtype.kind not in "iuf":
        hint = "; save power gains |h|², not channels" if values.dtype.kind == "c" else ""
        raise ValueError(f"{path}: gains must be real numbers, not {values.dtype}{hint}")
    gains = np.array(values, dtype=np.float64, order="C")
    if in_db and np.median(gains) >= 0:
        raise ValueError(
            f"{path}: most values are not negative, so they are no gains in dB; "
            "negate path losses, or set gains_unit to linear"
        )
    with np.errstate(over="ignore"):
        linear = 10 ** (gains / 10) if in_db else gains
    for user, station in np.argwhere(~(np.isfinite(linear) & (linear >= 0)))[:1]:
        value = gains[user, station]
        hint = "; for decibels set gains_unit to db" if value < 0 else ""
        raise ValueError(
            f"{path}: the gain in row {user + 1}, column {station + 1} is {value}{hint}"
        )
    return linear


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not 0 < math.prod(shape) <= MAX_GAIN_ENTRIES:
        raise ValueError(
            f"{path}: gains must be a (user, station) matrix of at most {MAX_GAIN_ENTRIES:,} "
            f"entries, not of shape {shape}"
        )


def _pick(path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and math.prod(shape) > 1]
    if variable is None and len(matrices or shapes) == 1:
        variable = (matrices or list(shapes))[0]
    if variable is None or variable not in shapes:
        raise ValueError(f"{path}: set gains_variable to one of its arrays: {', '.join(shapes)}")
    _check_shape(path, shapes[variable])
    return variable


def _npy(path: Path, variable: str | None) -> Array:
    return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))


def _npz(path: Path, variable: str | None) -> Array:
    with np.load(path, allow_pickle=False) as archive:
        shapes = {}
        for name in archive.files:
            with archive.zip.open(f"{name}.npy") as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shapes[name] = read(member)[0]
        return np.asarray(archive[_pick(path, shapes, variable)])


def _mat(path: Path, variable: str | None) -> Array:
    import h5py
    from scipy import io, sparse

    if h5py.is_hdf5(path):  # version 7.3, which stores the transpose
        with h5py.File(path, "r") as file:
            arrays = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
            if not arrays:
                raise ValueError(f"{path}: holds no full matrix; save full(gains) on its own")
            shapes = {name: item.shape[::-1] for name, item in arrays.items()}
            return np.asarray(arrays[_pick(path, shapes, variable)]).T
    name = _pick(path, {name: shape for name, shape, _ in io.whosmat(path)}, variable)
    matrix = io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _numeric(cells: list[str]) -> int:
    return sum(parse_number(cell.replace(",", "."), ".") is not None for cell in cells)


def _counts_up(cells: list[str]) -> bool:
    runs = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in runs


def _text(path: Path, variable: str | None) -> Array:
    def fit(reading: tuple[str, list[Row], object]) -> tuple[float, int]:
        """Decimal commas also split at ',', but into pieces that are not all numbers."""
        cells = reading[1][-1][1] if reading[1] else [""]
        cells = cells[1:] if len(cells) > 1 and not _numeric(cells[:1]) else cells
        return _numeric(cells) / len(cells), _numeric(cells)

    starts = [(separator, list(islice(rows, 10)), rows) for separator, rows in readings(path)]
    separator, head, rest = max(starts, key=fit)
    rows = [row for row in chain(head, rest) if not is_comment(row[1])]
    indexed = False
    while rows and (not _numeric(rows[0][1]) or _is_heading(rows)):
        indexed = rows.pop(0)[1][0] == ""
    if not rows:
        raise ValueError(f"{path}: found no rows of numbers")
    firsts = [cells[0] for _, cells in rows]
    skip = int(indexed or _counts_up(firsts) or not _numeric(firsts))
    decimal = decimal_mark((cell for _, cells in rows for cell in cells), separator, False) or "."
    matrix = np.empty((len(rows), len(rows[0][1]) - skip))
    for index, (number, cells) in enumerate(rows):
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"{path}, row {number}: {len(cells)} values, not {len(rows[0][1])}")
        values = [parse_number(cell, decimal) for cell in cells[skip:]]
        if None in values:
            column = values.index(None) + skip
            problem = f"'{cells[column][:40]}' is not a number"
            raise ValueError(f"{path}, row {number}, column {column + 1}: {problem}")
        matrix[index] = values
    return matrix


def _is_heading(rows: list[Row]) -> bool:
    """A title with a number in it, or the column numbers that pandas writes."""
    cells = rows[0][1]
    is_title = not _numeric(cells[:1]) and len(cells) != len(rows[-1][1])
    return is_title or _counts_up(cells) or (_counts_up(cells[1:]) and not _numeric(cells[:1]))


_READERS: dict[str, Callable[[Path, str | None], Array]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _mat,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx"), _text),
}
