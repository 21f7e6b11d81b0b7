"""The one place that decides a sweep's defaults: the paper's stay with the paper's study."""

from typing import Any

from pipeline._config.schema import (
    AUTO,
    DEFAULTS,
    MODEL_KEYS,
    MONTE_CARLO,
    OPTIMIZED,
    Config,
    RandomNetwork,
    Sites,
)
from sere._internal import THE_PAPERS_MODEL

USUAL = {"pathloss": "log_distance", "methods": [AUTO], "users": "all", "sweep.M": [1]}
"""Every user's measured rate, in a network of one piece with physical gains."""
_THE_PAPERS = {
    "methods": ["sere", "sere_corrected", MONTE_CARLO],
    "users": "central",
    "sweep.M": [4, 9],
}
_SWITCHES = ("network.spread_deg", "network.rician_k_db", "pilots.count")


def defaults_for(config: Config) -> dict[str, Any]:
    """For the keys of `USUAL`, which do not themselves count here."""
    network, variants, found = config.network, config.variants(), dict(USUAL)
    goes_by_beta = isinstance(network, RandomNetwork) and all(
        one.values_of("network.station_count") == [None] for one in variants
    )
    takes_a_law = isinstance(network, RandomNetwork) or (
        isinstance(network, Sites) and not (network.gains or network.channels)
    )
    if goes_by_beta or not takes_a_law:  # without a law the key only has to match older stores
        found["pathloss"] = "three_slope"
    if goes_by_beta and all(map(_has_the_papers_model, variants)):
        found |= _THE_PAPERS
    if config.store.per_user:  # a dataset keeps every user
        found["users"] = "all"
    return found


def _has_the_papers_model(config: Config) -> bool:
    values = {key: config.values_of(key) for key in (*MODEL_KEYS, *_SWITCHES) if key in DEFAULTS}
    changed = [(key, one) for key in values for one in values[key] if one != DEFAULTS[key]]
    changed += [("precoder", one) for one in config.sweep.precoder if one not in ("rzf", OPTIMIZED)]
    return all(THE_PAPERS_MODEL.covers({key: value}) for key, value in changed)
