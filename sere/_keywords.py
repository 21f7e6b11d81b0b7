"""How a keyword of the model, or of the user's files, is declared and checked."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import field, fields
from functools import cache, partial
from typing import Any, TypeVar

from sere import _checks
from sere._own import choice_or_function_name

Check = Callable[[str, Any], Any]
"""Takes a name for its message and a value, and returns the value in its plain form."""

WhyIgnored = Callable[[Any], str | None]
"""Takes a model. Says why a keyword then changes no rate, or gives None if it does."""
_Function = TypeVar("_Function", bound=Callable[..., Any])


def keyword(
    default: Any,
    meaning: str,
    check: Check,
    config: Check | type | bool = False,
    ignored: WhyIgnored | None = None,
    in_config: Any = None,
    flag: str | None = None,
) -> Any:
    """`config` makes it a config key: checked as it is, by a check of its own, or as a section.

    A section's `ignored` holds for all its keys but the first, which switches it on. `in_config`
    is the default as a config spells it, where that differs. `flag` gives it a flag of
    `sere estimate`, with that word for its value.
    """
    config = check if config is True else config
    metadata = {"meaning": meaning, "check": check, "config": config, "ignored": ignored}
    metadata["default_in_config"] = default if in_config is None else in_config
    return field(default=default, metadata=metadata | {"flag": flag})


def number(low: float, high: float) -> Check:
    return partial(_checks.number, low=low, high=high)


def whole(low: int, high: int) -> Check:
    return partial(_checks.whole, low=low, high=high)


def one_of(*options: str) -> Check:
    return partial(_checks.choice, options=options)


def named(*options: str) -> Check:
    """One of these, or the name of a function."""
    return partial(choice_or_function_name, options=options)


amounts = partial(_checks.finite, low=0, high=1e100)


_fields: Any = cache(fields)


def check_fields(description: Any, prefix: str = "") -> None:
    """Replace each field of a frozen dataclass by its checked value."""
    values = vars(description)
    for one in [one for one in _fields(type(description)) if values[one.name] is not one.default]:
        values[one.name] = one.metadata["check"](prefix + one.name, values[one.name])


def spelled_out(function: _Function, description: Any, heading: str) -> _Function:
    """With a dataclass's fields in place of its `**keywords`, for `help` and notebooks."""
    signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *own, _ = signature.parameters.values()
    keys = [one for one in fields(description) if one.name not in signature.parameters]
    added = [inspect.Parameter(k.name, kind, default=k.default, annotation=k.type) for k in keys]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = (
        textwrap.fill(f"{k.name}: {k.metadata['meaning']}", 92, subsequent_indent="    ")
        for k in keys
    )
    listed = textwrap.indent("\n".join(lines), "    ")
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{heading}:\n{listed}"
    return _checks.names_the_right_keyword(function)
