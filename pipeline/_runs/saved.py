"""The request that a run saves in its folder, and starting from one."""

import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline._config import yaml_files
from pipeline._config.interpolation import escaped
from pipeline._config.schema import Config
from pipeline._config.sources import Layer, from_content, to_yaml, with_the_noise_left_open
from pipeline._errors import InputError
from pipeline._runs.files import replace_file

SAVED_NAMES = ("config.resolved.yaml", "config.yaml")
_MARK = "# Written by SERE"
_HEADER = f"""{_MARK}: the latest request to this store. `sere run` accepts it.
# While this file lies beside its store, that folder is the output, wherever it has moved.
"""


def save(folder: Any, config: Config) -> None:
    """Never over a file of the user's own. The store has the request in any case."""
    for name in reversed(SAVED_NAMES):
        if (present := folder.read(name)) is None or _MARK.encode() in present[:30]:
            replace_file(folder, name, _HEADER + to_yaml(config))
            return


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
    from pipeline._store.folder import Folder
    from pipeline._store.metadata import read_attributes
    from pipeline._store.upgrade import config_of

    with suppress(InputError):  # the run itself will say what is wrong with its store
        content = config_of(read_attributes(Folder(home))[0], content)
    return from_content(with_the_noise_left_open(content), source, home)


def _from_run(location: str) -> Layer:
    """Its saved file, which the user may have edited, or else the request that its store keeps."""
    from pipeline._store.folder import Folder
    from pipeline._store.metadata import read_attributes

    head, _, last = location.rpartition("/")
    folder = Folder(head if last in SAVED_NAMES else location)
    with folder.explained("It cannot be read.", InputError):
        for name in SAVED_NAMES:
            if _MARK.encode() in (data := folder.read(name) or b"")[:30]:
                with tempfile.TemporaryDirectory() as scratch:
                    (path := Path(scratch, name)).write_bytes(data)
                    content = yaml_files.read(Path(folder.path(name)) if folder.is_local else path)[
                        0
                    ]
                return _of_run(content, folder, str(folder))
        content = escaped(json.loads(read_attributes(folder)[0]["config"]))
    return _of_run(content, folder, str(folder))
