"""From plain values to a `Config`: its axes, schemes and limits, and one message for a mistake."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from pipeline._axes import BY_SCHEME, NETWORK_FUNCTION, SCHEME, cell_axes
from pipeline._config import values
from pipeline._config.overrides import leaves
from pipeline._config.schema import (
    FILE_KEYS,
    HOW_TO_RUN,
    KINDS,
    MAX_CELLS,
    MAX_CELLS_PER_DROP,
    MAX_SAMPLE_CELLS,
    MAX_SHAPES,
    ROOM_KEYS,
    SECTIONS,
    Config,
    OwnNetwork,
    Schemes,
    Sweep,
    read_precoder,
)
from pipeline._errors import InputError, as_input_error
from sere._internal import checks

_ONE_STORE_EACH = "for one store each, use --multirun"
_MISTAKEN = {
    "swept": "sweep",
    SCHEME: "sweep.scheme",
    "schemes": "sweep.scheme",
    "references": "own",
}
MAX_SCHEMES, MAX_NAME_LENGTH = 200, 100
_FORM = "{P-MMSE: {precoder: p_mmse}, MR: {precoder: mr}}"

Read = Callable[[str, Any], Any]
"""Checks one value of a key."""


def validate(given: dict[str, Any]) -> Config:
    for key in given.keys() & _MISTAKEN:
        raise InputError(f"unknown key '{key}'. Did you mean '{_MISTAKEN[key]}'?")
    further: dict[str, Any] = {}
    if isinstance(sweep := given.get("sweep"), dict):
        further = {key: value for key, value in sweep.items() if key not in Sweep.model_fields}
        given = given | {"sweep": {key: sweep[key] for key in sweep if key not in further}}
    try:
        config = Config.model_validate(given)
    except ValidationError as errors:
        raise InputError(_explain(errors, given)) from None
    schemes = further.pop(SCHEME, None)
    swept = {key: _labels(config, key, labels) for key, labels in sorted(_by_key(further))}
    config = config.model_copy(update={"swept": swept})
    config = with_schemes(config, schemes, partial(_value, config))
    for variant in config.variants():
        _check_limits(variant)
    return config


def _by_key(further: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in further.items():
        if name in SECTIONS and isinstance(value, dict):
            yield from ((f"{name}.{key}", labels) for key, labels in value.items())
        else:
            yield str(name), value


def _sweepable(config: Config) -> list[str]:
    fixed = {"network.kind", *(f"network.{key}" for key in FILE_KEYS if key != "antennas")}
    fixed |= {NETWORK_FUNCTION, *ROOM_KEYS}
    return [
        key
        for key, value in config.physics().items()
        if key not in fixed
        and not key.startswith(("store.", "pathloss._"))
        and key != "optimize.over"
    ]


def _reader(config: Config, key: str) -> values.Reader | None:
    """Of one value of a key that can be an axis."""
    section, _, name = key.rpartition(".")
    if section in ("pathloss", "own") and name.isidentifier() and not name.startswith("_"):
        return values.scalar  # the function itself checks its keys
    if key not in _sweepable(config):
        return None
    owner: Any = getattr(config, section) if section else config
    field = type(owner).model_fields[name]
    kind: Any = Annotated[field.annotation, *field.metadata, None]
    return TypeAdapter(kind).validate_python


def _read(read: values.Reader, given: Any, place: str) -> Any:
    try:
        return read(given)
    except ValidationError as errors:
        raise InputError(_explain(errors, {}, place)) from None
    except ValueError as error:
        raise InputError(_about(place, str(error))) from None


def _labels(config: Config, key: str, given: Any) -> list[Any]:
    if (read := _reader(config, key)) is None:
        raise InputError(_why_no_axis(config, key))
    return list(_read(values.axis(read, key), given, f"sweep.{key}"))


def _value(config: Config, key: str, given: Any) -> Any:
    """Of a key in a scheme."""
    if (read := read_precoder if key == "precoder" else _reader(config, key)) is not None:
        return _read(read, given, key)
    if key in (*config.physics(), *Sweep.model_fields, *Config.model_fields):
        raise InputError(
            f"{key} is shared by all schemes; they set precoder, and further axes' keys"
        )
    raise InputError(
        f"unknown key '{key}'. {checks.suggestion(key, ['precoder', *_sweepable(config)])}"
    )


def _why_no_axis(config: Config, key: str) -> str:
    if key in config.physics() or key in ("network", "pathloss"):
        return f"sweep.{key}: {key} cannot be an axis; {_ONE_STORE_EACH}"
    if key.partition(".")[0] in HOW_TO_RUN:
        return f"sweep.{key}: {key} is no key of the physics, so it cannot be an axis"
    advice = checks.suggestion(key, [*Sweep.model_fields, SCHEME, *_sweepable(config)])
    return f"unknown key 'sweep.{key}'. {advice}"


def _check_limits(config: Config) -> None:
    sweep, labels = config.sweep, config.axes()
    for key in () if isinstance(config.network, OwnNetwork) else ("M", "K"):
        if 0 in labels[key]:
            raise InputError(f"sweep.{key} must be at least 1, not 0")
    axes = [axis for axis in cell_axes(config.swept) if axis.dim in labels]
    shapes = math.prod(len(labels[a.dim]) for a in axes if a.is_shape)
    samples = config.cells() // len(config.methods) * sweep.fading_samples
    counts = {
        "combinations of sweep.M, sweep.beta, sweep.K and other axes of the drop": (
            shapes,
            MAX_SHAPES,
        ),
        "results (methods x sweep axes x sweep.realizations)": (config.cells(), MAX_CELLS),
        "results for one drop (methods x its other axes)": (
            config.cells() // (shapes * sweep.realizations),
            MAX_CELLS_PER_DROP,
        ),
        "samples (sweep axes x sweep.realizations x sweep.fading_samples)": (
            samples * config.draws_samples,
            MAX_SAMPLE_CELLS,
        ),
    }
    for what, (count, limit) in counts.items():
        if count > limit:
            raise InputError(f"{count:,} {what} is over the limit of {limit:,}")
    if config.store.per_user and (config.users != "all" or "users" in config.swept):
        raise InputError("store.per_user=true needs users=all")


def _about(key: str, message: str) -> str:
    if message.startswith("it "):
        return key + message.removeprefix("it")
    return f"{key}: {message}".replace("unknown it ", "unknown value ") if key else message


def _explain(errors: ValidationError, given: dict[str, Any], key: str = "") -> str:
    found = errors.errors()
    error = next((one for one in found if one["type"] == "extra_forbidden"), found[0])
    path = [str(part) for place, part in enumerate(error["loc"]) if place != 1 or part not in KINDS]
    if error["type"] == "extra_forbidden":
        return f"unknown key '{'.'.join(path)}'. {_advice(path, given)}"
    cause = error.get("ctx", {}).get("error")
    message = str(cause) if cause else f"{error['msg'].lower()}; got {error['input']!r}"
    if error["type"] == "missing":
        message = "it is required"
    elif error["type"] in ("model_type", "model_attributes_type", "dict_type"):
        message = f"it must be a section of keys, not {error['input']!r}"
    return _about(key or ".".join(path), message)


def _advice(path: list[str], given: dict[str, Any]) -> str:
    *sections, key = path
    if not sections:
        known = [name for name in Config.model_fields if name not in _MISTAKEN]
        return (
            f"Did you mean 'sweep.{key}'?"
            if key in Sweep.model_fields
            else checks.suggestion(key, known)
        )
    model: Any = Config.model_fields[sections[0]].annotation
    if isinstance(model, type) and issubclass(model, BaseModel):
        return checks.suggestion(key, model.model_fields)
    kind = given[sections[0]]["kind"]
    advice = checks.suggestion(key, KINDS[kind].model_fields)
    return f"{advice} Other keys belong to other kinds than {sections[0]}={kind}."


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
