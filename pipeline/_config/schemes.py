"""`sweep.scheme`: named sets of keys, as one axis."""

from collections.abc import Callable
from typing import Any

from pipeline._axes import BY_SCHEME, SCHEME
from pipeline._config import values
from pipeline._config.overrides import leaves
from pipeline._config.schema import Config, Schemes
from pipeline._errors import InputError, as_input_error

MAX_SCHEMES, MAX_NAME_LENGTH = 200, 100
_FORM = "{P-MMSE: {precoder: p_mmse}, MR: {precoder: mr}}"

Read = Callable[[str, Any], Any]
"""Checks one value of a key."""


def with_schemes(config: Config, given: Any, read: Read) -> Config:
    if given is None:
        if BY_SCHEME in config.sweep.precoder:
            raise InputError(f"sweep.precoder={BY_SCHEME} needs sweep.scheme; name a precoder")
        return config
    if not isinstance(given, dict) or not 1 <= len(given) <= MAX_SCHEMES:
        raise InputError(f"sweep.scheme must name from 1 to {MAX_SCHEMES} sets of keys, as {_FORM}")
    schemes: Schemes = {}
    for name, keys in given.items():
        with as_input_error("sweep.scheme: "):
            name = values.text(name).strip()
        if name in schemes or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"sweep.scheme: {name!r} is given twice, or is over {MAX_NAME_LENGTH} letters"
            )
        with as_input_error(f"sweep.scheme {name!r}: "):
            schemes[name] = _keys(config, keys, read)
    swept = dict(sorted((config.swept | {SCHEME: list(schemes)}).items()))
    return config.model_copy(update={"swept": swept, "schemes": _with_precoders(config, schemes)})


def _keys(config: Config, given: Any, read: Read) -> dict[str, Any]:
    if not isinstance(given, dict | None):
        raise InputError(f"it must be a set of keys, such as {{precoder: mr}}, not {given!r}")
    found = {}
    for key, value in (one for item in (given or {}).items() for one in leaves(*item)):
        if key in config.swept:
            raise InputError(f"it sets {key}, which is also the axis sweep.{key}; leave one out")
        if isinstance(value, list | dict) and not key.startswith("own."):
            raise InputError(f"{key} must have one value; for several, write a scheme for each")
        found[key] = values.scalar_or_list(value) if isinstance(value, list) else read(key, value)
    return dict(sorted(found.items()))


def _with_precoders(config: Config, schemes: Schemes) -> Schemes:
    """Once one scheme names its precoder, all do."""
    precoders = config.sweep.precoder
    if BY_SCHEME not in precoders and not any("precoder" in keys for keys in schemes.values()):
        return schemes
    schemes = filled(schemes, precoders[0] if len(precoders) == 1 else BY_SCHEME)
    for name in (name for name, keys in schemes.items() if keys["precoder"] == BY_SCHEME):
        raise InputError(f"sweep.scheme {name!r} must name its precoder, as other schemes do")
    return schemes


def filled(schemes: Schemes, precoder: str) -> Schemes:
    """The schemes, with this precoder in each one that names none."""
    return {name: {"precoder": precoder} | keys for name, keys in schemes.items()}
