"""The user's own algorithms, metrics and network, and their keywords."""

import inspect
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

from pipeline._axes import NETWORK_FUNCTION
from pipeline._config.functions import Functions
from pipeline._config.schema import Config, OwnNetwork
from pipeline._config.values import text
from pipeline._errors import InputError, as_input_error
from sere._internal import OwnFunction

PREFIX = "own."
METRICS = "metrics"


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
    others |= given & {"context"} & set(by_name)  # as in releases that offered no context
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
