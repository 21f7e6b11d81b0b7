"""Stores without a journal: those of formats 1 to 4, and any whose journal is lost.

Their arrays are laid out as today's. So such a store gets a journal in memory, made from its files,
and can be read where it is. A run's first commit then saves that journal.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline._axes import METHOD, Level
from pipeline._errors import InputError
from pipeline._store.chunks import DECODING_ERRORS, chunk_name, split_name
from pipeline._store.folder import STORE, Folder
from pipeline._store.journal import UNKNOWN, Journal, is_chunk
from pipeline._store.layout import (
    FINGERPRINT,
    FORMAT_VERSION,
    INPUTS,
    SAMPLES,
    VARIABLES,
    Layout,
    Status,
    metric_at,
    metric_paths,
)
from pipeline._store.places import Columns, Places
from pipeline._types import Array
from sere._internal import METHODS, SEARCH

OLD_RECORDS = f"{STORE}/status/records"
RETIRED_KEYS = ("power_control_version", "pathloss.high_user_terms")
_OLD_DIGESTS = (
    "the function's code",
    "the file",
    "pathloss (the function's values)",
    "clustering (the function's labels)",
)
_NEVER_BLANK = ("rate", "seconds", "samples", "users/rate", "users/signal_w")
_HIGH_USER_M = 13


class CopyError(InputError):
    """xarray wrote this store from one of ours. It can be read, but not written to."""


def is_ours(attrs: Any) -> bool:
    return (
        isinstance(attrs, dict)
        and attrs.get("source") == "sere"
        and isinstance(attrs.get("format_version"), int)
    )


def require_known_format(attrs: dict[str, Any], where: str) -> None:
    if is_ours(attrs) and attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{where} has format {attrs['format_version']}, and this release reads up to format "
            f"{FORMAT_VERSION}; upgrade SERE"
        )


def is_written_by_a_run(metadata: dict[str, Any]) -> bool:
    """Of an array. xarray names its chunks in another way."""
    return metadata.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}


def small_array(files: dict[str, bytes | None]) -> Array | None:
    """From its metadata and its chunks; None if any of them is lost or damaged."""
    import zarr
    from zarr.core.buffer.cpu import Buffer

    if None in files.values():
        return None
    held: Any = {name: Buffer.from_bytes(data or b"") for name, data in files.items()}
    try:
        return np.asarray(zarr.open_array(held, mode="r")[...])
    except DECODING_ERRORS:
        return None


def journal_of(folder: Folder) -> Journal | None:
    """None if the folder has no store, or only the start of a first commit."""
    if folder.names_in(STORE) in ([], ["status"]) and not folder.exists(OLD_RECORDS):
        return None
    journal = Journal(folder, in_todays_keys(_attributes(folder)))
    layout = Layout.from_json(journal.attrs["layout"])
    _require_labels_in_order(folder, layout)
    chunks = {path: _list_chunks(journal, layout, path) for path in layout.variables}
    known = {path: steps for path, steps in chunks.items() if steps}
    for name in json.loads(journal.attrs["inputs"]):
        journal.checksums |= dict.fromkeys(_chunks_in(folder, f"{INPUTS}/{name}"), UNKNOWN)
    reasons = folder.read_json(f"{STORE}/reason/zarr.json").get("attributes", {}).get("reasons", [])
    journal.attrs["reasons"] = json.dumps(reasons)
    journal.attrs["layout"] = replace(layout, chunks=known).with_chunks().to_json()
    return journal


def _attributes(folder: Folder) -> dict[str, Any]:
    where = f"{folder}/{STORE}"
    root = folder.read_json(f"{STORE}/zarr.json").get("attributes", {})
    spare = folder.read_json(f"{OLD_RECORDS}/attributes.json")  # of formats 2 to 4
    arrays = (folder.read_json(f"{STORE}/{name}/zarr.json") for name in ("status", "rate", METHOD))
    metadata = next(filter(None, arrays), None)
    is_a_runs = is_written_by_a_run(metadata) if metadata else len(folder.names_in(STORE)) <= 2
    attrs = root if is_ours(root) else spare
    if is_a_runs and is_ours(attrs):
        require_known_format(attrs, where)
        return dict(attrs)
    if is_ours(root or folder.read_json(f"{STORE}/.zattrs")):
        raise CopyError(
            f"{where} is a copy that xarray wrote, and is left as it is. open_results and "
            "`sere report` read it; the rest needs a run's folder, which may be copied whole"
        )
    raise InputError(
        f"{where} is not a store of SERE's, or has lost its attributes, as after to_zarr(mode='a')."
        " It is left as it is; open it with xarray.open_zarr"
    )


def _chunks_in(folder: Folder, array: str) -> list[str]:
    return [f"{array}/{name}" for name in folder.names_in(f"{STORE}/{array}") if is_chunk(name)]


def _list_chunks(journal: Journal, layout: Layout, path: str) -> dict[str, int]:
    """Enter a variable's files into the journal, and return the lengths of its chunks.

    After a kill, an array may lack a new axis, and still have the name that this axis takes.
    """
    folder, name = journal.folder, layout.stored_name(path)
    for array in (name, path):
        metadata = folder.read_json(f"{STORE}/{array}/zarr.json")
        if len(dims := metadata.get("dimension_names", ())) > 1:
            break
    else:
        if _chunks_in(folder, name):
            raise InputError(f"{folder}/{STORE}/{name}/zarr.json is missing or damaged; restore it")
        return {}
    if unknown := set(dims) - set(layout.dims(path)):
        raise InputError(
            f"{folder}/{STORE}/{array} has the axis {min(unknown)}, which the store's attributes "
            "lack; restore the store whole from one copy"
        )
    for file in _chunks_in(folder, array):
        if len(numbers := split_name(file)[1]) == len(dims):
            key = dict(zip(dims, numbers, strict=True))
            listed = chunk_name(name, (key.get(dim, 0) for dim in layout.dims(path)))
            journal.checksums[listed] = UNKNOWN
            if listed != file:
                journal.sources[listed] = [f"{STORE}/{file}"]
    return dict(zip(dims, metadata["chunk_grid"]["configuration"]["chunk_shape"], strict=True))


def _require_labels_in_order(folder: Folder, layout: Layout) -> None:
    """Where xarray has sorted an axis, nothing says which values have moved with their labels."""
    for group, dims in layout.groups().items():
        for dim in (dim for dim in dims if len(layout.axes.get(dim, ())) > 1):
            array, ours = f"{group}/{dim}".lstrip("/"), list(map(str, layout.coordinate(dim)))
            names = folder.names_in(f"{STORE}/{array}")
            written = small_array({one: folder.read(f"{STORE}/{array}/{one}") for one in names})
            found = [] if written is None else list(map(str, written))[: len(ours)]
            if found != ours and sorted(found) == sorted(ours):
                raise InputError(
                    f"{folder}/{STORE}/{array} is out of order, as after to_zarr(mode='a'). A run "
                    "by the release that made the store puts its values back"
                )


def vet(layout: Layout, path: str, values: Array, places: Places, cells: Columns) -> bool:
    """Blank what a killed run left in a tile. False if a finished cell lacks its value there.

    Args:
        places, cells: the cells that share the tile's rows; their status, and for a metric of each
            user its mean.
    """
    spec, status = VARIABLES[path], cells["status"]
    is_of_the_network = spec.level < Level.SETTING
    is_held = status == Status.DONE
    if is_of_the_network or path == "reason":
        is_held = status != Status.PENDING
    if metric_at(path) and spec.inner:
        is_held &= ~np.isnan(cells[metric_paths(metric_at(path))[0]])
    if path not in (SAMPLES, "seconds"):  # an unfinished cell goes on from these
        values[~layout.over_cells(path, is_held)] = spec.fill
    if path == FINGERPRINT or not (is_of_the_network or path in _NEVER_BLANK):
        return True
    methods = [layout.axes[METHOD][place] for place in places[METHOD]]
    is_done = status == Status.DONE
    is_done[[METHODS[one].may_break_down for one in methods]] = False
    needed = layout.over_cells(path, is_done)
    return not (needed & spec.is_blank(values).reshape(*needed.shape, -1).all(axis=-1)).any()


def in_todays_keys(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """An older store's attributes, but for the layout of its arrays."""
    if attrs["format_version"] == FORMAT_VERSION:
        return attrs
    physics = _without_retired_keys(json.loads(attrs["physics"]))
    # An older digest says nothing about today's source, so such functions have yet to be checked.
    digests = [physics.pop(key, None) for key in _OLD_DIGESTS]
    code, _, of_a_law, of_clusterings = digests
    names = [case.split()[0] for case in (*(code or ()), *(of_clusterings or ()))]
    names += [physics["pathloss._target_"]] if of_a_law else []
    names += [physics["network.channels"]] if "network.channels" in physics else []
    if physics.get("network.shadowing_db") == 0 and _added_its_shadowing(attrs):
        physics["network.shadowing_db"] = None
    found = {
        "physics": json.dumps(physics),
        "config": json.dumps(config_in_todays_keys(json.loads(attrs["config"]), attrs)),
        "functions": json.dumps(dict.fromkeys(names)),
        "witnesses": "{}",
        "warnings": attrs.get("warnings", "[]"),
        "outdated_networks": json.dumps(_why_networks_differ(attrs)),
    }
    return {name: one for name, one in attrs.items() if name != "revision"} | found


