"""The user's own pilot, serving, power and precoding functions, and their keywords."""

import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any

from pipeline._config.functions import Functions
from pipeline._config.schema import Config
from pipeline._errors import InputError
from sere._internal import OwnFunction

PREFIX = "own."
_Parameter = inspect.Parameter


def uses(config: Config) -> Iterator[tuple[str, str]]:
    """Each key that names a function, with that name."""
    for key in OwnFunction.ARGUMENTS:
        values = config.sweep.precoder if key == "precoder" else config.values_of(key)
        yield from ((key, value) for value in values if OwnFunction.is_name(value))


def keywords_of(function: Callable[..., Any], keys: Collection[str]) -> dict[str, Any]:
    """The `own.*` keys that it takes, with its defaults. `**keywords` takes all among `keys`."""
    parameters = list(inspect.signature(function).parameters.values())
    by_place = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)
    ours = [one.name for one in parameters if one.kind in by_place][:3]
    found = {
        PREFIX + one.name: one.default
        for one in parameters
        if one.name not in ours and one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
    }
    if any(one.kind == one.VAR_KEYWORD for one in parameters):
        return {key: _Parameter.empty for key in keys if key.startswith(PREFIX)} | found
    return found


def _taken(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    keys = (key for key in keywords_of(function, values) if key in values)
    return {key.removeprefix(PREFIX): values[key] for key in keys}


def require_callable(key: str, name: str, function: Any, values: dict[str, Any]) -> None:
    arguments = OwnFunction.ARGUMENTS[key]
    try:
        inspect.signature(function).bind(*arguments, **_taken(function, values))
    except TypeError as error:
        raise InputError(
            f"{key} ({name}) is called as f({', '.join(arguments)}), with further keywords from "
            f"own.KEYWORD=VALUE: {error}"
        ) from None


def bound(values: dict[str, Any], functions: Functions) -> dict[str, OwnFunction]:
    """For each key whose value in a cell names one of these, that function with its keywords."""
    names = {key: values[key] for key in OwnFunction.ARGUMENTS if values[key] in functions}
    return {
        key: OwnFunction(key, name, functions[name], _taken(functions[name], values))
        for key, name in names.items()
    }
