"""Layering: defaults, groups (by Hydra), the user's files or dictionaries, and overrides."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline._config import protocol, yaml_files
from pipeline._config.interpolation import (
    escaped,
    protected,
    resolved,
    with_references,
    with_values,
)
from pipeline._config.overrides import DELETE, Change, leaves, spelled_out
from pipeline._config.own import BUILT_IN_PATHLOSS, Functions, PathLossMaker, named
from pipeline._config.schema import USUAL_SNR_DB, Config, Sweep, defaults_of
from pipeline._config.validation import validate
from pipeline._config.values import MAX_AXIS_VALUES
from pipeline._errors import InputError
from sere._internal import CHOICES, checks

GROUPS = ("experiment", "network", "pathloss", "cluster")
_PACKAGE = Path(__file__).parent.parent
# A wheel carries conf/ inside the package; a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_LABEL, _ENDED = "experiment.name", object()
_SELECTORS = {"network": "kind", "cluster": "kind", "pathloss": "_target_"}
_BUILT_IN_TARGETS = {
    f"sere.pathloss.{model.__name__}": name for name, model in CHOICES["pathloss"].items()
}


# A file that sets all of these, as a saved config does, leaves nothing to its preset.
_COMPLETE = {
    *("seed", "output", "methods", "users", "power_w", "precision", "solver.iterations"),
    *("network.kind", "pathloss._target_", "cluster.kind", "optimize.over", "optimize.objective"),
    *("store.per_user", "store.gains", *(f"sweep.{key}" for key in Sweep.model_fields)),
}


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


class Request(NamedTuple):
    config: Config
    explicit: frozenset[str]
    """The keys that the user set, as opposed to a preset or an earlier run."""
    home: str | None = None
    """The run whose saved config this starts from."""
    functions: Functions = {}  # noqa: RUF012
    """Those that were given as objects."""

    @property
    def is_complete(self) -> bool:
        """Whether the user gave every key, as by a file that `sere config` printed."""
        return self.explicit >= _COMPLETE


@contextmanager
def search_folder(config_dir: str | None) -> Iterator[tuple[Path, list[Path]]]:
    """Hydra misreads many real files, so it gets clean copies, laid over the packaged ones."""
    if config_dir is None:
        yield CONF, []
        return
    source = Path(config_dir).expanduser()
    if not source.is_dir():
        raise InputError(f"--config-dir {config_dir}: no such folder")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copyfile(CONF / "config.yaml", folder / "config.yaml")
        for group in GROUPS:
            (folder / group).mkdir()
            for path in (*_yaml_in(CONF / group), *_yaml_in(source / group)):
                content, package = yaml_files.read(path)
                package = package or ("_global_" if group == "experiment" else None)
                text = (f"# @package {package}\n" if package else "") + yaml_files.dump(
                    protected("", content)
                )
                (folder / group / f"{path.stem}.yaml").write_text(text, encoding="utf-8")
        yield folder, [path for path in _yaml_in(source) if path.stem.lower() == "config"]


def _yaml_in(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.glob("[!.]*") if path.suffix.lower() in yaml_files.SUFFIXES
    )


def _with_pathloss_as_a_group(layer: list[Change], chosen: dict[str, str]) -> list[Change]:
    """`kind` chooses a path loss, as it does a network. To a function of the user's it is a key."""
    given = dict(layer)
    is_own = str(given.get("pathloss", chosen.get("pathloss"))).lower() == "custom"
    if "pathloss._target_" in given:
        is_own = given["pathloss._target_"] not in _BUILT_IN_TARGETS
    if is_own:
        return layer
    return [
        Change("pathloss", value) if key == "pathloss.kind" else Change(key, value)
        for key, value in layer
    ]


def _choose_groups(folder: Path, layers: list[Layer]) -> tuple[dict[str, str], list[Change]]:
    """Split off the choices of group. Another kind drops earlier layers' keys for that group."""
    chosen: dict[str, str] = {}
    kept: list[Change] = []
    for layer in (one.changes for one in layers):
        layer = _with_pathloss_as_a_group(layer, chosen)
        named = {key: value for key, value in layer if key in GROUPS and value is not DELETE}
        for group, selector in _SELECTORS.items():
            for value in (value for key, value in layer if key == f"{group}.{selector}"):
                kind = _BUILT_IN_TARGETS.get(str(value), "custom") if group == "pathloss" else value
                named.setdefault(group, kind)
        if "experiment" in named and _COMPLETE.issubset(key for key, _ in layer):
            layer = [*layer, Change(_LABEL, named.pop("experiment"))]
        elif "experiment" in named:
            kept = [change for change in kept if change.key != _LABEL]
        for group, value in named.items():
            options = {path.stem.lower(): path.stem for path in _yaml_in(folder / group)}
            if (option := options.get(str(value).strip().lower())) is None:
                raise InputError(
                    f"unknown {group} {value!r}. {checks.suggestion(value, options.values())}"
                )
            if chosen.get(group, option) != option:
                dropped = (f"{group}.", f"sweep.{group}.")
                kept = [change for change in kept if not change.key.startswith(dropped)]
            chosen[group] = option
        choices = (*GROUPS, "network.kind", "cluster.kind")
        # A plain value ends an earlier layer's axis of that key; within a layer, the axis holds.
        kept += [
            Change(f"sweep.{key}", _ENDED) for key, _ in layer if key not in Sweep.model_fields
        ]
        kept += [change for change in layer if change.key not in choices]
    return chosen, kept


