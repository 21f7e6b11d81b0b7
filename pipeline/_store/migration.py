"""Cells without records, as in format 1: trusted as far as their values agree with each other."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from pipeline._axes import METHOD
from pipeline._config.schema import AUTO, MONTE_CARLO
from pipeline._store.arrays import DamagedError
from pipeline._store.checked import ALTERED, over_cells, read_checked, to_cells
from pipeline._store.fingerprints import fingerprint, is_blank
from pipeline._store.folder import STORE
from pipeline._store.layout import (
    SAMPLES,
    VARIABLES,
    Level,
    Region,
    Status,
    extent,
    group_of,
    within,
)
from pipeline._store.places import Key
from pipeline._store.records import DRAWN, Records
from pipeline._store.results import Results
from pipeline._types import Array
from sere._internal import METHODS


def _method(results: Results, region: Region) -> str:
    """A block of records holds one."""
    return str(results.layout.axes[METHOD][region[METHOD].start])


def _may_be_blank(path: str, method: str) -> bool:
    fragile = method in METHODS and METHODS[method].may_break_down
    if VARIABLES[path].auto_only:
        return method != AUTO
    computed = VARIABLES[path].level == Level.CELL and path != "seconds"
    is_late = VARIABLES[path].general_only or VARIABLES[path].since_format > 1
    return path in ("reason", "users/stderr") or is_late or (fragile and computed)


def _applies(path: str, method: str) -> bool:
    return method == MONTE_CARLO or not VARIABLES[path].monte_carlo_only


def _single_values(results: Results, region: Region, method: str) -> Array:
    block = np.full(extent(region), results.records.empty)
    for path in (
        path for path in reversed(results.layout.scalars) if _applies(path, method)
    ):  # status first
        with suppress(DamagedError):
            block[path] = to_cells(results, path, results.array(path).read(region))
    return block


def block_keys(results: Results) -> list[Key]:
    if results.has_records:
        return list(results.records.keys())
    status, layout, steps = results.array("status"), results.layout, results.records.steps
    regions = (layout.tile(status.steps, key) for key in status.present())
    found = {str(key): key for region in regions for key in layout.tiles(steps, region)}
    return list(found.values())


def blocks(results: Results) -> Iterator[tuple[Region, Array]]:
    """The cells' single values, block by block, from a store of any format."""
    for key in block_keys(results):
        region = results.records.region(key)
        if not results.has_records:
            yield region, _single_values(results, region, _method(results, region))
            continue
        with suppress(DamagedError):
            yield region, results.records.load(key)


def require_in_order(results: Results, group: str) -> None:
    """Without records, nothing says whether the values moved with their labels."""
    if not results.has_records and (moved := sorted(results.moves(group))):
        file = "/".join(filter(None, [STORE, group, moved[0]]))
        raise DamagedError(results.folder, file, "out of order, as after to_zarr(mode='a')")


def read(results: Results, path: str, region: Region) -> Array:
    """Whole rows of a variable from a store of any format, or `DamagedError`."""
    if results.has_records:
        return read_checked(results, path, region)
    array, cells = results.array(path), results.cells_of(path, region)
    require_in_order(results, group_of(path))
    methods = results.layout.axes[METHOD][cells[METHOD]]
    needed = np.array([not _may_be_blank(path, method) for method in methods], bool)
    needed = needed.reshape([-1 if dim == METHOD else 1 for dim in cells])
    done = over_cells(results, path, needed & (results.array("status").read(cells) == Status.DONE))
    values = array.read(region)
    if (done & is_blank(path, values).reshape(*done.shape, -1).all(axis=-1)).any():
        key = next(results.layout.tiles(array.steps, region))
        raise DamagedError(results.folder, array.file(key), f"missing, {ALTERED}")
    return values


def _displaced(results: Results, path: str, region: Region) -> Array:
    """The cells whose rows of this variable xarray may have put in another's place."""
    found = np.zeros(extent(region), bool)
    for dim, places in results.moves(group_of(path)).items():
        if dim in results.layout.dims(path):
            moved = places != np.arange(len(places))
            shape = [-1 if other == dim else 1 for other in region]
            found |= moved[region[dim]].reshape(shape) if dim in region else True
    return found


