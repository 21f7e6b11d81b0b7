"""The request and the user's source that a run saves in its folder, and starting from there."""

import json
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline._config import yaml_files
from pipeline._config.compose import Layer, from_content, to_yaml, with_the_noise_left_open
from pipeline._config.interpolation import escaped
from pipeline._config.schema import Config
from pipeline._errors import InputError
from pipeline._runs.files import replace_file, write_files
from pipeline._sources import Source, digest_of_file
from pipeline._store.folder import Folder
from pipeline._store.results import Results
from pipeline._store.upgrade import config_in_todays_keys

SAVED_NAMES = ("config.resolved.yaml", "config.yaml")
_SOURCE, _MADE_FROM = "source", "source/made_from.json"
_MARK = "# Written by SERE"
_HEADER = f"""{_MARK}: the latest request to this store. `sere run` accepts it.
# While this file lies beside its store, that folder is the output, wherever it has moved.
"""


def save(folder: Folder, config: Config) -> None:
    """Never over a file of the user's own. The store has the request in any case."""
    for name in reversed(SAVED_NAMES):
        if (present := folder.read(name)) is None or _MARK.encode() in present[:30]:
            replace_file(folder, name, _HEADER + to_yaml(config))
            return


def save_sources(results: Results, sources: dict[str, Source]) -> None:
    """So that a reviewer can run the sweep again."""
    texts = {name: text for source in sources.values() for name, text in source.texts.items()}
    files: dict[str, str | bytes] = {f"{_SOURCE}/{name}": text for name, text in texts.items()}
    for path, entry in results.journal.opened.items():  # as by importlib.import_module
        is_a_module = path.endswith(".py") and not Path(path).is_absolute()
        if is_a_module and digest_of_file(path) == entry["digest"]:
            files.setdefault(f"{_SOURCE}/{path}", Path(path).read_bytes())
    _write_sources(results, files)


def copy_sources(stores: list[Results], merged: Results) -> None:
    files = {
        name: one.folder.read(name) or b""
        for one in stores
        for name in one.folder.files_in(_SOURCE)
    }
    _write_sources(merged, {name: text for name, text in files.items() if name.endswith(".py")})


def _write_sources(results: Results, files: Mapping[str, str | bytes]) -> None:
    made_from = {name: results.attribute(name) for name in ("versions", "functions")}
    made_from["files"] = {path: entry["digest"] for path, entry in results.journal.opened.items()}
    if made_from["functions"]:
        write_files(results.folder, files, keeps_earlier=True)
        write_files(results.folder, {_MADE_FROM: json.dumps(made_from, indent=1)})


def from_argument(argument: str) -> Layer:
    path = Path(argument).expanduser()
    if "://" in argument or path.is_dir():
        return _from_run(argument)
    if path.suffix.lower() not in yaml_files.SUFFIXES and not path.exists():
        raise InputError(
            f"'{argument}' is neither a config file, a run's folder nor key=value, as in seed=1"
        )
    content = yaml_files.read(path)[0]
    beside = any((path.parent / name).exists() for name in ("results.zarr", ".lock"))
    saved = path.name in SAVED_NAMES and beside and _MARK.encode() in path.read_bytes()[:30]
    return _of_run(content, path, str(path.parent)) if saved else from_content(content, path)


def _of_run(content: dict[str, Any], source: object, home: str) -> Layer:
    with suppress(InputError):  # the run itself will say what is wrong with its store
        content = config_in_todays_keys(content, Results.open(Folder(home)).attrs)
    return from_content(with_the_noise_left_open(content), source, home)


def _from_run(location: str) -> Layer:
    """Its saved file, which the user may have edited, or else the request that its store keeps."""
    head, _, last = location.rpartition("/")
    folder = Folder(head if last in SAVED_NAMES else location)
    with folder.explained("It cannot be read.", InputError):
        for name in SAVED_NAMES:
            if _MARK.encode() in (data := folder.read(name) or b"")[:30]:
                with tempfile.TemporaryDirectory() as scratch:
                    copy = Path(scratch, name)
                    copy.write_bytes(data)
                    path = Path(folder.path(name)) if folder.is_local else copy
                    content = yaml_files.read(path)[0]
                return _of_run(content, folder, str(folder))
        content = escaped(Results.open(folder).attribute("config"))
    return _of_run(content, folder, str(folder))
