"""What a method or a fast path was written for. Whatever it does not list, it does not take.

A *feature* is a keyword that is not at its default, or a trait of the network's channel. So a new
keyword or fading goes to the plain simulator, until somebody lists it for a fast path.
"""

from collections.abc import Collection
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from sere._network import Network
from sere._network.parts import correlation_of, fading_of
from sere._own import OwnFunction
from sere._propagation.fading import Rayleigh

Features = dict[str, Any]
ANY, ARRAY, FUNCTION = None, "an array", "a function"
_fields: Any = cache(fields)


class Support:
    """For each feature, the values that it may have besides its default, or `ANY`."""

    def __init__(self, values: dict[str, Collection[Any] | None]) -> None:
        self._values = values

    def also(self, more: dict[str, Collection[Any] | None]) -> "Support":
        both = self._values | more
        for name in self._values.keys() & more.keys():
            ours, theirs = self._values[name], more[name]
            both[name] = ANY if ours is None or theirs is None else (*ours, *theirs)
        return Support(both)

    def lacks(self, features: Features) -> str | None:
        """The first of these features that is not listed, in words."""
        for name, value in features.items():
            listed = self._values.get(name, ())
            if listed is not None and value not in listed:
                return f"{name}={value}"
        return None

    def covers(self, features: Features) -> bool:
        return self.lacks(features) is None


def features_of_keywords(description: Any, prefix: str = "") -> Features:
    """Of a `Model`. The keys of a section, such as `pilots.count`, are features too."""
    features: Features = {}
    values = vars(description)
    for field in _fields(type(description)):
        if (value := values[field.name]) is field.default:
            continue
        name = prefix + field.name
        if isinstance(value, OwnFunction):
            features[name] = FUNCTION
        elif isinstance(value, np.ndarray):
            if value.ndim or value.item() != field.default:  # a checked number is an array too
                features[name] = ARRAY
        elif is_dataclass(value):
            features |= features_of_keywords(value, f"{name}.")
        elif value != field.default:
            features[name] = value
    return features


def features_of_channel(net: Network) -> Features:
    features: Features = {"correlation": True} if correlation_of(net) else {}
    if type(fading := fading_of(net)) is not Rayleigh:
        features |= fading.features
    return features


_NOISE = ("noise_w", "noise_dbm", "bandwidth_hz", "noise_figure_db")
_IGNORED_IN_THE_PAPER = ("uplink_power_w", "power_exponent")

THE_PAPERS_MODEL = Support(
    {"precoder": ["zf"], "allocation": ["joint"], "precision": ["double"]}
    | dict.fromkeys(("power_w", "alpha", "regularizer", "prelog", *_NOISE), ANY)
    | dict.fromkeys(_IGNORED_IN_THE_PAPER, ANY)
)
"""The central downlink of subnetworks, with perfect knowledge of uncorrelated Rayleigh fading."""

THE_BOOKS_MODEL = THE_PAPERS_MODEL.also(
    {
        "correlation": [True],
        "link": ["uplink"],
        "processing": ["local"],
        "precoder": ["mr", "p_mmse", "mmse"],
        "lsfd": ["partial", "none"],
        "allocation": ["equal", "fractional", "max_min", "sum_rate", ARRAY, FUNCTION],
        "bound": ["hardening", "estimated"],
        "serving": ANY,
        "station_power_w": ANY,
        "pilots.count": ANY,
        "pilots.power_w": ANY,
        "pilots.block": ANY,
        "pilots.assignment": ANY,
    }
)
"""Rayleigh fading with MMSE estimates, and the built-in precoders."""

RANDOM_PHASES: dict[str, Any] = {"fading": ["Rician"]}
OTHER_ESTIMATES: dict[str, Any] = {"pilots.estimator": ["lmmse", "ls"]}
TUNED_STAGES: dict[str, Any] = {
    "fading": ANY,
    "rician_phase": ["fixed"],
    "pilots.estimator": ANY,
    "precoder": [FUNCTION],
    "normalization": ["sample", "none"],
}
"""What the tuned simulator takes besides, since each stage can be given as an array."""
