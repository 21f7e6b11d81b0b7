"""A store's root attributes, and the spare copy that outlasts what xarray does to them."""

import json
from typing import Any

from pipeline._errors import InputError
from pipeline._store.folder import STORE, Folder
from pipeline._store.layout import FORMAT_VERSION

# Zarr does not look inside an array's folder, so xarray neither copies nor rewrites these.
RECORDS = f"{STORE}/status/records"
SPARE = f"{RECORDS}/attributes.json"
_ROOT = f"{STORE}/zarr.json"


class CopyError(InputError):
    """xarray wrote this store from one of ours. It can be read, but not written to."""


class LostAttributesError(InputError):
    """The arrays are ours, but nothing says any more how they are labelled."""


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    """Empty if the file is missing or damaged."""
    try:
        return dict(json.loads(folder.read(name) or "{}"))
    except (ValueError, TypeError):
        return {}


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


def _written_by_a_run(folder: Folder) -> bool | None:
    """xarray names a copy's chunks in another way. None if there are no arrays yet."""
    for name in ("status", "rate", "method"):
        if array := read_json(folder, f"{STORE}/{name}/zarr.json"):
            return array.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}
    names = set(folder.names_in(STORE)) - {"zarr.json"}
    return False if any(folder.exists(f"{STORE}/{name}/zarr.json") for name in names) else None


def read_attributes(folder: Folder) -> tuple[dict[str, Any], bool]:
    """A run's attributes, and whether its records of cells exist, as they do from format 2 on."""
    where = f"{folder}/{STORE}"
    root = read_json(folder, _ROOT).get("attributes")
    root = root if isinstance(root, dict) else {}
    spare = read_json(folder, SPARE)
    for attrs in (root, spare):
        require_known_format(attrs, where)
    if is_ours(spare):
        newer = (
            root.get("physics") == spare["physics"] and root.get("revision", 0) > spare["revision"]
        )
        return (root if newer else root | spare), True
    names = folder.names_in(STORE)
    if not names:
        below = [name for name in folder.names_in("")[:100] if folder.exists(f"{name}/{STORE}")]
        hint = f"; there are stores in its folders {', '.join(sorted(below)[:5])}" if below else ""
        raise InputError(f"{folder} holds no {STORE}; give the output folder of a run{hint}")
    by_a_run = _written_by_a_run(folder)
    if is_ours(root) and by_a_run is not False:
        return root, False
    if is_ours(root or read_json(folder, f"{STORE}/.zattrs")):
        raise CopyError(
            f"{where} is a copy that xarray wrote, and is left as it is. open_results and "
            "`sere report` read it; the rest needs a run's folder, which may be copied whole"
        )
    if by_a_run and folder.exists(f"{STORE}/sample_rate/zarr.json"):
        raise LostAttributesError(
            f"{where}/zarr.json has lost its attributes, as after to_zarr(mode='a'), and this "
            "store has no spare; restore that file, or run the sweep again to compute it afresh"
        )
    raise InputError(
        f"{where} is not a store of SERE's, and is left as it is. If xarray wrote it from one, "
        "it has lost the attributes; open it with xarray.open_zarr"
    )


def write_group(folder: Folder, group: str, attrs: dict[str, Any]) -> None:
    """In one write, so that no crash leaves a store without the attributes that mark it ours."""
    content = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    name = "/".join(filter(None, [STORE, group, "zarr.json"]))
    if read_json(folder, name) != content:  # this also drops xarray's stale consolidated metadata
        folder.write(name, json.dumps(content, indent=1))


def write_attributes(folder: Folder, old: dict[str, Any], changes: dict[str, Any]) -> None:
    """Write the root's attributes, and then their spare copy. Readers take the newer revision."""
    attrs = old | changes
    if attrs != old:
        attrs["revision"] = old.get("revision", 0) + 1
    write_group(folder, "", attrs)
    if read_json(folder, SPARE) != attrs:
        folder.write(SPARE, json.dumps(attrs, indent=1))
