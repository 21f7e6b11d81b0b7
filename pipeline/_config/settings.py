"""From a cell's values to the library's model."""

from dataclasses import replace

import sere
from pipeline._config.schema import MODEL_KEYS, OPTIMIZED
from pipeline._study import Values
from sere._internal import Model


def model_of(values: Values, method: str | None = None) -> Model:
    """For `rzf_optimized`, where the search starts. Raises `CombinationError`."""
    noise_w = values.get("noise_w") or float(values["power_w"] * 10 ** (-values["snr_db"] / 10))
    precoder = "rzf" if values["precoder"] == OPTIMIZED else values["precoder"]
    return Model(precoder, noise_w, **{key: values[key] for key in MODEL_KEYS})


def model_on(net: sere.Network, values: Values) -> Model:
    model = model_of(values)
    if values["precoder"] != OPTIMIZED:
        return model
    # For all users: for the central ones alone it would mute the rest.
    best = sere.optimize(net, values["optimize.over"], values["optimize.objective"], **vars(model))
    return replace(model, alpha=best.alpha, power_w=best.power_w)
