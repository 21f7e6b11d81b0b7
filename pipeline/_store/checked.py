"""Values that agree with the cells' records: as the files hold them, or recovered."""

from typing import NamedTuple

import numpy as np

from pipeline._store.arrays import DamagedError
from pipeline._store.fingerprints import fingerprint, is_blank
from pipeline._store.layout import SAMPLES, VARIABLES, Region, Status, group_of, metric_at
from pipeline._store.records import DRAWN
from pipeline._store.results import Results
from pipeline._types import Array

ALTERED = "stale, or was rewritten by another program"
_ATTEMPTS = 3
_HIDDEN_WHILE_REOPENED = ("rate", "stderr", "bias", "error")  # see `Writer._reopen`


class Checked(NamedTuple):
    values: Array
    """Blank where no record has their checksum."""
    differs: Array
    """Per row, whether the files hold something else."""
    wrong: Array
    """The differing rows of finished cells. Other rows may just be newer than their records."""
    lost: Array
    """The wrong rows that could not be recovered."""


def over_cells(results: Results, path: str, values: Array) -> Array:
    """The largest value among the cells that share each row of a variable."""
    outer = results.layout.outer(path)
    shared = tuple(i for i, dim in enumerate(results.layout.cell_dims) if dim not in outer)
    if all(values.shape[i] == 1 for i in shared):
        return values.squeeze(shared)
    return np.asarray(values.max(axis=shared, initial=0))


def to_cells(results: Results, path: str, rows: Array) -> Array:
    """One value per row of a variable, shaped so that it broadcasts over cells."""
    outer = results.layout.outer(path)
    return rows[tuple(slice(None) if dim in outer else None for dim in results.layout.cell_dims)]


def check(results: Results, path: str, region: Region, values: Array, records: Array) -> Checked:
    """`values` are whole rows of the variable, and `records` those of their cells."""
    status = records["status"]
    if not status.size:  # Monte Carlo's variables, in a store without that method
        nothing = np.zeros(values.shape[: len(results.layout.outer(path))], bool)
        return Checked(np.full_like(values, VARIABLES[path].fill), nothing, nothing, nothing)
    if not VARIABLES[path].inner:
        follows_the_rate = path in _HIDDEN_WHILE_REOPENED or bool(metric_at(path))
        hidden = (status == Status.PENDING) & follows_the_rate
        true = over_cells(
            results, path, np.where(hidden, results.records.empty[path], records[path])
        )
        differs = (values != true) & ~(is_blank(path, values) & is_blank(path, true))
        finished = over_cells(
            results, path, (status == Status.DONE) | (status == Status.INFEASIBLE)
        )
        return Checked(true, differs, differs & finished, np.zeros_like(differs))
    kept, differs, wrong = _matching_records(results, path, values, records)
    lost = wrong
    if wrong.any() and (moved := _where_xarray_put_it(results, path, region)) is not None:
        found, _, still_wrong = _matching_records(results, path, moved, records)
        kept[wrong], lost = found[wrong], wrong & still_wrong
    return Checked(kept, differs, wrong, lost)


def _matching_records(
    results: Results, path: str, values: Array, records: Array
) -> tuple[Array, Array, Array]:
    """The values that match their records, the rows that differ, and the rows that are wrong."""
    if path == SAMPLES:
        expected = over_cells(results, path, records[DRAWN])
        needed = over_cells(results, path, records["status"] == Status.DONE)
    else:
        expected = over_cells(results, path, records[path] * (records["status"] != Status.PENDING))
        needed = expected != 0
    differs = fingerprint(path, values) != expected
    if not differs.any():
        return values, differs, differs
    kept = values.copy()
    if path == SAMPLES:  # more may have been drawn since the record, or lost since
        counted = (
            np.arange(values.shape[-1]) < over_cells(results, path, records["samples"])[..., None]
        )
        kept[differs[..., None] & ~counted] = np.nan
        unsound = differs & (fingerprint(path, kept) != over_cells(results, path, records[path]))
    else:
        unsound = differs
    kept[unsound] = VARIABLES[path].fill
    return kept, differs, unsound & needed


def _where_xarray_put_it(results: Results, path: str, region: Region) -> Array | None:
    """The rows that the coordinate arrays label as this region's, if they were reordered."""
    array, moves = results.array(path), results.moves(group_of(path))
    if moves.keys().isdisjoint(array.dims):
        return None
    region = results.layout.bounded(array.dims, region)
    places = {dim: np.maximum(moves[dim][region[dim]], 0) for dim in array.dims if dim in moves}
    around = {dim: slice(int(found.min()), int(found.max()) + 1) for dim, found in places.items()}
    try:
        values = array.read(region | around)
    except DamagedError:
        return None
    for dim, found in places.items():
        values = values.take(found - around[dim].start, axis=array.dims.index(dim))
    return values


def read_checked(results: Results, path: str, region: Region) -> Array:
    """Whole rows of a variable. Raises `DamagedError` rather than give a wrong value."""
    for attempt in range(_ATTEMPTS):  # the records first, since a run writes them last
        records = results.records.read(results.cells_of(path, region))
        got = check(results, path, region, results.array(path).read(region), records)
        if not (got.lost if attempt else got.differs).any():
            return got.values
        results.forget()
    array = results.array(path)
    corner = results.layout.bounded(array.outer_steps, region)
    places = zip(corner.items(), np.argwhere(got.lost)[0], strict=True)
    key = {dim: (span.start + int(i)) // array.steps[dim] for (dim, span), i in places}
    problem = ALTERED if results.folder.exists(array.file(key)) else "missing"
    raise DamagedError(results.folder, array.file(key), problem)
