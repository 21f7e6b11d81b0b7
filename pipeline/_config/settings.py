"""From a cell's values to the library's model."""

from dataclasses import fields, replace
from typing import Any

import sere
from pipeline._axes import RICIAN_KEYS, SCATTERING_KEYS
from pipeline._config.own import Functions, bound
from pipeline._config.schema import MODEL_KEYS, MODEL_SECTIONS, NOISE_KEYS, OPTIMIZED, SEARCH_KEYS
from sere._internal import METHODS, CombinationError, Model

Values = dict[str, Any]
"""The value of each key of the physics in one cell, coordinates included."""
Features = dict[str, Any]
"""What sets a network's channel apart from uncorrelated Rayleigh fading."""


def scattering_of(values: Values) -> sere.LocalScattering | None:
    spread, elevation, azimuth_only, spacing = (values[key] for key in SCATTERING_KEYS)
    if spread is None:
        return None
    elevation = spread if elevation is None else elevation
    return sere.LocalScattering(spread, elevation, spacing, azimuth_only)


def rician_of(values: Values) -> sere.Rician | None:
    k_db, k_db_per_m, phase = (values[key] for key in RICIAN_KEYS)
    if k_db is None:
        return None
    return sere.Rician(k_db, k_db_per_m, phase, spacing=values["network.antenna_spacing"])


def model_of(
    values: Values, functions: Functions, method: str = "", channel: Features | None = None
) -> Model:
    """For `rzf_optimized`, where the search starts. Raises `CombinationError`.

    A `method` must take it on a network with the features `channel`.
    """
    channel = channel or {}
    values = values | bound(values, functions)
    keywords = {key: values[key] for key in MODEL_KEYS if key not in MODEL_SECTIONS}
    for name, kind in MODEL_SECTIONS.items():
        own = {key.partition(".")[2]: values[key] for key in values if key.startswith(f"{name}.")}
        keywords[name] = None if values[f"{name}.{fields(kind)[0].name}"] is None else kind(**own)
    if values["snr_db"] is not None:
        if any(values[key] is not None for key in NOISE_KEYS):
            raise CombinationError(
                "give the noise by only one of sweep.snr_db, noise_dbm and bandwidth_hz"
            )
        keywords["noise_w"] = float(values["power_w"] * 10 ** (-values["snr_db"] / 10))
    model = Model("rzf" if values["precoder"] == OPTIMIZED else values["precoder"], **keywords)
    if values["precoder"] == OPTIMIZED:
        model.require_the_papers(
            OPTIMIZED, "use rzf, and for power control allocation=max_min", channel
        )
    if method:
        METHODS[method].require_support(model.on(channel), channel, values["solver.iterations"])
    return model


def model_on(net: sere.Network, values: Values, model: Model) -> Model:
    """From what `model_of` gives for these values."""
    if values["precoder"] != OPTIMIZED:
        return model
    # For all users: for the central ones alone it would mute the rest.
    best = sere.optimize(
        net, values["optimize.over"], values["optimize.objective"], **model.keywords()
    )
    return replace(model, alpha=best.alpha, regularizer=None, power_w=best.power_w)


def search_of(values: Values) -> sere.Search:
    return sere.Search(*(values[key] for key in SEARCH_KEYS))
