"""Opening a store for writing. One commit creates it, or upgrades and grows it."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pipeline._axes import ESTIMATOR, Level
from pipeline._errors import InputError
from pipeline._store import metadata, upgrade
from pipeline._store.chunks import checksum_of
from pipeline._store.folder import STORE, Folder
from pipeline._store.identity import Identity
from pipeline._store.journal import Journal, is_chunk
from pipeline._store.layout import FORMAT_VERSION, VARIABLES, Status, metric_at, metric_paths
from pipeline._store.places import shape_of
from pipeline._store.results import Damage, Results
from pipeline._store.staging import Staging
from pipeline._store.writer import Writer
from pipeline._study.study import STREAM_VERSION
from sere._internal import Deployment

_MOST_LOGGED, _MOST_WARNINGS = 10, 100
_log = logging.getLogger("pipeline")


def require_no_variable_of_the_users(results: Results) -> None:
    """It would stand under wrong labels once a run has put the axes back in their order."""
    folder, layout = results.folder, results.layout
    ours = set(map(layout.stored_name, layout.variables))
    for group, dims in layout.groups().items():
        for name in sorted(set(folder.names_in(f"{STORE}/{group}")) - {*dims, ESTIMATOR}):
            if (array := f"{group}/{name}".lstrip("/")) in ours:
                continue
            found = folder.read_json(f"{STORE}/{array}/zarr.json")
            if found.get("node_type") == "array" and not upgrade.is_written_by_a_run(found):
                raise InputError(
                    f"{folder}/{STORE} has a variable of yours named {array}, and is left as it "
                    "is. Save that to a store of its own, by xarray.open_zarr, and delete its "
                    "folder here. The next run then computes again whatever xarray has overwritten"
                )


@contextmanager
def writing(
    folder: Folder,
    existing: Results | None,
    target: Identity,
    described: dict[str, Any],
    deployment: Deployment | None,
    check_lock: Callable[[], None],
) -> Iterator[Writer]:
    """The writer's first commit makes the store hold `target`, which includes what it holds.

    The caller holds the lock.

    Args:
        described: further attributes of the root. Its `warnings` join those that the store has.
    """
    layout, staging = target.layout.with_chunks(), Staging(folder.url)
    if existing:
        existing.journal.finish()
    results = existing.on(layout) if existing else Results(Journal(folder), layout)
    staging.open(folder)
    try:
        writer = Writer(results, staging, check_lock)
        if existing:
            _mend(writer, existing)
        warnings = json.loads(writer.attrs.get("warnings", "[]")) + described["warnings"]
        described = described | {
            "physics": target.physics,
            "inputs": list(metadata.input_arrays(deployment)),
            "warnings": list(dict.fromkeys(warnings))[:_MOST_WARNINGS],
        }
        writer.attrs |= {name: json.dumps(value) for name, value in described.items()}
        writer.attrs |= {"source": "sere", "layout": layout.to_json()}
        writer.attrs |= {"format_version": FORMAT_VERSION, "stream_version": STREAM_VERSION}
        writer.attrs.setdefault("reasons", "[]")
        _describe(writer, metadata.of_store(layout, writer.attrs, deployment))
        yield writer
        folder.delete_folder(upgrade.OLD_RECORDS)
    finally:
        if not results.journal.sources:  # else the next run needs them to finish the last commit
            staging.close(folder)


def _describe(writer: Writer, files: dict[str, bytes]) -> None:
    """Write those that are not there as they should be, and drop the chunks of no commit."""
    folder, journal = writer.results.folder, writer.results.journal
    for name, data in files.items():
        is_unlisted = is_chunk(name) and journal.checksums.get(name) != checksum_of(data)
        if is_unlisted or folder.read(f"{STORE}/{name}") != data:
            writer.files[name] = data
    waiting = {place for places in journal.sources.values() for place in places}
    layout = writer.results.layout
    for array in map(layout.stored_name, layout.variables):
        for name in (f"{array}/{file}" for file in folder.names_in(f"{STORE}/{array}")):
            is_known = name in journal.checksums or f"{STORE}/{name}" in waiting
            if is_chunk(name) and not is_known:
                writer.files[name] = None


def _mend(writer: Writer, existing: Results) -> None:
    """Cells whose files are damaged become pending, and an older store loses its leftovers."""
    results, layout = writer.results, writer.results.layout
    damage = results.damage(existing.layout.variables)
    for item in damage[:_MOST_LOGGED]:
        _log.warning("%s/%s; its cells are computed again", results.folder, item.text)
    if len(damage) > _MOST_LOGGED:
        _log.warning("Likewise for %s more files", f"{len(damage) - _MOST_LOGGED:,}")
    for item in damage:
        for name in results.chunks_of(item.path, item.key).values():
            results.journal.checksums.pop(name, None)
        blank = VARIABLES[item.path].blank(results.tile_shape(item.path, item.key))
        writer.tiles[item.path].replace(item.key, blank)
        writer.make_room()
    if not results.journal.number:
        _drop_leftovers(writer)
    for item in damage:
        _clear(writer, item)
    if "stderr" not in existing.layout.variables:  # all its cells are of the paper's model
        for key in results.tiles_held("status"):
            places = layout.tile("status", key)
            is_done = writer.cells(places, ["status"])["status"] == Status.DONE
            writer.set_cells(places, {"bias": np.zeros(is_done.shape)}, is_done)
            writer.make_room()


def _drop_leftovers(writer: Writer) -> None:
    results = writer.results
    for path in results.layout.variables:
        for key in results.tiles_held(path):
            tile = results.tile(path, key)
            if not np.array_equal(tile, results.unvetted_tile(path, key), equal_nan=True):
                writer.tiles[path].replace(key, tile)
                writer.make_room()


def _clear(writer: Writer, damage: Damage) -> None:
    layout = writer.results.layout
    places = layout.cells_of(damage.path, layout.tile(damage.path, damage.key))
    if metric := metric_at(damage.path):  # its cells keep their rates
        paths = [path for path in metric_paths(metric) if path in layout.variables]
    else:
        specs = {path: VARIABLES[path] for path in layout.variables}
        paths = [
            path for path, one in specs.items() if one.level == Level.CELL or one.monte_carlo_only
        ]
    for path in paths:
        for part in layout.parts(path, places):
            writer.blank(path, part, np.ones(shape_of(part), bool))
            writer.make_room()
