"""Writing tables, figures and the like into a run's folder, but never over a user's file.

A list of checksums says which files are as we left them. Any other file stays, be it the user's
own or their edit of ours, and the new one is written beside it.
"""

import hashlib
import json
import logging
from collections.abc import Collection, Mapping
from pathlib import PurePosixPath

from pipeline._store.folder import STORE, Folder

_WRITTEN, _EARLIER = ".written.json", "earlier"
_log = logging.getLogger("pipeline")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def note_a_new_store(folder: Folder) -> None:
    """None of the files that the folder has so far are ours."""
    if not folder.exists(_WRITTEN):
        folder.write(_WRITTEN, "{}")


def write_files(
    folder: Folder, files: Mapping[str, str | bytes], keeps_earlier: bool = False
) -> list[str]:
    """Returns the names that they got. `keeps_earlier` copies those of ours that they replace."""
    written, placed = _checksums(folder), {}
    for wanted, content in files.items():
        name, data = wanted, content.encode() if isinstance(content, str) else content
        while _is_the_users(held := folder.read(name), data, written.get(name, ())):
            path = PurePosixPath(name)
            name = str(path.with_suffix(f".new{path.suffix}"))
        if name != wanted:
            _log.warning("Warning: %s/%s is yours and stays; ours is %s", folder, wanted, name)
        if keeps_earlier and held not in (None, data):
            _keep_a_copy(folder, name)
        # Both count, so that a kill between the two writes leaves a file that is known as ours.
        written[name], placed[name] = [_checksum(data), _checksum(held or data)], (data, held)
    folder.write(_WRITTEN, json.dumps(written))
    for name, (data, held) in placed.items():
        if data != held:
            folder.write(name, data)
    return list(placed)


def replace_file(folder: Folder, name: str, content: str) -> None:
    """For a file that must keep its name. If the user has edited it, a copy of that stays."""
    written = _checksums(folder)
    folder.write(_WRITTEN, json.dumps(written))
    if _is_the_users(folder.read(name), content.encode(), written.get(name, ())):
        _keep_a_copy(folder, name)
        folder.write(name, content)
    write_files(folder, {name: content})


def _is_the_users(held: bytes | None, new: bytes, ours: Collection[str]) -> bool:
    return held is not None and held != new and _checksum(held) not in ours


def _keep_a_copy(folder: Folder, name: str) -> None:
    path, held = PurePosixPath(_EARLIER, name), folder.read(name) or b""
    copy = path.with_stem(f"{path.stem}.{_checksum(held)[:6]}")
    folder.write(str(copy), held)
    _log.warning("%s/%s has a copy of the earlier %s", folder, copy, name)


def _checksums(folder: Folder) -> dict[str, list[str]]:
    has_no_list = not folder.exists(_WRITTEN) and folder.exists(STORE)
    return _adopted(folder) if has_no_list else folder.read_json(_WRITTEN)


def _adopted(folder: Folder) -> dict[str, list[str]]:
    """Nothing says which of these files the user has edited, so a copy of each is kept."""
    names = [f"{kind}/{name}" for kind in ("tables", "figures") for name in folder.names_in(kind)]
    files = [name for name in (*names, "report.html") if folder.fs.isfile(folder.path(name))]
    copies, written = _EARLIER, {}
    while folder.exists(copies):
        copies += "_"
    for name in files:
        folder.write(f"{copies}/{name}", content := folder.read(name) or b"")
        written[name] = [_checksum(content)]
    if written:
        _log.warning("%s/%s has a copy of the earlier tables and figures", folder, copies)
    return written
