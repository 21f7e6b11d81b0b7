"""Loading what a configuration names, and checking that every cell's network can exist."""

import inspect
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra.utils import instantiate

from pipeline._config.compose import Request
from pipeline._config.schema import Config, Sites
from pipeline._errors import InputError, as_input_error
from pipeline._study import Study
from sere import Network, pathloss
from sere._internal import (
    PATHLOSS_MODELS,
    Deployment,
    PathLoss,
    checks,
    drop_users,
    read_deployment,
)

BUILT_IN_PATHLOSS = {f"sere.pathloss.{model.__name__}": model for model in PATHLOSS_MODELS.values()}
FILE_KEYS = ("users", "stations", "gains")


def prepare(request: Request) -> Study:
    config, deployment = request.config, None
    model: PathLoss | None = load_pathloss(config.pathloss)
    if isinstance(sites := config.network, Sites):
        if sites.stations is None and sites.gains is None:
            raise InputError("network=sites needs network.stations=FILE, or network.gains=FILE")
        with as_input_error():
            deployment = read_deployment(**sites.model_dump(exclude={"kind", "shadowing_db"}))
        config = _fit_to_files(request, sites, deployment)
        if deployment.gains is not None:
            if sites.shadowing_db or model != pathloss.ThreeSlope():
                raise InputError("network.gains replaces pathloss and network.shadowing_db")
            model = None
    study = Study(config, model, deployment)
    _check_sizes(study)
    return study


def load_pathloss(section: dict[str, Any]) -> PathLoss:
    keys = {key: value for key, value in section.items() if key not in ("_target_", "_partial_")}
    name = str(section.get("_target_"))
    try:
        target: Any = BUILT_IN_PATHLOSS.get(name) or _import(name)
        known = inspect.signature(target).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in known.values()):
            for key in sorted(set(keys) - set(known)):
                raise InputError(f"unknown key 'pathloss.{key}'. {checks.suggestion(key, known)}")
        model: Any = target(**keys) if inspect.isclass(target) else partial(target, **keys)
        Network.from_positions([[0, 0]], [[0, 0]], 1, pathloss=model)  # tries it out
    except InputError:
        raise
    except Exception as error:  # the user's own code may raise anything
        cause = str(error.__cause__ or error).splitlines()[:2]
        raise InputError(f"pathloss ({name}): {' '.join(cause) or repr(error)}") from None
    return cast(PathLoss, model)


def _import(name: str) -> Any:
    if os.getcwd() not in sys.path:  # a console script, unlike `python`, leaves it out
        sys.path.append(os.getcwd())
    # Through `instantiate`, so that Hydra's list of forbidden targets applies.
    return instantiate({"_target_": name, "_partial_": True}).func


def _fit_to_files(request: Request, sites: Sites, deployment: Deployment) -> Config:
    """Axes that the files decide replace a preset's, and must agree with the user's."""
    config, K = request.config, deployment.K
    fixed = {
        "M": deployment.M or (1 if deployment.stations_m is None else None),
        "K": K,
        "beta": round(int(deployment.antennas.sum()) / K, 6) if K else 0.0,
    }
    axes = {name: [value] for name, value in fixed.items() if value is not None}
    for name, value in axes.items():
        if f"sweep.{name}" in request.explicit and getattr(config.sweep, name) != value:
            shown = "" if value == [0] else f" to {value[0]}"
            raise InputError(
                f"sweep.{name} is set{shown} by the files of network=sites; leave it out"
            )
    if deployment.stations_m is None and config.users == "central":
        raise InputError("users=central needs positions; with gains alone set users=all")
    if K is None and deployment.stations_m is not None:
        with as_input_error("network.stations: "):
            drop_users(deployment.stations_m, 1, 0)
    files = {key: getattr(sites, key) for key in FILE_KEYS}
    paths = {key: str(Path(file).expanduser().absolute()) for key, file in files.items() if file}
    changes = {
        "sweep": config.sweep.model_copy(update=axes),
        "network": sites.model_copy(update=paths),
    }
    return config.model_copy(update=changes)


def _check_sizes(study: Study) -> None:
    sweep = study.config.sweep
    fewest, stations = study.antennas_and_stations(min(sweep.beta), min(sweep.K))
    most, _ = study.antennas_and_stations(max(sweep.beta), max(sweep.K))
    if fewest < 1 or most > checks.MAX_ANTENNAS:
        raise InputError(
            f"sweep.beta x sweep.K is the antenna count, which must be from 1 to "
            f"{checks.MAX_ANTENNAS:,}, not {int(fewest if fewest < 1 else most):,}"
        )
    if max(sweep.M) > (nodes := min(sweep.K) + int(stations)):
        raise InputError(
            f"sweep.M={max(sweep.M)} is more subnetworks than the {nodes} users and stations "
            f"at sweep.K={min(sweep.K)}"
        )
