"""The user's own functions: naming and loading them, and the keywords that each gets."""

import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

from pipeline._axes import NETWORK_FUNCTION
from pipeline._config.schema import Config, OwnNetwork
from pipeline._config.values import text
from pipeline._errors import InputError, as_input_error
from pipeline._types import PathLoss
from sere._internal import CHOICES, OwnFunction, checks

BUILT_IN_PATHLOSS = {
    f"sere.pathloss.{model.__name__}": model for model in CHOICES["pathloss"].values()
}
_PREFIX = "pathloss."

Functions = dict[str, Callable[..., Any]]
"""By the name that a config has for each."""
PREFIX = "own."
METRICS = "metrics"


def _with_keywords(function: Callable[..., Any], keywords: dict[str, Any]) -> Callable[..., Any]:
    """Each call gets its own copy of a list, so that changing one cannot reach later cells."""
    if any(isinstance(value, list | dict) for value in keywords.values()):
        return partial(_with_copies, function, keywords)
    return partial(function, **keywords)


def _with_copies(function: Callable[..., Any], keywords: dict[str, Any], *arguments: Any) -> Any:
    return function(*arguments, **deepcopy(keywords))


@dataclass(frozen=True)
class PathLossMaker:
    """A class or a function, which takes the keys `pathloss.*` of a cell."""

    target: Any

    def __call__(self, values: dict[str, Any]) -> PathLoss:
        keys, plain = own_keys(values), getattr(self.target, "func", self.target)
        if inspect.isclass(self.target) or (
            isinstance(self.target, partial) and inspect.isclass(plain)
        ):
            return cast(PathLoss, self.target(**deepcopy(keys)))
        return _with_keywords(self.target, keys)

    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.target).parameters.items()
        plain = (bool, int, float, str, type(None))
        return {
            _PREFIX + name: one.default
            for name, one in parameters
            if isinstance(one.default, plain)
        }

    def check_keys(self, values: dict[str, Any]) -> None:
        known = inspect.signature(self.target).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in known.values()):
            for key in sorted(set(own_keys(values)) - set(known)):
                raise InputError(f"unknown key 'pathloss.{key}'. {checks.suggestion(key, known)}")


def own_keys(values: dict[str, Any]) -> dict[str, Any]:
    return {name: values[key] for name, key in _own_names(tuple(values))}


@cache
def _own_names(keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Cached, since every network of a sweep asks."""
    named = [(key.removeprefix(_PREFIX), key) for key in keys if key.startswith(_PREFIX)]
    return [(name, key) for name, key in named if name not in ("_target_", "_partial_")]


@contextmanager
def users_code(what: str, name: str) -> Iterator[None]:
    """Turn whatever the user's code raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except SystemExit as error:
        raise InputError(f"{what} ({name}): it calls sys.exit({error.code!r})") from None
    except Exception as error:
        cause = str(error.__cause__ or error).splitlines()[:2]
        raise InputError(f"{what} ({name}): {' '.join(cause) or repr(error)}") from None


def named(function: Callable[..., Any], known: Functions) -> str:
    """Its `module.function`, under which it joins `known`."""
    plain: Any = function.func if isinstance(function, partial) else function
    plain = plain if hasattr(plain, "__name__") else type(plain)
    name = f"{plain.__module__}.{getattr(function, '__name__', plain.__name__)}"
    name = re.sub(r"[^\w.]", "", name)  # as in <lambda>
    name = ".".join(part if part.isidentifier() else f"_{part}" for part in name.split("."))
    name = next((key for key, one in BUILT_IN_PATHLOSS.items() if one is function), name)
    if known.setdefault(name, function) != function:
        raise InputError(
            f"two functions are both named {name}, which is their label in the store; give each "
            "a name of its own, or use one function and sweep.own.KEYWORD=[...]"
        )
    return name


def load(name: str, given: Functions) -> Any:
    if name in given:
        return given[name]
    if name.startswith("__main__.") and not hasattr(sys.modules["__main__"], name.split(".")[1]):
        raise ImportError(
            "it was defined in a script or a notebook, so only that program can go on with the "
            "run. The run's folder has a copy of it, in source/"
        )
    from hydra.errors import InstantiationException
    from hydra.utils import get_object, instantiate

    if os.getcwd() not in sys.path:  # a console script, unlike `python`, leaves it out
        sys.path.append(os.getcwd())
    try:
        # Only so that Hydra's list of forbidden targets applies. Its result would have merged with
        # a `functools.partial` of the user's.
        instantiate({"_target_": name, "_partial_": True})
        return get_object(name)
    except InstantiationException:
        if importlib.util.find_spec(module := name.partition(".")[0]):
            raise
    raise ImportError(f"there is no {module}.py in the current folder, and no such package")


def uses(config: Config) -> Iterator[tuple[str, str]]:
    """Each key that names a function, with that name."""
    for key in OwnFunction.ARGUMENTS:
        values = config.sweep.precoder if key == "precoder" else config.values_of(key)
        yield from ((key, value) for value in values if OwnFunction.is_name(value))
    yield from ((METRICS, name) for name in config.metrics)
    if isinstance(config.network, OwnNetwork):
        yield NETWORK_FUNCTION, str(config.network.function)


def used(config: Config, functions: Functions) -> list[OwnFunction]:
    """Without their keywords."""
    return [OwnFunction(key, name, functions[name]) for key, name in uses(config)]


def keywords_of(function: OwnFunction, keys: Collection[str]) -> dict[str, Any]:
    """The `own.*` keys that it takes, with its defaults. `**keywords` takes all among `keys`."""
    _, by_name, keywords, takes_any = function.parameters
    given = {key.removeprefix(PREFIX) for key in keys if key.startswith(PREFIX)}
    others = given - set(by_name) if takes_any else set()
    found = dict.fromkeys(sorted(others), inspect.Parameter.empty) | keywords
    return {PREFIX + name: default for name, default in found.items()}


def with_keywords(function: OwnFunction, values: dict[str, Any]) -> OwnFunction:
    keys = (key for key in keywords_of(function, values) if key in values)
    return replace(function, keywords={key.removeprefix(PREFIX): values[key] for key in keys})


def require_callable(function: OwnFunction, values: dict[str, Any]) -> None:
    assert function.function
    by_place, by_name = with_keywords(function, values).arguments_from(function.offered)
    try:
        inspect.signature(function.function).bind(*by_place, **by_name)
    except TypeError as error:
        names = ", ".join(function.offered)
        how = f"with those of {names} that it names"
        if function.may_take_in_order:
            how = f"as f({names}), or with those of these that it names"
        raise InputError(
            f"{function.key} ({function.name}) is called {how}, and with further keywords from "
            f"own.KEYWORD=VALUE: {error}"
        ) from None


def bound(values: dict[str, Any], functions: Functions) -> dict[str, OwnFunction]:
    """For each key whose value in a cell names one of these, that function with its keywords."""
    names = {key: values[key] for key in OwnFunction.ARGUMENTS if values[key] in functions}
    return {
        key: with_keywords(OwnFunction(key, name, functions[name]), values)
        for key, name in names.items()
    }


def metric_units(config: Config, functions: Functions) -> dict[str, str]:
    """By each metric's name."""
    found = {}
    for name, function in config.named_metrics.items():
        units = OwnFunction(METRICS, function, functions[function]).attribute("units")
        with as_input_error(f"metrics ({function}): its units: "):
            found[name] = "1" if units in (None, "") else text(units)
    return found
