"""What a user may give as a layer of settings: a file, a run's folder, or a dictionary."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from pipeline._config import yaml_files
from pipeline._config.interpolation import escaped, protected
from pipeline._config.overrides import Change, leaves
from pipeline._config.schema import Config
from pipeline._config.values import MAX_AXIS_VALUES
from pipeline._errors import InputError

SAVED_NAMES = ("config.resolved.yaml", "config.yaml")
_MARK = "# Written by SERE"
_HEADER = f"""{_MARK}: the latest request to this store. `sere run` accepts it.
# While this file lies beside its store, that folder is the output, wherever it has moved.
"""


class Layer(NamedTuple):
    changes: list[Change]
    home: str | None = None
    """The folder of the run that saved it."""


def to_yaml(config: Config) -> str:
    """A file that `compose` turns back into the same configuration."""
    return yaml_files.dump(escaped(config.content()))


def save(folder: Any, config: Config) -> None:
    """Never over a config.yaml of the user's own."""
    present = folder.read("config.yaml")
    ours = present is None or _MARK.encode() in present[:30]
    folder.write(SAVED_NAMES[ours], _HEADER + to_yaml(config))


def from_content(content: dict[str, Any], source: object, home: str | None = None) -> Layer:
    changes, defaults = [], content.pop("defaults", None) or []
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            changes += [Change(re.sub(r"^(override\s+)?/?", "", key), entry[key]) for key in entry]
        elif entry not in ("_self_", "config", "/config"):
            raise InputError(
                f"{source}: defaults may only choose groups, as in '- cluster: serial'"
            )
    content = protected("", content) | ({"output": escaped(home)} if home else {})
    return Layer(changes + [one for item in content.items() for one in leaves(*item)], home)


def from_mapping(given: Mapping[Any, Any]) -> Layer:
    plain = OmegaConf.to_container(given) if OmegaConf.is_config(given) else given
    return from_content(yaml_files.nested("the dictionary", _plain(plain, 0)), "the dictionary")


def _plain(value: Any, depth: int) -> Any:
    """Arrays, ranges, tuples and paths as a file would hold them."""
    if depth > yaml_files.MAX_DEPTH:
        raise InputError(f"the dictionary is nested over {yaml_files.MAX_DEPTH} levels deep")
    if isinstance(value, Mapping):
        return {str(key): _plain(one, depth + 1) for key, one in value.items()}
    if isinstance(value, os.PathLike):
        return escaped(os.fspath(value))
    if getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [
            _plain(one, depth + 1)
            for one, _ in zip(value, range(MAX_AXIS_VALUES + 1), strict=False)
        ]
    return value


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
    return from_content(content, path, str(path.parent) if saved else None)


def _from_run(location: str) -> Layer:
    """Its saved file, which the user may have edited, or else the request that its store keeps."""
    import json

    from pipeline._store.format.folder import Folder
    from pipeline._store.format.metadata import read_attributes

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
                return from_content(content, folder, str(folder))
        content = escaped(json.loads(read_attributes(folder)[0]["config"]))
    return from_content(content, folder, str(folder))