def _mean_of(values: Array, chosen: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.where(chosen, values, 0).sum(axis=-1) / chosen.sum(axis=-1))


def derive(results: Results, key: Key) -> Array:
    """The records of one block, from what the arrays hold."""
    layout, region = results.layout, results.records.region(key)
    method = _method(results, region)
    block = _single_values(results, region, method)
    sound, means = np.ones(block.shape, bool), dict[str, Array]()
    for path in (path for path in layout.wide if _applies(path, method)):
        array, intact = results.array(path), ~_displaced(results, path, region)
        for tile in (
            layout.tile(array.outer_steps, k) for k in layout.tiles(array.outer_steps, region)
        ):
            here = within(region | tile, region)
            part = {
                dim: slice(max(span.start, region[dim].start), min(span.stop, region[dim].stop))
                for dim, span in tile.items()
            }
            try:
                values = to_cells(results, path, array.read(part))
            except DamagedError:
                sound[here] = False
                continue
            used = ~is_blank(path, values)
            if path == SAMPLES:
                block[DRAWN][here] = fingerprint(path, values) * intact[here]
                used = np.arange(values.shape[-1]) < block["samples"][here][..., None]
                values = np.where(used, values, np.nan)
            if path in (SAMPLES, "users/rate") and not _may_be_blank(path, method):
                means.setdefault(path, np.full(block.shape, np.nan))[here] = _mean_of(values, used)
            block[path][here] = prints = fingerprint(path, values) * intact[here]
            sound[here] &= intact[here] & ((prints != 0) | _may_be_blank(path, method))

    placed = ~_displaced(results, "status", region)
    if method == MONTE_CARLO and METHOD in (moves := results.moves("")):
        placed |= _take_back(results, region, block, means.get(SAMPLES), moves[METHOD])
    for mean in means.values():
        sound &= np.isclose(block["rate"], mean, rtol=1e-9, atol=0)
    sound &= ~np.isnan(block["seconds"]) & (
        ~np.isnan(block["rate"]) | _may_be_blank("rate", method)
    )
    sound &= ~np.isnan(block["error"]) | _may_be_blank("error", method)
    doubtful = ~placed | ((block["status"] == Status.DONE) & ~sound)
    kept = block[doubtful & placed]  # samples are sound one by one, and spare their drawing
    block[doubtful] = results.records.empty
    if method == MONTE_CARLO:
        for name in (DRAWN, "seconds"):
            block[name][doubtful & placed] = kept[name]
    return block


def _take_back(
    results: Results, region: Region, block: Array, means: Array | None, methods: Array
) -> Array:
    """Undo xarray's reordering, where the stored samples show that the rates have moved."""
    place = int(methods[region[METHOD].start])
    found = np.zeros(block.shape, bool)
    for source in (region, region | {METHOD: slice(place, place + 1)}) if place >= 0 else ():
        other = _single_values(results, source, MONTE_CARLO)
        fits = (other["status"] == Status.DONE) & ~found & ~_displaced(results, SAMPLES, region)
        fits &= np.isclose(other["rate"], np.nan if means is None else means, rtol=1e-12, atol=0)
        for name in results.layout.scalars:
            block[name][fits] = other[name][fits]
        found |= fits
    return found


class _DerivedRecords(Records):
    def __init__(self, results: Results) -> None:
        super().__init__(results.folder, results.layout)
        self._keys = block_keys(results)
        self._derive = lru_cache(8)(lambda *key: derive(results, dict(key)))

    def keys(self) -> Iterator[Key]:
        return iter(self._keys)

    def load(self, key: Key) -> Array:
        return self._derive(*key.items())


def with_records(results: Results) -> Results:
    """For reading a store as if it had been migrated, without touching it."""
    if not results.has_records:
        results.records, results.has_records = _DerivedRecords(results), True
    return results