def config_in_todays_keys(config: dict[str, Any], attrs: dict[Any, Any]) -> dict[str, Any]:
    """The request that such a store has saved, within it or beside it."""
    config = _without_retired_keys(config)
    network: Any = config.get("network")
    is_unshadowed = isinstance(network, dict) and network.get("shadowing_db") == 0
    if is_unshadowed and _is_of_the_first_release(attrs):
        config["network"]["shadowing_db"] = None
    is_of_sites = isinstance(network, dict) and network.get("kind") == "sites"
    if is_of_sites and (attrs["format_version"] < FORMAT_VERSION or "gains_rows" in network):
        _state_the_axes(network, has_setups="setups" in json.loads(attrs["inputs"]))
    return config


def _state_the_axes(sites: dict[str, Any], has_setups: bool) -> None:
    """Those that an older release took for granted."""
    rows, setups_axis = sites.pop("gains_rows", None), sites.pop("setups_axis", None)
    axes = ["station", "user"] if rows == "stations" else ["user", "station"]
    if has_setups:
        axes.insert(setups_axis or 0, "setup")
    if sites.get("gains"):
        sites["gains_axes"] = sites.get("gains_axes") or ",".join(axes)
    if sites.get("correlation"):
        sites["correlation_axes"] = sites.get("correlation_axes") or "user,station,antenna,antenna"
    sites.setdefault("heights", False)


