"""A whole merge: check the stores, then grow the output and copy what it lacks."""

import logging
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import sere
from pipeline._axes import METHOD, REALIZATION
from pipeline._config import own
from pipeline._config.environment import with_references
from pipeline._config.schema import Config, with_bound_keys
from pipeline._config.validation import validate
from pipeline._errors import RESUME, InputError
from pipeline._runs import saved
from pipeline._runs.files import note_a_new_store
from pipeline._store import lock
from pipeline._store.damage import find_damage
from pipeline._store.dataset import open_results
from pipeline._store.digests import METRIC
from pipeline._store.doubts import general_warnings
from pipeline._store.folder import Folder
from pipeline._store.growing import conform
from pipeline._store.identity import Identity
from pipeline._store.merging import Merger, Part
from pipeline._store.results import Results
from pipeline._store.upgrade import release_of
from pipeline._sweep.interrupts import interruptible

if TYPE_CHECKING:
    import xarray as xr

_Location = str | os.PathLike[str]
# What a store that gains an axis takes from the others.
_SHARED_DEFAULTS = (own.PREFIX, "precoder", "snr_db")
_log = logging.getLogger("pipeline")


def merge(inputs: Iterable[_Location], output: _Location) -> "xr.Dataset":
    """Join runs of the same physics into one store, save its tables, and return what it holds.

    The inputs may be shards, or have other grids, and are only read. Calling again resumes.

    Raises:
        InputError: a store is damaged, has other physics, or conflicts with another.
        RunError: the disk failed.
    """
    from pipeline._report.formats import save_tables

    folder = Folder(output)
    stores = _open([inputs] if isinstance(inputs, str | os.PathLike) else inputs, folder)
    target = _checked_target(stores, Results.find(folder), folder)
    Merger([Part(one, target) for one in stores], target.layout).check()
    config = _config(stores, target, folder)
    with (
        interruptible(),
        folder.explained(f"Mend that first. {RESUME}"),
        lock.hold(folder) as check_lock,
    ):
        existing = Results.find(folder, writable=True)
        target = _checked_target(stores, existing, folder)
        if existing is not None and existing.has_records:
            Merger([Part(one, target) for one in (existing, *stores)], target.layout).check()
        if existing is None:
            note_a_new_store(folder)
        warnings = [text for one in stores for text in general_warnings(one.attrs)]
        sites, versions = stores[0].deployment, stores[0].attrs["versions"]
        results = conform(folder, existing, target, config.content(), sites, warnings, versions)
        saved.save(folder, config)
        parts = [Part(one, target) for one in (results, *stores)]
        copied = Merger(parts, results.layout).write(results, check_lock)
    _log.info("%s: copied %s cells from %s stores", folder, f"{copied:,}", len(stores))
    ds = open_results(folder.url)
    save_tables(folder, ds)
    return ds


def _open(inputs: Iterable[_Location], output: Folder) -> list[Results]:
    folders = {folder.place: folder for folder in map(Folder, inputs)}
    if not folders:
        raise InputError("give the folders of the runs to merge")
    if output.place in folders:
        raise InputError(f"{output} is both an input and the output; merge into another folder")
    stores = list(map(Results, folders.values()))
    for results in stores:
        for damage in find_damage(results):
            raise InputError(
                f"{results.folder}/{damage}, so its values conflict with that run's records; "
                f"`sere run {results.folder}` mends it"
            )
        results.forget()
    return stores


def _require_one_release(stores: list[Results]) -> None:
    releases = {release_of(one.attrs): one.folder for one in stores}
    for release, folder in releases.items():
        if len(releases) > 1 and release != sere.__version__:
            raise InputError(
                f"{folder} is from SERE {release}, and the others are not. `sere run {folder}` "
                "checks that this release gives its numbers; then merge again"
            )


def _checked_target(stores: list[Results], existing: Results | None, output: Folder) -> Identity:
    stores = [existing, *stores] if existing else stores
    _require_one_release(stores)
    found = list(map(Identity.of_store, stores))
    keys = sorted({key for one in found for key in one.layout.keys})
    defaults = {
        k: v for one in found for k, v in one.defaults.items() if k.startswith(_SHARED_DEFAULTS)
    }
    target = found[0].with_axes(keys, defaults)
    for results, one in zip(stores[1:], found[1:], strict=True):
        one = one.with_axes(keys, defaults)
        differences = target.differences(one)
        if lines := differences.lines(f"in {stores[0].folder}", f"in {results.folder}"):
            raise InputError(f"these stores hold results of other physics:{lines}")
        target = target.joined(one, output)
    return target if existing else target.for_a_new_store()


def _config(stores: list[Results], target: Identity, output: Folder) -> Config:
    """A request for the whole merged grid."""
    layout = target.layout
    content = validate(stores[0].config).on_axes(layout.keys, layout.axes, target.schemes).content()
    content |= {"output": str(output), "shard": None, "methods": layout.axes[METHOD]}
    content["sweep"]["realizations"] = layout.size(REALIZATION)
    content["sweep"]["fading_samples"] = layout.size("fading_sample")
    content["metrics"] = list(target.physics.get(METRIC, {}).values())
    content["own"] = {k: v for one in stores for k, v in one.config.get("own", {}).items()}
    return with_references(validate(with_bound_keys(content, target.physics)), content)
