"""Creating, mending and growing a store, in an order that a crash at any point leaves whole."""

import json
import logging
import platform
from collections.abc import Iterable
from contextlib import nullcontext
from functools import cache
from importlib import metadata
from itertools import count
from typing import Any

import sere
from pipeline._store import own_variables
from pipeline._store.building import Builder, input_arrays
from pipeline._store.doubts import general_warnings
from pipeline._store.folder import STORE, Folder
from pipeline._store.identity import Identity
from pipeline._store.layout import FORMAT_VERSION
from pipeline._store.metadata import LostAttributesError, write_attributes
from pipeline._store.repair import repair
from pipeline._store.results import Results
from pipeline._study.study import STREAM_VERSION
from sere._internal import Deployment

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "scikit-learn",
    "dask",
    "distributed",
    "xarray",
    "zarr",
    "hydra-core",
)
_MOST_LOGGED, _MOST_WARNINGS = 10, 100
_log = logging.getLogger("pipeline")


def find_or_set_aside(folder: Folder) -> Results | None:
    """A store whose labels are lost is kept under another name. The caller holds the lock."""
    try:
        return Results.find(folder, writable=True)
    except LostAttributesError:
        name = next(n for i in count(1) if not folder.exists(n := f"unlabelled-{i}.zarr"))
        folder.fs.mv(folder.path(STORE), folder.path(name), recursive=True)
        _log.warning("%s/%s had lost its attributes, and is kept as %s", folder, STORE, name)
        return None


@cache
def _versions() -> str:
    versions = {"sere": sere.__version__, "python": platform.python_version()}
    return json.dumps(versions | {name: metadata.version(name) for name in _LIBRARIES})


def _described(identity: Identity) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "physics": json.dumps(identity.physics),
        "layout": identity.layout.to_json(),
    }


def _mend(results: Results) -> Results:
    """Bring a store's values, in any format, into agreement with its own layout."""
    folder = results.folder
    Builder(folder, results.layout).variables()
    results.forget()
    damage = repair(results)
    for item in damage[:_MOST_LOGGED]:
        _log.warning("%s/%s; it is restored, or its cells are computed again", folder, item)
    if len(damage) > _MOST_LOGGED:
        _log.warning("Likewise for %s more files", f"{len(damage) - _MOST_LOGGED:,}")
    changes = {"format_version": FORMAT_VERSION, "layout": results.layout.to_json()}
    write_attributes(folder, results.attrs, changes)
    return Results(folder, writable=True)


def conform(
    folder: Folder,
    existing: Results | None,
    target: Identity,
    config: dict[str, Any],
    deployment: Deployment | None,
    warnings: Iterable[str],
    versions: str | None = None,
) -> Results:
    """Make the store hold `target`, which includes what it holds. The caller holds the lock.

    `warnings` concern all of a request's cells, and join those that the store has. `versions`
    are those that made its cells, by default this process's.
    """
    earlier = general_warnings(existing.attrs) if existing else []
    attrs = {
        "source": "sere",
        "stream_version": STREAM_VERSION,
        "config": json.dumps(config),
        "inputs": json.dumps(list(input_arrays(deployment))),
        "versions": versions or _versions(),
        "warnings": json.dumps(list(dict.fromkeys([*earlier, *warnings]))[:_MOST_WARNINGS]),
    }
    if existing is None:
        write_attributes(folder, {}, attrs | _described(target))
    else:
        existing = _mend(existing)
        if existing.layout.keys != target.layout.keys:  # a new axis starts with its one old value
            widened = Identity.of_store(existing).with_axes(target.layout.keys, target.defaults)
            write_attributes(folder, existing.attrs, _described(widened))
    builder = Builder(folder, target.layout)
    builder.variables()
    with own_variables.reordered(existing) if existing else nullcontext():
        builder.coordinates()
    builder.inputs(deployment)
    old = Results(folder).attrs
    write_attributes(folder, old, attrs | _described(target))  # only now do readers see it all
    results = Results(folder, writable=True)
    own_variables.grow(results)
    return results


def with_variables(results: Results, target: Identity) -> Results:
    """Add the variables that `target` has and the store lacks. The caller holds the lock."""
    if results.layout.variables == target.layout.variables:
        return results
    Builder(results.folder, target.layout).variables()
    write_attributes(results.folder, results.attrs, _described(target))
    return Results(results.folder, writable=True)
