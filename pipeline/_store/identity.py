"""What a study asks of a store: a layout, and physics that the store's must match."""

import hashlib
from typing import Any

import numpy as np

from pipeline._config.inputs import BUILT_IN_PATHLOSS, FILE_KEYS
from pipeline._config.schema import OPTIMIZED
from pipeline._errors import InputError
from pipeline._store.layout import VARIABLES, Layout, group_of
from pipeline._study import STREAM_VERSION, Study

_INPUT_FILES = {
    "users_m": "network.users (positions)",
    "user_subnetwork": "network.users (subnetworks)",
    "stations_m": "network.stations (positions)",
    "station_subnetwork": "network.stations (subnetworks)",
    "antennas": "network.antennas (per station)",
    "gains": "network.gains (values)",
}


def layout_of(study: Study) -> Layout:
    config, sweep = study.config, study.config.sweep
    groups = {"": True, "gains": config.store.gains}
    variables = [
        path
        for path in VARIABLES
        if groups.get(group_of(path), config.store.per_user)
        and (study.has_positions or not path.endswith(("/x_m", "/y_m")))
    ]
    counts = {
        "realization": sweep.realizations,
        "fading_sample": sweep.fading_samples,
        "user": max(sweep.K),
        "station": int(study.antennas_and_stations(max(sweep.beta), max(sweep.K))[1]),
        "subnetwork": max(sweep.M),
    }
    return Layout(config.axes(), counts, variables)


def _digest(name: str, values: Any) -> str:
    """Without the last bits, in which projections and powers differ between machines."""
    digest = hashlib.sha256()
    for row in np.atleast_2d(values.T if name.endswith("_m") else values):
        if name == "gains":
            mantissa, exponent = np.frexp(row)
            row = np.round(mantissa, 7) + 2 * exponent
        digest.update(
            (np.round(row, 4 if name.endswith("_m") else 7) + 0.0).astype("<f8").tobytes()
        )
    return f"digest {digest.hexdigest()[:12]}, shape {list(np.shape(values))}"


def physics_of(study: Study) -> dict[str, Any]:
    """Everything besides its coordinates that decides what a cell holds, by config key.

    Files count by what was read from them, so that they may move or be saved again.
    """
    config = study.config
    content = config.model_dump()
    found: dict[str, Any] = {"version of the random streams": STREAM_VERSION}
    found |= {key: content[key] for key in ("seed", "users", "power_w", "precision")}
    sections = ["network", "pathloss", "solver", "store"]
    for section in sections + ["optimize"] * (OPTIMIZED in config.sweep.precoder):
        found |= {f"{section}.{key}": value for key, value in content[section].items()}
    if study.deployment is not None:
        for key in (*FILE_KEYS, "antennas", "gains_unit", "gains_variable"):
            del found[f"network.{key}"]
        for name in _INPUT_FILES:
            if (values := getattr(study.deployment, name)) is not None:
                found[_INPUT_FILES[name]] = _digest(name, values)
    if study.pathloss and config.pathloss["_target_"] not in BUILT_IN_PATHLOSS:
        probe = study.pathloss(np.geomspace(1, 1e5, 101)[None])
        found["pathloss (the function's values)"] = _digest("gains", probe)
    return found


def merged_physics(stored: dict[str, Any], wanted: dict[str, Any], where: object) -> dict[str, Any]:
    """Refuse any difference. The optimiser's settings count once both sides use it."""
    differences = [
        f"  {key}: {stored.get(key)!r} in the store, {wanted.get(key)!r} now"
        for key in dict.fromkeys([*stored, *wanted])
        if stored.get(key) != wanted.get(key)
        and (not key.startswith("optimize.") or (key in stored and key in wanted))
    ]
    if differences:
        raise InputError(
            f"{where} holds results of other settings, and is left as it is:\n"
            + "\n".join(differences)
            + "\nChoose another output=, or restore these settings."
        )
    return stored | wanted
