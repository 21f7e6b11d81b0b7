"""Which store each job of a multirun has. A job finds its own by what it holds, not by its name."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pipeline._config.schema import OPTIONAL_SECTIONS, Config
from pipeline._config.validation import validate
from pipeline._errors import InputError
from pipeline._store.folder import Folder
from pipeline._store.results import Results


def _name(given: dict[str, Any]) -> str:
    name = ",".join(sorted(f"{key}={value}" for key, value in given.items()))
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[:120]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _keys_in(name: str) -> set[str]:
    return set(re.findall(r"(?:^|,)([A-Za-z_][\w.]*)=", name))


def _stores(output: str) -> Iterator[tuple[str, Config]]:
    """The folder's own store, named '', and those of earlier jobs in it."""
    parent = Folder(output)
    with parent.explained("It cannot be read.", InputError):
        for name in ("", *sorted(filter(_keys_in, parent.names_in("")))):
            with suppress(InputError):
                yield name, validate(Results.open(Folder(f"{output}/{name}")).attribute("config"))


def _value(config: Config, key: str) -> Any:
    found: Any = config.content()
    for part in key.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return found


def _physics(config: Config) -> dict[str, Any]:
    return {
        key: value
        for key, value in config.physics().items()
        if not key.startswith(OPTIONAL_SECTIONS)
    }


def outputs(jobs: list[tuple[Config, dict[str, Any], set[str]]]) -> list[str]:
    """Each job comes with its overrides, and the keys among them that were given as a sweep."""
    bases = [config.output.rstrip("/") or "/" for config, _, _ in jobs]
    earlier = {
        base: [(name, held, _physics(held)) for name, held in _stores(base)] for base in set(bases)
    }
    found = []
    for base, (config, given, swept) in zip(bases, jobs, strict=True):
        physics = _physics(config)
        same = [
            name
            for name, held, held_physics in earlier[base]
            if held_physics == physics
            and all(_value(held, key) == _value(config, key) for key in swept | _keys_in(name))
        ]
        named = swept if bases.count(base) > 1 or len(jobs) == 1 else set()
        if not named:  # a list of one value looks like any override, but its siblings name the key
            named = {key for name, _, _ in earlier[base] for key in _keys_in(name) if key in given}
        name = _name({key: given[key] for key in named})
        name = name if name in same or not same else same[-1]
        found.append(f"{base}/{name}" if name else config.output)
    return found