def _without_retired_keys(keys: Any, section: str = "") -> Any:
    """At any depth, since one may also be an axis or stand in a scheme."""
    if not isinstance(keys, dict):
        return keys
    kept = (key for key in keys if not {key, f"{section}.{key}"} & set(RETIRED_KEYS))
    return {key: _without_retired_keys(keys[key], key) for key in kept}


def _is_of_the_first_release(attrs: dict[Any, Any]) -> bool:
    return bool(json.loads(attrs["versions"])["sere"] == "0.1.0")


def _values(attrs: dict[Any, Any], key: str) -> list[Any]:
    """All that a key has in the store's cells."""
    physics, layout = json.loads(attrs["physics"]), json.loads(attrs["layout"])
    swept = layout["axes"].get(key.replace(".", "_"), [])
    holders = physics, *physics.get("sweep.scheme", {}).values()
    return [*swept, *(keys[key] for keys in holders if key in keys)]


def _added_its_shadowing(attrs: dict[Any, Any]) -> bool:
    """Whether its `network.shadowing_db` came on top of the law's own, which it now replaces."""
    is_standard = str(_values(attrs, "pathloss._target_")[0]).startswith("sere.pathloss.")
    has_its_own = is_standard and any(_values(attrs, "pathloss.shadowing"))
    return has_its_own and _is_of_the_first_release(attrs)


def _why_networks_differ(attrs: dict[Any, Any]) -> str | None:
    """Why this release cannot make the store's networks again, if it cannot."""
    physics, terms = json.loads(attrs["physics"]), _values(attrs, RETIRED_KEYS[1])
    is_uma = physics["pathloss._target_"] == "sere.pathloss.UMa"
    is_high = is_uma and max(_values(attrs, "pathloss.user_height_m"), default=0) > _HIGH_USER_M
    if is_high and not (terms and all(terms)):
        return "left out UMa's terms for high users"
    spreads = _values(attrs, "network.shadowing_db")
    if _added_its_shadowing(attrs) and (any(spreads) or "network.shadowing_db" not in physics):
        return "added network.shadowing_db to the law's own shadowing"
    has_a_matrix = any(key.startswith("network.gains (") for key in physics)
    is_searched = SEARCH in _values(attrs, "clustering") and not physics["store.per_user"]
    if has_a_matrix and is_searched and _is_of_the_first_release(attrs):
        return "searched a gain matrix in another way"
    return None
