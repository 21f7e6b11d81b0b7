"""What a user may give as a layer of settings: the content of a file, or a dictionary."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from pipeline._config import yaml_files
from pipeline._config.environment import with_values
from pipeline._config.functions import Functions, named
from pipeline._config.interpolation import escaped, protected
from pipeline._config.overrides import Change, leaves, spelled_out
from pipeline._config.schema import USUAL_SNR_DB, Config
from pipeline._config.validation import validate
from pipeline._config.values import MAX_AXIS_VALUES
from pipeline._errors import InputError


class Layer(NamedTuple):
    changes: list[Change]
    home: str | None = None
    """The folder of the run that saved it."""
    functions: Functions = {}  # noqa: RUF012
    """Those that it holds as objects."""


def to_yaml(config: Config, left_out: Iterable[str] = ()) -> str:
    """A file that `compose` turns back into the same configuration. It may leave some keys open."""
    content = with_values(escaped(with_the_noise_left_open(config.content())), config.references)
    for section, name in (key.split(".") for key in left_out):
        del content[section][name]
    return yaml_files.dump(content)


def with_the_noise_left_open(content: dict[str, Any]) -> dict[str, Any]:
    """The usual SNR only labels the usual noise, which must stay if the power is changed later."""
    with suppress(InputError):  # the run will say what is wrong with an edited file
        config = validate(content)
        if config.sweep.snr_db == [USUAL_SNR_DB] and config.sends_one_watt:
            return content | {"sweep": content["sweep"] | {"snr_db": None}}
    return content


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
    sweep = content["sweep"] if isinstance(content.get("sweep"), dict) else {}
    for key in (key for key in content if spelled_out(key) != key and key in sweep):
        raise InputError(f"{source}: {key} and sweep.{key} are one key; give only one of them")
    changes += [one for key in content for one in leaves(spelled_out(key), content[key])]
    return Layer(changes, home)


def from_mapping(given: Mapping[Any, Any]) -> Layer:
    plain = OmegaConf.to_container(given) if OmegaConf.is_config(given) else given
    functions: Functions = {}
    content = yaml_files.nested("the dictionary", _plain(plain, 0, functions))
    return from_content(content, "the dictionary")._replace(functions=functions)


def _plain(value: Any, depth: int, functions: Functions) -> Any:
    """Arrays, ranges, tuples and paths as a file would hold them, and functions by their names."""
    if depth > yaml_files.MAX_DEPTH:
        raise InputError(f"the dictionary is nested over {yaml_files.MAX_DEPTH} levels deep")
    if isinstance(value, Mapping):
        return {str(key): _plain(one, depth + 1, functions) for key, one in value.items()}
    if callable(value):
        return named(value, functions)
    if isinstance(value, os.PathLike):
        return escaped(os.fspath(value))
    if getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return [
            _plain(one, depth + 1, functions)
            for one, _ in zip(value, range(MAX_AXIS_VALUES + 1), strict=False)
        ]
    return value