@lru_cache(64)  # it takes a third of a second, and a multirun's jobs mostly share it
def _hydra_compose(folder: Path, choices: tuple[tuple[str, str], ...]) -> DictConfig:
    chosen = dict(choices)
    # The caller may itself be a Hydra application, whose state must survive.
    singleton = GlobalHydra.instance()
    outer, singleton.hydra = singleton.hydra, None
    try:
        with hydra.initialize_config_dir(str(folder), version_base="1.3"):
            composed = hydra.compose("config", [f"{group}='{name}'" for group, name in choices])
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"cannot compose {chosen}: {cause}") from None
    finally:
        GlobalHydra.instance().hydra = outer
    OmegaConf.set_struct(composed, False)
    return composed


def _apply(config: DictConfig, change: Change) -> None:
    *sections, name = change.key.split(".")
    parent: Any = config
    for section in sections:
        absent = section not in parent.keys() or (section == "where" and parent.where is None)  # noqa: SIM118
        if absent and change.value is not _ENDED:
            parent[section] = {}
        if not _is_section(parent, section):
            if change.value is _ENDED:
                return
            raise InputError(f"unknown key '{change.key}': {section} is one value; set it whole")
        parent = parent[section]
    present = name in parent.keys()  # noqa: SIM118  (`in` alone would resolve it)
    if change.value is DELETE and not present:
        raise InputError(f"unknown key '{change.key}'")
    if change.value is DELETE or change.value is _ENDED:
        if present:
            del parent[name]
    elif change.value is not None or sections or not _is_section(parent, name):
        parent[name] = change.value  # a section left empty in a file changes nothing


def _is_section(parent: DictConfig, name: str) -> bool:
    plain = name in parent.keys() and not OmegaConf.is_interpolation(parent, name)  # noqa: SIM118
    return plain and not OmegaConf.is_missing(parent, name) and OmegaConf.is_dict(parent[name])


def _with_defaults(composed: DictConfig) -> DictConfig:
    """Beneath it, so that `${network.side_m}` and its like resolve."""
    kinds = (OmegaConf.select(composed, f"{group}.kind") for group in ("network", "cluster"))
    defaults = defaults_of(*map(str, kinds))
    law = OmegaConf.select(composed, "pathloss._target_")
    if isinstance(law, str) and law in BUILT_IN_PATHLOSS:
        defaults |= PathLossMaker(BUILT_IN_PATHLOSS[law]).defaults()
    content: Any = OmegaConf.to_container(composed)
    for name, default in yaml_files.nested("", defaults).items():
        given = content.get(name, default)
        # Not by `OmegaConf.merge`, which refuses a range in place of a list.
        is_a_section = isinstance(default, dict) and isinstance(given, dict)
        content[name] = default | given if is_a_section else given
    return OmegaConf.create(dict(content))


def layered(folder: Path, layers: list[Layer]) -> Request:
    chosen, changes = _choose_groups(folder, layers)
    config = _with_defaults(_hydra_compose(folder, tuple(sorted(chosen.items()))))
    config.experiment = chosen.get("experiment", "quick")
    for key, value in changes:
        try:
            _apply(config, Change("experiment" if key == _LABEL else key, value))
        except OmegaConfBaseException as error:
            raise InputError(f"{key}: {str(error).splitlines()[0]}") from None
    explicit = frozenset(key for layer in layers if not layer.home for key, _ in layer.changes)
    home = next((layer.home for layer in layers if layer.home), None)
    functions = {name: one for layer in layers for name, one in layer.functions.items()}
    checked = validate(resolved(_completed(config, folder, protocol.USUAL)))
    if (defaults := protocol.defaults_for(checked)) != protocol.USUAL:
        checked = validate(resolved(_completed(config, folder, defaults)))
    unresolved: Any = OmegaConf.to_container(config)
    return Request(with_references(checked, unresolved), explicit, home, functions)


def _completed(given: DictConfig, folder: Path, defaults: dict[str, Any]) -> DictConfig:
    """With these values for the keys that neither the user nor a preset has set."""
    config = deepcopy(given)
    for key, value in defaults.items():
        section, _, name = key.rpartition(".")
        if section and not _is_section(config, section):
            continue  # validation says what is wrong with it
        holder = config[section] if section else config
        is_missing = name not in holder.keys()  # noqa: SIM118
        if key != "pathloss":
            holder.update({name: value} if is_missing else {})
        elif is_missing or (_is_section(config, key) and "_target_" not in config[key].keys()):  # noqa: SIM118
            law = OmegaConf.create({key: yaml_files.read(folder / key / f"{value}.yaml")[0]})
            config[key] = OmegaConf.merge(_with_defaults(law)[key], config.get(key, {}))
    return config
