"""Command-line overrides in Hydra's grammar, as changes to single keys."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString, Transformer
from hydra.errors import HydraException

from pipeline._errors import InputError

MAX_JOBS = 1000
DELETE = object()
_PATH_KEYS = ("output", "network.users", "network.stations", "network.gains")


class Change(NamedTuple):
    key: str
    value: Any


def is_file(argument: str) -> bool:
    is_deletion = re.fullmatch(r"~[\w.]+", argument)
    return not is_deletion and not re.match(r"(\+\+?|~)?[\w.@ ]*=", argument)


def leaves(key: str, value: Any) -> Iterator[Change]:
    """Sections merge key by key; an axis's range and anything deeper is replaced whole."""
    if isinstance(value, dict) and "." not in key:
        for name, inner in value.items():
            yield Change(f"{key}.{name}", inner)
    else:
        yield Change(key, value)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(_plain(key)): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.text if isinstance(value, QuotedString) else value


def _parse_one(argument: str, multirun: bool) -> tuple[str, list[Any]]:
    key, _, text = argument.partition("=")
    if key.lstrip("+~").split(".")[0] == "hydra":
        raise InputError(f"{key}: Hydra's own settings are not used; set the folder with output=")
    is_path = key in _PATH_KEYS and text[:1] not in "'\"" and text != "null"
    if is_path and not (multirun and "," in text):  # a path needs no quoting
        return key, [text]
    try:
        override: Override = OverridesParser.create().parse_overrides([argument])[0]
        if override.is_delete():
            return override.key_or_group, [DELETE]
        if not override.is_sweep_override():
            return override.key_or_group, [_plain(override.value())]
        if not multirun:
            raise InputError(
                f"'{argument}' asks for several runs. For one sweep write {key}=[a,b] or "
                f"{key}={{start:a,stop:b,step:c}}; for one store each add --multirun"
            )
        options = override.sweep_iterator(Transformer.identity)
        return override.key_or_group, list(map(_plain, itertools.islice(options, MAX_JOBS + 1)))
    except HydraException as error:
        problem = str(error).splitlines()[0]
        raise InputError(
            f"cannot read '{argument}' ({problem}); is a bracket or quote open?"
        ) from None


def parse(arguments: Sequence[str], multirun: bool) -> list[tuple[str, list[Change]]]:
    """Each job's folder name and changes. The name comes from its values, so a job resumes."""
    parsed = [_parse_one(argument, multirun) for argument in arguments]
    if not 1 <= math.prod(len(options) for _, options in parsed) <= MAX_JOBS:
        raise InputError(f"--multirun needs from 1 to {MAX_JOBS:,} jobs")
    jobs = {}
    for combination in itertools.product(*(options for _, options in parsed)):
        pairs = list(zip(parsed, combination, strict=True))
        name = ",".join(
            sorted(f"{key}={value}" for (key, options), value in pairs if len(options) > 1)
        )
        jobs[_folder_name(name)] = [
            leaf for (key, _), value in pairs for leaf in leaves(key, value)
        ]
    return list(jobs.items())


def _folder_name(name: str) -> str:
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[:120]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def apply(content: dict[str, Any], change: Change) -> None:
    *sections, name = change.key.split(".")
    for section in sections:
        content = content.setdefault(section, {})
        if not isinstance(content, dict):
            raise InputError(f"unknown key '{change.key}': {section} is one value; set it whole")
    if change.value is DELETE:
        if content.pop(name, DELETE) is DELETE:
            raise InputError(f"unknown key '{change.key}'")
    elif change.value is not None or not isinstance(content.get(name), dict) or sections:
        content[name] = change.value  # a section left empty in a file changes nothing
