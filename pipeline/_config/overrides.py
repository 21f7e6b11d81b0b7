"""Command-line overrides in Hydra's grammar, as changes to single keys."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString, Transformer
from hydra.errors import HydraException

from pipeline._axes import FIXED_DIMS, METHOD
from pipeline._config.interpolation import PATHS, protected
from pipeline._config.schema import MODEL_SECTIONS, SECTIONS
from pipeline._config.yaml_files import MAX_DEPTH
from pipeline._errors import InputError

MAX_JOBS = 1000
DELETE = object()
_IN_A_SCHEME = r"sweep\.scheme\.[^=]*"  # whose name may have hyphens


class Change(NamedTuple):
    key: str
    value: Any


def is_file(argument: str) -> bool:
    is_deletion = re.fullmatch(rf"~({_IN_A_SCHEME}|[\w.]+)", argument)
    return not is_deletion and not re.match(rf"(\+\+?|~)?({_IN_A_SCHEME}|[\w.@ ]*)=", argument)


def spelled_out(key: str) -> str:
    """`K` stands for `sweep.K`, and so does the plain name of each other fixed axis."""
    return f"sweep.{key}" if key in FIXED_DIMS and key != METHOD else key


def leaves(key: str, value: Any) -> Iterator[Change]:
    """Sections merge key by key; an axis's range and anything deeper is replaced whole."""
    if isinstance(value, dict) and ("." not in key or key.removeprefix("sweep.") in SECTIONS):
        for name, inner in value.items():
            yield from leaves(f"{key}.{name}", inner)
    elif key.removeprefix("sweep.") in MODEL_SECTIONS and value is not DELETE:
        # As in the library, pilots=10 gives the count, and pilots=null takes them away.
        section = MODEL_SECTIONS[key.removeprefix("sweep.")]
        yield Change(f"{key}.{fields(section)[0].name}", value)
    else:
        yield Change(key, value)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(_plain(key)): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.text if isinstance(value, QuotedString) else value


def _parse_one(argument: str, multirun: bool) -> tuple[str, list[Any], bool]:
    """The key, its values, and whether they were written as a sweep."""
    key, _, text = argument.partition("=")
    if key.lstrip("+~").split(".")[0] == "hydra":
        raise InputError(f"{key}: Hydra's own settings are not used; set the folder with output=")
    is_path = key in PATHS and text[:1] not in "'\"" and text != "null"
    if is_path and not (multirun and "," in text):  # a path needs no quoting
        return key, [text], False
    steps = ((character in "[{(") - (character in "]})") for character in text)
    if max(itertools.accumulate(steps), default=0) > MAX_DEPTH:
        raise InputError(f"{key} is nested over {MAX_DEPTH} levels deep")
    try:
        override: Override = OverridesParser.create().parse_overrides([argument])[0]
        if override.is_delete():
            return override.key_or_group, [DELETE], False
        if not override.is_sweep_override():
            return override.key_or_group, [_plain(override.value())], False
        if not multirun:
            raise InputError(
                f"'{argument}' asks for several runs. For one sweep write {key}=[a,b] or "
                f"{key}={{start:a,stop:b,step:c}}; for one store each add --multirun"
            )
        options = override.sweep_iterator(Transformer.identity)
        return (
            override.key_or_group,
            list(map(_plain, itertools.islice(options, MAX_JOBS + 1))),
            True,
        )
    except HydraException as error:
        problem = str(error).splitlines()[0]
        raise InputError(
            f"cannot read '{argument}' ({problem}); is a bracket or quote open?"
        ) from None


class Job(NamedTuple):
    changes: list[Change]
    given: dict[str, Any]
    """Each override's value as it was written."""
    swept: set[str]


def parse(arguments: Sequence[str], multirun: bool) -> list[Job]:
    parsed = [_parse_one(argument, multirun) for argument in arguments]
    parsed = [(spelled_out(key), options, is_sweep) for key, options, is_sweep in parsed]
    if not 1 <= math.prod(len(options) for _, options, _ in parsed) <= MAX_JOBS:
        raise InputError(f"--multirun needs from 1 to {MAX_JOBS:,} jobs")
    swept, jobs = {key for key, _, is_sweep in parsed if is_sweep}, []
    for combination in itertools.product(*(options for _, options, _ in parsed)):
        pairs = [(key, value) for (key, _, _), value in zip(parsed, combination, strict=True)]
        changes = [leaf for key, value in pairs for leaf in leaves(key, protected(key, value))]
        jobs.append(Job(changes, dict(pairs), swept))
    return jobs
