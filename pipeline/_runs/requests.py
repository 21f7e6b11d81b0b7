"""From a command's arguments to its studies, and to the store of each job of a multirun."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline._config import overrides
from pipeline._config.compose import Layer, Request, from_mapping, layered, search_folder
from pipeline._config.schema import FILE_KEYS, OPTIONAL_SECTIONS, Config, Sites
from pipeline._config.validation import validate
from pipeline._errors import InputError
from pipeline._runs import saved
from pipeline._store.folder import Folder
from pipeline._store.results import Results
from pipeline._study.inputs import study_of
from pipeline._study.study import Study
from sere._internal import Deployment

Arguments = str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any]


def compose(
    arguments: Arguments, config_dir: str | None = None, multirun: bool = False
) -> list[Request]:
    """One request per job. `arguments` are overrides, dictionaries, files, and at most one run."""
    items = [arguments] if isinstance(arguments, str | os.PathLike | Mapping) else list(arguments)
    texts = [str(item) for item in items if not isinstance(item, Mapping)]
    files = [item for item in texts if overrides.is_file(item)]
    jobs = overrides.parse([item for item in texts if item not in files], multirun)
    with search_folder(config_dir) as (folder, own_configs):
        layers = [saved.from_argument(str(path)) for path in own_configs]
        layers += _run_first(list(map(saved.from_argument, files)))
        layers += [from_mapping(item) for item in items if isinstance(item, Mapping)]
        requests = [layered(folder, [*layers, Layer(job.changes)]) for job in jobs]
    return _with_own_stores(requests, jobs) if multirun else requests


def _run_first(layers: list[Layer]) -> list[Layer]:
    """A run's saved config has every key, so it would leave nothing of the files before it."""
    if len(homes := [layer.home for layer in layers if layer.home]) > 1:
        raise InputError(f"{homes[0]} and {homes[1]} are both runs; a command starts from one")
    return sorted(layers, key=lambda layer: not layer.home)


def _with_own_stores(requests: list[Request], jobs: list[overrides.Job]) -> list[Request]:
    distinct: dict[str, tuple[Request, overrides.Job]] = {}
    for request, job in zip(requests, jobs, strict=True):
        distinct.setdefault(repr(request.config.content()), (request, job))
    found = outputs([(one.config, job.given, job.swept) for one, job in distinct.values()])
    return [
        request._replace(config=request.config.model_copy(update={"output": output}))
        for (request, _), output in zip(distinct.values(), found, strict=True)
    ]


def prepare(request: Request) -> Study:
    return study_of(request, _kept_inputs(request))


def _kept_inputs(request: Request) -> Deployment | None:
    """What a run read from its files, for a request that starts from that run's saved config."""
    if request.home is None or not isinstance(sites := request.config.network, Sites):
        return None
    if sites.channels:  # a store keeps no copy of those
        return None

    with suppress(InputError):
        results = Results.open(Folder(request.home))
        given = sites.model_dump(include=set(FILE_KEYS))
        held = validate(results.attribute("config")).network.model_dump(include=set(FILE_KEYS))
        differs = held.get("antennas") != sites.antennas
        may_differ = differs and sites.antennas and not sites.merge_sites
        same = held | ({"antennas": sites.antennas} if may_differ else {}) == given
        files = [Path(file).expanduser() for file in sites.paths().values()]
        at_home = Folder(request.config.output).place == results.folder.place
        if same and (at_home or not all(map(Path.exists, files))) and (kept := results.deployment):
            note = f"read: the sites kept in {request.home}, and not its input files"
            antennas = np.full(len(kept.antennas), sites.antennas) if differs else kept.antennas
            return replace(kept, antennas=antennas, notes=(note,))
    return None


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
