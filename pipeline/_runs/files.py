"""Writing tables, figures and the like into a run's folder, but never over a user's file.

A list of checksums says which files are as we left them. Any other file stays, be it the user's
own or their edit of ours, and the new one is written beside it.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import PurePosixPath

from pipeline._store.folder import STORE, Folder
from pipeline._store.metadata import read_json

_WRITTEN, _EARLIER = ".written.json", "earlier"
_log = logging.getLogger("pipeline")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def note_a_new_store(folder: Folder) -> None:
    """None of the files that the folder has so far are ours."""
    if not folder.exists(_WRITTEN):
        folder.write(_WRITTEN, "{}")


def write_files(folder: Folder, files: Mapping[str, str | bytes]) -> list[str]:
    """Returns the names that they got."""
    written, placed = _checksums(folder), {}
    for wanted, content in files.items():
        name, data = wanted, content.encode() if isinstance(content, str) else content
        while (held := folder.read(name)) not in (None, data):
            if _checksum(held or b"") in written.get(name, ()):
                break
            path = PurePosixPath(name)
            name = str(path.with_suffix(f".new{path.suffix}"))
        if name != wanted:
            _log.warning("Warning: %s/%s is yours and stays; ours is %s", folder, wanted, name)
        # Both count, so that a kill between the two writes leaves a file that is known as ours.
        written[name], placed[name] = [_checksum(data), _checksum(held or data)], data
    folder.write(_WRITTEN, json.dumps(written))
    for name, data in placed.items():
        folder.write(name, data)
    return list(placed)


def replace_file(folder: Folder, name: str, content: str) -> None:
    """For a file that must keep its name. If the user has edited it, a copy of that stays."""
    written, held = _checksums(folder), folder.read(name)
    if held not in (None, content.encode()) and _checksum(held or b"") not in written.get(name, ()):
        path = PurePosixPath(_EARLIER, name)
        copy = path.with_stem(f"{path.stem}.{_checksum(held or b'')[:6]}")
        folder.write(str(copy), held or b"")
        _log.warning("%s/%s has a copy of the earlier %s", folder, copy, name)
    written[name] = [_checksum(content.encode()), _checksum(held or b"")]
    folder.write(_WRITTEN, json.dumps(written))
    folder.write(name, content)


def _checksums(folder: Folder) -> dict[str, list[str]]:
    has_no_list = not folder.exists(_WRITTEN) and folder.exists(STORE)
    return _adopted(folder) if has_no_list else read_json(folder, _WRITTEN)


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
