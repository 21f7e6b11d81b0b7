"""A whole merge: check the stores, then grow the output and copy what it lacks."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pipeline._axes import METHOD, REALIZATION
from pipeline._config import own
from pipeline._config.interpolation import with_references
from pipeline._config.schema import Config, with_bound_keys
from pipeline._config.validation import validate
from pipeline._errors import RESUME, InputError
from pipeline._runs import saved
from pipeline._runs.files import note_a_new_store
from pipeline._store import lock
from pipeline._store.dataset import open_results
from pipeline._store.folder import Folder
from pipeline._store.growing import require_no_variable_of_the_users, writing
from pipeline._store.identity import METRIC, Identity, require_no_retired_axis
from pipeline._store.merging import Merger, Part
from pipeline._store.results import DamagedError, Results
from pipeline._sweep.interrupts import interruptible
from pipeline._sweep.rating import are_alike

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
        existing = Results.find(folder)
        target = _checked_target(stores, existing, folder)
        every = [existing, *stores] if existing else stores
        if existing is None:
            note_a_new_store(folder)
        else:
            require_no_variable_of_the_users(existing)
            with suppress(DamagedError):  # those cells become pending
                Merger([Part(one, target) for one in every], target.layout).check()
        described, sites = _described(every) | {"config": config.content()}, stores[0].deployment
        with writing(folder, existing, target, described, sites, check_lock) as writer:
            writer.opened = {k: v for one in every for k, v in one.journal.opened.items()}
            writer.commit()
            saved.save(folder, config)
            saved.copy_sources(stores, writer.results)
            parts = [Part(one, target) for one in (writer.results, *stores)]
            copied = Merger(parts, writer.results.layout).write(writer)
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
    stores = list(map(Results.open, folders.values()))
    for results in stores:
        require_no_retired_axis(results)
        for damage in results.damage():
            raise DamagedError(results.folder, damage)
    return stores


def _made_from(results: Results) -> dict[str, Any]:
    """By what it is called in a message."""
    made_by = results.attribute("versions")
    found = {"SERE": (made_by["sere"], made_by.get("source"))}
    found |= results.attribute("functions")
    return found | {path: entry["digest"] for path, entry in results.journal.opened.items()}


def _require_one_origin(stores: list[Results]) -> None:
    """A merge runs no code of the user's. A run does, and then notes today's digests."""
    first: dict[str, tuple[Results, Any]] = {}
    for results in stores:
        for name, digest in _made_from(results).items():
            other, known = first.setdefault(name, (results, digest))
            if other is not results and (digest != known or digest is None):
                raise InputError(
                    f"{other.folder} and {results.folder} may be from different versions of "
                    f"{name}. Run each again, as by `sere run DIR`, which checks that today's "
                    "version gives its numbers; then merge"
                )


def _require_the_same_witnesses(stores: list[Results]) -> None:
    """Each shard has rated the sweep's first network, which shows what no digest does."""
    first: dict[str, tuple[Results, float]] = {}
    for results in stores:
        for cell, value in results.attribute("witnesses").items():
            other, known = first.setdefault(cell, (results, value))
            if not are_alike(known, value):
                raise InputError(
                    f"{other.folder} and {results.folder} are from different versions of a "
                    f"function, or of its weights: they differ in {cell}. Compute one of them anew"
                )


def _described(stores: list[Results]) -> dict[str, Any]:
    """The merged store vouches for no more than they do."""
    causes = (one.attribute("outdated_networks") for one in stores)
    return {
        "versions": stores[0].attribute("versions"),
        "functions": {k: v for one in stores for k, v in one.attribute("functions").items()},
        "witnesses": {k: v for one in stores for k, v in one.attribute("witnesses").items()},
        "outdated_networks": next(filter(None, causes), None),
        "warnings": [text for one in stores for text in one.attribute("warnings")],
    }


def _checked_target(stores: list[Results], existing: Results | None, output: Folder) -> Identity:
    stores = [existing, *stores] if existing else stores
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
    _require_one_origin(stores)
    _require_the_same_witnesses(stores)
    return target if existing else target._replace(layout=replace(target.layout, chunks={}))


def _config(stores: list[Results], target: Identity, output: Folder) -> Config:
    """A request for the whole merged grid."""
    layout = target.layout
    content = (
        validate(stores[0].attribute("config"))
        .on_axes(layout.keys, layout.axes, target.schemes)
        .content()
    )
    content |= {"output": str(output), "shard": None, "methods": layout.axes[METHOD]}
    content["sweep"]["realizations"] = layout.size(REALIZATION)
    content["sweep"]["fading_samples"] = layout.size("fading_sample")
    content["metrics"] = list(target.physics.get(METRIC, {}).values())
    content["own"] = {
        k: v for one in stores for k, v in one.attribute("config").get("own", {}).items()
    }
    return with_references(validate(with_bound_keys(content, target.physics)), content)
