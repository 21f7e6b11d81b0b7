"""Getting a cell's network back from a store."""

import json
import os
from typing import Any

import numpy as np

from pipeline._config.inputs import BUILT_IN_PATHLOSS, load_pathloss
from pipeline._config.schema import Config, validate
from pipeline._errors import InputError
from pipeline._store.folder import Folder
from pipeline._store.layout import NETWORK, VARIABLES
from pipeline._store.reader import Results
from pipeline._study import STREAM_VERSION, Study
from sere import Network
from sere._internal import Array, Deployment, PathLoss, assemble


def load_network(
    path: str | os.PathLike[str],
    *,
    M: int | None = None,
    beta: float | None = None,
    K: int | None = None,
    realization: int | None = None,
    pathloss: PathLoss | None = None,
) -> Network:
    """The network of one cell. A coordinate may be left out where the store has only one value.

    A dataset's network is read from its own few chunks; any other is made again from its seed.

    Args:
        pathloss: needed for a store made with a function of your own and without stored gains,
            because reading a store never imports what its config names.
    """
    results = Results(Folder(path))
    given = dict(zip(NETWORK, (M, beta, K, realization), strict=True))
    places = {dim: _place(results, dim, value) for dim, value in given.items()}
    cell = tuple(results.layout.labels(dim)[place] for dim, place in places.items())
    config = stored_config(results.attrs)
    if pathloss is None and config.pathloss.get("_target_") in BUILT_IN_PATHLOSS:
        pathloss = load_pathloss(config.pathloss)
    deployment = results.deployment
    has_matrix = deployment is not None and deployment.gains is not None
    study = Study(config, None if has_matrix else pathloss, deployment)
    network = _from_dataset(results, study, cell, places) if config.store.per_user else None
    if network is not None:
        return network
    if pathloss is None:
        raise _needs_function(config)
    return remake(study, results.attrs, cell)


def stored_config(attrs: dict[Any, Any]) -> Config:
    return validate(json.loads(attrs["config"]))


def remake(study: Study, attrs: dict[Any, Any], cell: tuple[Any, ...]) -> Network:
    if attrs["stream_version"] != STREAM_VERSION:
        raise InputError(
            f"this release cannot remake networks of stream version {attrs['stream_version']}"
        )
    return study.network(*cell)


def _needs_function(config: Config) -> InputError:
    return InputError(
        f"this store's path loss is {config.pathloss.get('_target_')}, and reading a store imports "
        "nothing; pass that function as pathloss="
    )


def _place(results: Results, dim: str, value: Any) -> int:
    labels = results.layout.labels(dim)
    if value is None and len(labels) == 1:
        return 0
    value = value.item() if hasattr(value, "item") else value
    if value not in labels:
        held = f"0 to {len(labels) - 1}" if isinstance(labels, range) else sorted(labels)[:20]
        raise InputError(f"{dim}={value!r} is not in {results.folder}, which has {dim}: {held}")
    return int(labels.index(value))


def _from_dataset(
    results: Results, study: Study, cell: tuple[Any, ...], places: dict[str, int]
) -> Network | None:
    """None if that network has not been written yet."""
    M, beta, K, realization = cell
    sizes = {"user": K, "station": int(study.antennas_and_stations(beta, K)[1])}

    def read(path: str) -> Array:
        index = (
            places[dim] if dim in places else slice(0, sizes[dim]) for dim in VARIABLES[path].dims
        )
        return results.read(path, tuple(index))

    labels = read("users/label").astype(np.int64), read("stations/label").astype(np.int64)
    antennas = read("stations/antennas").astype(np.int64)
    if min(labels[0].min(), labels[1].min(), antennas.min() - 1) < 0:
        return None
    users = stations = None
    if study.has_positions:
        users, stations = (
            np.column_stack([read(f"{group}/x_m"), read(f"{group}/y_m")])
            for group in ("users", "stations")
        )
        if np.isnan(users).any() or np.isnan(stations).any():
            return None
    settings = study.config.network
    side_m = settings.side_m if settings.kind == "random" else None
    matrix = study.deployment.gains if study.deployment else None
    if matrix is None and study.pathloss is None:
        if not study.config.store.gains or np.isnan(matrix := read("gains/gain")).any():
            return None
        matrix = np.asarray(matrix, np.float64)
    nodes = Deployment(antennas, stations, users, labels[1], labels[0], matrix, side_m)
    if matrix is not None:
        return assemble(nodes, M, 0)
    wrap_m = side_m if settings.kind == "random" and settings.wrap_around else None
    seed = study.seed(beta, K, realization)
    return assemble(nodes, M, seed, study.pathloss, settings.shadowing_db, wrap_m)
