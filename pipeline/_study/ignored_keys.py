"""Keys that the user has set, and that change no cell."""

from collections.abc import Collection, Iterator
from dataclasses import fields

from pipeline._axes import RICIAN_KEYS, SCATTERING_KEYS
from pipeline._config import own
from pipeline._config.schema import (
    AUTO,
    DEFAULTS,
    MODEL_SECTIONS,
    OPTIMIZED,
    ROOM_KEYS,
    SEARCH_KEYS,
    TOLERANCE_KEYS,
    Sites,
)
from pipeline._study.study import Study
from sere._internal import METHODS, SEARCH, Model


def ignored_keys(study: Study, explicit: Collection[str]) -> Iterator[str]:
    """A warning for each. A key at its default is passed over, as a saved config has them all."""
    config, defaults = study.config, DEFAULTS
    ignored = [dict(reversed([*_ignored(variant)])) for variant in study.variants]
    for key in dict.fromkeys(key for one in study.variants for key in one.scheme):
        if all(key in one.scheme for one in study.variants) and key in explicit:
            yield f"{key} changes no cell: every scheme sets it"
    for key, why in {key: why for one in ignored for key, why in reversed(one.items())}.items():
        values = config.sweep.M if key == "M" else config.values_of(key)
        name = f"sweep.{key}" if key == "M" or key in config.swept else key
        is_set = key.startswith(own.PREFIX) or values != [defaults.get(key, values[0])]
        if name in explicit and is_set and all(key in one for one in ignored):
            yield f"{name} {why}"
    for key in TOLERANCE_KEYS if not config.meets_a_tolerance else ():
        if key in explicit and getattr(config, key) != type(config).model_fields[key].default:
            yield f"{key} changes no cell: it is for methods={AUTO}"
    for name, keys, reasons in zip(config.schemes, config.schemes.values(), ignored, strict=False):
        for key in (key for key in keys if key in reasons and keys[key] != study.plain.get(key)):
            yield f"in the scheme {name!r}, {key} {reasons[key]}"


def _ignored(study: Study) -> Iterator[tuple[str, str]]:
    config, models = study.config, [model for model in study.models if model]
    has_an_snr = None not in config.sweep.snr_db
    for key, why in (*_of_the_model(study, models), *_of_the_sweep(study, models)):
        if key == "power_w" and has_an_snr:
            yield key, f"only sets the noise, through sweep.snr_db: {why}"
        else:
            yield key, f"changes no cell: {why}"
    keys, functions = study.plain | config.swept, own.used(config, study.functions)
    taken = {key for function in functions for key in own.keywords_of(function, keys)}
    for key in (key for key in keys if key.startswith(own.PREFIX) and key not in taken):
        yield key, "changes no cell: no function of yours takes that keyword"
    if has_an_snr and all(model.scales_with_power for model in models):
        yield "power_w", "changes no rate: sweep.snr_db raises the noise with it; leave that out"


def _of_the_model(study: Study, models: list[Model]) -> Iterator[tuple[str, str]]:
    for name in (one.name for one in fields(Model)):
        reasons = [model.why_ignored(name) for model in models]
        if reasons and all(reasons):
            inner = fields(MODEL_SECTIONS[name])[1:] if name in MODEL_SECTIONS else None
            keys = [name] if inner is None else [f"{name}.{one.name}" for one in inner]
            yield from ((key, str(reasons[0])) for key in keys)
    first, *others = (METHODS[name].ignored_keywords() for name in study.config.methods)
    for name in (name for name in first if all(name in other for other in others)):
        if name == "iterations":
            yield "solver.iterations", first[name]
        elif name in study.config.swept:  # set plainly, it still says which rate is meant
            yield name, first[name]


def _of_the_sweep(study: Study, models: list[Model]) -> Iterator[tuple[str, str]]:
    """The keys that are none of the model's."""
    config = study.config
    if OPTIMIZED not in config.sweep.precoder:
        for key in ("optimize.over", "optimize.objective"):
            yield key, f"it is for the precoder {OPTIMIZED}"
    for key in SEARCH_KEYS if not study.searches else ():
        yield key, f"it is for clustering={SEARCH}"
    for key in ROOM_KEYS if not config.store.per_user else ():
        yield key, "it is for a dataset"
    if config.sweep.M == [1]:
        for key in ("clustering", "users"):
            yield key, "there is only one subnetwork"
    elif config.values_of("users") == ["all"] and not (
        study.has_own_network or any(m.uses_subnetworks for m in models)
    ):
        for key in ("clustering", "M") if not config.store.per_user else ():
            yield key, "serving, the power limits and the regulariser do not go by subnetworks"
    if is_rayleigh := config.values_of("network.rician_k_db") == [None]:
        for key in RICIAN_KEYS[1:]:
            yield key, "without network.rician_k_db the fading is Rayleigh"
    if config.values_of("network.spread_deg") == [None]:
        for key in SCATTERING_KEYS[1 : None if is_rayleigh else -1]:
            yield key, "without network.spread_deg the fading is uncorrelated"
    elif max(study.most_antennas()) == 1:
        for key in SCATTERING_KEYS:
            yield key, "each station has one antenna"
    elif all(config.values_of("network.azimuth_only")):
        yield "network.elevation_spread_deg", "network.azimuth_only leaves out the elevation"
    is_simple = str(study.plain.get("pathloss._target_")).endswith((".ThreeSlope", ".LogDistance"))
    if is_simple and not any(config.values_of("network.shadowing_db")):
        for key in ("network.shadowing_distance_m", "network.shadowing_station_share"):
            yield key, "network.shadowing_db is 0"
    if isinstance(sites := config.network, Sites):
        for key in type(sites).model_fields:
            file = key.partition("_")[0]
            if file in ("gains", "users", "correlation", "channels") and not getattr(sites, file):
                yield f"network.{key}", f"there is no network.{file}"
