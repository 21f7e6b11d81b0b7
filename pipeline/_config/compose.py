"""Layering: the defaults and groups (by Hydra), then the user's file, then the overrides."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from pipeline._config import overrides, yaml_files
from pipeline._config.overrides import DELETE, Change
from pipeline._config.schema import Config, validate
from pipeline._errors import InputError
from sere._internal import PATHLOSS_MODELS, checks

GROUPS = ("experiment", "network", "pathloss", "cluster")
_PACKAGE = Path(__file__).parent.parent
# A wheel carries conf/ inside the package; a checkout has it beside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SELECTORS = {"network": "kind", "cluster": "kind", "pathloss": "_target_"}
_BUILT_IN_TARGETS = {
    f"sere.pathloss.{model.__name__}": name for name, model in PATHLOSS_MODELS.items()
}


class Request(NamedTuple):
    config: Config
    explicit: frozenset[str]
    """The keys that the user set, as opposed to a preset."""


def compose(
    arguments: Sequence[str], config_dir: str | None = None, multirun: bool = False
) -> list[Request]:
    """One request per job. `arguments` are overrides and at most one YAML file."""
    if isinstance(arguments, str):
        arguments = [arguments]
    arguments = list(map(str, arguments))
    files = [item for item in arguments if overrides.is_file(item)]
    if len(files) > 1:
        raise InputError(
            f"'{files[1]}' is not key=value, and '{files[0]}' is already the config file"
        )
    jobs = overrides.parse([item for item in arguments if item not in files], multirun)
    with _search_folder(config_dir) as (folder, own_configs):
        layers = [_file_changes(path) for path in (*own_configs, *map(_config_file, files))]
        requests = [_compose_one(folder, [*layers, changes]) for _, changes in jobs]
    if multirun and len({request.config.output for request in requests}) < len(requests):
        for index, ((name, _), (config, explicit)) in enumerate(zip(jobs, requests, strict=True)):
            output = f"{config.output.rstrip('/')}/{name}"
            requests[index] = Request(config.model_copy(update={"output": output}), explicit)
    return requests


def _config_file(argument: str) -> Path:
    path = Path(argument).expanduser()
    if path.suffix.lower() not in yaml_files.SUFFIXES and not path.exists():
        raise InputError(f"'{argument}' is neither a config file nor key=value, as in seed=1")
    return path


@contextmanager
def _search_folder(config_dir: str | None) -> Iterator[tuple[Path, list[Path]]]:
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
                text = (f"# @package {package}\n" if package else "") + yaml_files.dump(content)
                (folder / group / f"{path.stem}.yaml").write_text(text, encoding="utf-8")
        yield folder, [path for path in _yaml_in(source) if path.stem.lower() == "config"]


def _yaml_in(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.glob("[!.]*") if path.suffix.lower() in yaml_files.SUFFIXES
    )


def _file_changes(path: Path) -> list[Change]:
    content, _ = yaml_files.read(path)
    changes, defaults = [], content.pop("defaults", None) or []
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            changes += [Change(re.sub(r"^(override\s+)?/?", "", key), entry[key]) for key in entry]
        elif entry not in ("_self_", "config", "/config"):
            raise InputError(f"{path}: defaults may only choose groups, as in '- cluster: serial'")
    return changes + [change for item in content.items() for change in overrides.leaves(*item)]


def _choose_groups(folder: Path, layers: list[list[Change]]) -> tuple[dict[str, str], list[Change]]:
    """Split off the choices of group. Another kind drops earlier layers' keys for that group."""
    chosen: dict[str, str] = {}
    kept: list[Change] = []
    for layer in layers:
        named = {key: value for key, value in layer if key in GROUPS and value is not DELETE}
        for group, selector in _SELECTORS.items():
            for value in (value for key, value in layer if key == f"{group}.{selector}"):
                kind = _BUILT_IN_TARGETS.get(str(value), "custom") if group == "pathloss" else value
                named.setdefault(group, kind)
        # A complete config, as `sere config` prints it, names a preset that it no longer needs.
        if {"sweep.fading_samples", "optimize.objective"} <= {key for key, _ in layer}:
            label = named.pop("experiment", None)
            layer = layer if label is None else [*layer, Change("experiment.name", label)]
        for group, value in named.items():
            options = {path.stem.lower(): path.stem for path in _yaml_in(folder / group)}
            if (option := options.get(str(value).strip().lower())) is None:
                raise InputError(
                    f"unknown {group} {value!r}. {checks.suggestion(value, options.values())}"
                )
            if chosen.get(group, option) != option:
                kept = [change for change in kept if not change.key.startswith(f"{group}.")]
            chosen[group] = option
        choices = (*GROUPS, "network.kind", "cluster.kind")
        kept += [change for change in layer if change.key not in choices]
    return chosen, kept


def _hydra_compose(folder: Path, chosen: dict[str, str]) -> dict[str, Any]:
    # The caller may itself be a Hydra application, whose state must survive.
    singleton = GlobalHydra.instance()
    outer, singleton.hydra = singleton.hydra, None
    try:
        with hydra.initialize_config_dir(str(folder), version_base="1.3"):
            choices = [f"{group}='{option}'" for group, option in chosen.items()]
            composed = hydra.compose("config", choices)
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"cannot compose {chosen}: {cause}") from None
    finally:
        GlobalHydra.instance().hydra = outer
    content = OmegaConf.to_container(composed)
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}


def _compose_one(folder: Path, layers: list[list[Change]]) -> Request:
    chosen, changes = _choose_groups(folder, layers)
    content = _hydra_compose(folder, chosen)
    content["experiment"] = chosen.get("experiment", "quick")
    for key, value in changes:
        overrides.apply(content, Change("experiment" if key == "experiment.name" else key, value))
    try:
        resolved = OmegaConf.to_container(
            OmegaConf.create(content), resolve=True, throw_on_missing=True
        )
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is required; set it as {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    return Request(validate(resolved), frozenset(key for key, _ in changes))  # type: ignore[arg-type]


def to_yaml(config: Config) -> str:
    """A file that `compose` turns back into the same configuration."""
    return yaml_files.dump(config.model_dump()).replace("${", "\\${")
