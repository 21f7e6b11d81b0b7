"""Getting a cell's network back from a store."""

import inspect
import json
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from pipeline._axes import (
    NETWORK_FUNCTION,
    REALIZATION,
    SCHEME,
    Level,
    Point,
    axis_of,
    described,
    shown,
    snapped,
    sort_key,
)
from pipeline._config.interpolation import RESOLVER, resolved
from pipeline._config.own import BUILT_IN_PATHLOSS, PathLossMaker
from pipeline._config.schema import OwnNetwork, Sites, with_bound_keys
from pipeline._config.settings import rician_of, scattering_of
from pipeline._config.validation import validate
from pipeline._errors import InputError, as_input_error
from pipeline._store.folder import Folder
from pipeline._store.identity import SCHEMES
from pipeline._store.layout import (
    FINGERPRINT,
    GAINS_ALONE,
    TOLERANCE,
    Layout,
    coordinate_values,
)
from pipeline._store.results import Results
from pipeline._store.upgrade import RETIRED_KEYS
from pipeline._study.own_network import OwnNetworkStudy
from pipeline._study.study import STREAM_VERSION, Study, Values
from pipeline._types import Array, PathLoss
from sere import Network
from sere._internal import (
    CHOICES,
    Deployment,
    Propagation,
    as_realization,
    assemble,
    checks,
    fingerprint_of,
    reopened,
)


def load_network(
    path: str | os.PathLike[str],
    *,
    M: int | None = None,
    beta: float | None = None,
    K: int | None = None,
    realization: int | None = None,
    pathloss: PathLoss | None = None,
    clustering: Any = None,
    channels: Any = None,
    network: Callable[..., Network] | None = None,
    **coordinates: Any,
) -> Network:
    """The network of one cell. A coordinate may be left out where the store has only one value.

    A dataset's network is read from its own few chunks; any other is made again from its seed.
    Reading a store never imports what its config names, so your own functions must be passed.

    Args:
        pathloss: your function or class, unless the store has the gains. It is called with the
            cell's values of those of its keys that are axes.
        clustering: the label on that axis, or your function, unless the store is a dataset.
        channels: your function for `network.channels`; or its file, if that has moved. A store
            keeps no copy of the channels.
        network: your `network.function`, unless the store is a dataset whose networks have
            uncorrelated Rayleigh fading.
        coordinates: the labels on further axes, such as `network_shadowing_db=8`.
    """
    results = Results.open(Folder(path))
    study, layout = stored_study(results.attrs, results.deployment), results.layout
    if (SCHEME in layout.axes) and coordinates.get(SCHEME) is None:
        coordinates[SCHEME] = _any_scheme(study)
    function = clustering if callable(clustering) else None
    if function:
        own = [one for one in layout.axes.get("clustering", ()) if one not in CHOICES["clustering"]]
        named = [one for one in own if one.endswith(f".{getattr(function, '__name__', '')}")]
        clustering = (named or own)[0] if len(named or own) == 1 else None
    is_plain = clustering in (None, *(one.plain["clustering"] for one in study.variants))
    if "clustering" in layout.axes or not is_plain:
        coordinates["clustering"] = clustering
    point = point_of(
        results, coordinates | {"M": M, "beta": beta, "K": K, "realization": realization}
    )
    study = study.variant_at(point)
    values = study.values(point)
    if cause := results.attribute("outdated_networks"):
        raise InputError(
            f"{results.folder} is from a release that {cause}; only that one can make its networks"
        )
    if study.has_own_network:
        return _own_network(results, study, point, network)
    if function:
        study = replace(study, functions={values["clustering"]: function})
    if pathloss is not None:
        study = replace(study, pathloss=_maker(pathloss, [*layout.keys, *study.scheme]))
    if study.has_own_channels:
        study = _with_channels(study, values, channels)
    kept = _from_dataset(results, study, point) if study.config.store.per_user else None
    net = kept or remake(study, results.attrs, point)
    is_by_a_function = function or callable(channels) or pathloss is not None
    return _as_it_was(results, point, net) if is_by_a_function else net


def _as_it_was(results: Results, point: Point, net: Network) -> Network:
    """Raises if the caller's function has made another network than the run did."""
    stored = results.read(FINGERPRINT, results.layout.places_at(point)).item()
    if abs(fingerprint_of(net) - stored) > TOLERANCE:  # never so where the store has none
        raise InputError(
            f"your function makes another network at {described(point)} than {results.folder} was "
            "made with. It has been edited, or a file that it reads; the run's folder has a copy "
            "of the source, in source/"
        )
    return net


def _own_network(results: Results, study: Study, point: Point, function: Any) -> Network:
    name = study.plain[NETWORK_FUNCTION]
    if function is not None:
        net = replace(_with_the_environment(study), functions={name: function}).network(point)
        return _as_it_was(results, point, net)
    if (kept := kept_own_network(results, study, point)) and kept[1]:
        return kept[0]
    what = "keeps no correlation, line of sight or channels of" if kept else "does not hold"
    raise InputError(
        f"this store {what} that network of {name}, and reading a store imports nothing; pass "
        "that function as network="
    )


def _with_the_environment(study: Study) -> Study:
    """The store has only a reference for a keyword whose text came from there."""
    config = study.config
    if RESOLVER not in str(config.own):
        return study
    own = resolved(OmegaConf.create({"own": config.own}))["own"]
    return replace(study, config=config.model_copy(update={"own": own}))


def kept_own_network(results: Results, study: Study, point: Point) -> tuple[Network, bool] | None:
    """From a dataset's nodes and gains, and whether those are all of it. None if it lacks them."""
    if not study.config.store.gains or not (nodes := _kept_nodes(results, point, with_gains=True)):
        return None
    seed = study.seed(values := study.values(point))
    net = assemble(nodes, values["M"] or None, seed, Propagation())
    is_all = bool(_row(results, point, GAINS_ALONE)[0] == 1)
    return as_realization(net, point[REALIZATION], seed), is_all


def _row(results: Results, point: Point, path: str) -> Array:
    """A variable's whole row at that point, with its padding."""
    rows = results.read(path, results.layout.places_at(point))
    return rows[(0,) * len(results.layout.outer(path))]


def _kept_nodes(results: Results, point: Point, with_gains: bool) -> Deployment | None:
    """A dataset's positions, antennas and subnetworks; None if they have not been written yet."""
    labels, positions = [], []
    for group in ("stations", "users"):
        padded = _row(results, point, f"{group}/label")
        labels.append(padded[padded >= 0].astype(np.int64))
        xy = np.column_stack([_row(results, point, f"{group}/{x}") for x in ("x_m", "y_m")])
        positions.append(xy[padded >= 0] if f"{group}/x_m" in results.layout.variables else None)
    L, K = map(len, labels)
    antennas = _row(results, point, "stations/antennas")[:L].astype(np.int64)
    gains = _row(results, point, "gains/gain")[:K, :L].astype(np.float64) if with_gains else None
    # After damage to one of their chunks, some may be blank until its cells are computed again.
    is_blank = any(np.isnan(one).any() for one in (*positions, gains) if one is not None)
    if is_blank or not (K and L and antennas.min() > 0):
        return None
    return Deployment(antennas, positions[0], positions[1], labels[0], labels[1], gains)


def _with_channels(study: Study, values: Values, given: Any) -> Study:
    sites, kept = study.config.network, study.deployment
    assert isinstance(sites, Sites)
    assert kept
    if sites.channel_function and not callable(given):
        raise InputError(
            f"this store's channels are from {sites.channels}, and reading a store imports "
            "nothing; pass that function as channels="
        )
    if callable(given) and not sites.channel_function:
        raise InputError(f"this store's channels are from the file {sites.channels}")
    with as_input_error("the store keeps no copy of its channels; pass their file as channels=. "):
        files = sites.files(channels=given or sites.channels)
        return replace(study, deployment=reopened(kept, files, values[REALIZATION]))


def _any_scheme(study: Study) -> str | None:
    """Choose a scheme for the caller, if all schemes have the same networks."""
    schemes = study.config.schemes
    keys = set[str]().union(*schemes.values())
    differ = any(axis_of(key).level < Level.SETTING or key in study.drop_keys for key in keys)
    return None if differ else next(iter(schemes))


def _maker(given: Any, keys: list[str]) -> Any:
    if not inspect.isclass(given):  # keys that the caller has bound stay bound
        taken = inspect.signature(given).parameters
        is_open = any(one.kind == one.VAR_KEYWORD for one in taken.values())
        keys = [key for key in keys if is_open or key.removeprefix("pathloss.") in taken]
    return lambda values: PathLossMaker(given)(
        values if inspect.isclass(given) else {k: values[k] for k in keys}
    )


def stored_study(attrs: dict[Any, Any], deployment: Deployment | None) -> Study:
    """On all of the store's axes, and with no function of the user's."""
    layout, physics = Layout.from_json(attrs["layout"]), json.loads(attrs["physics"])
    content = with_bound_keys(json.loads(attrs["config"]), physics)
    config = validate(content).on_axes(layout.keys, layout.axes, physics.get(SCHEMES))
    if isinstance(config.network, OwnNetwork):
        return OwnNetworkStudy(config, None, None, drop_keys=tuple(layout.drop_keys))
    target = BUILT_IN_PATHLOSS.get(str(config.pathloss.get("_target_")))
    is_usable = target and RETIRED_KEYS[1] not in layout.keys
    return Study(config, PathLossMaker(target) if is_usable else None, deployment)


def remake(study: Study, attrs: dict[Any, Any], point: Point, needs_gains: bool = True) -> Network:
    values = study.values(point)
    if attrs["stream_version"] != STREAM_VERSION:
        raise InputError(
            f"this release cannot remake networks of stream version {attrs['stream_version']}"
        )
    missing = {}
    if study.pathloss is None and (needs_gains or values["clustering"] != "kmeans"):
        missing["path loss"] = values["pathloss._target_"], "pathloss"
    if values["clustering"] not in (*CHOICES["clustering"], *study.functions):
        missing["clustering"] = values["clustering"], "clustering"
    for what, (name, keyword) in missing.items():
        raise InputError(
            f"this store's {what} is {name}, and reading a store imports nothing; "
            f"pass that function as {keyword}="
        )
    return study.network(point)


def label_of(axes: dict[str, list[Any]], dim: str, value: Any) -> Any:
    """The store's label for a value as a user or a Dataset's coordinate spells it."""
    value = value.item() if hasattr(value, "item") else value
    if (labels := axes.get(dim)) is None:
        return value
    spelled = dict(zip(map(shown, coordinate_values(labels)), labels, strict=True))
    return value if value in labels else spelled.get(shown(value), snapped(dim, [value], labels)[0])


def point_of(results: Results, given: Point, top: Level = Level.NETWORK) -> Point:
    """A label for each axis up to that level. An axis with one label may be left out."""
    layout, point = results.layout, {}
    for dim in given.keys() - set(layout.cell_dims):
        raise InputError(
            f"{results.folder} has no axis {dim}. {checks.suggestion(dim, layout.cell_dims)}"
        )
    for dim in (axis.dim for axis in layout.cell_axes if axis.level <= top):
        labels = layout.labels(dim)
        value = labels[0] if given.get(dim) is None and len(labels) == 1 else given.get(dim)
        if (label := label_of(layout.axes, dim, value)) not in labels:
            held = (
                f"0 to {len(labels) - 1}"
                if isinstance(labels, range)
                else sorted(labels, key=sort_key)[:20]
            )
            raise InputError(f"{dim}={label!r} is not in {results.folder}, which has {dim}: {held}")
        point[dim] = labels[labels.index(label)]
    return point


def _from_dataset(results: Results, study: Study, point: Point) -> Network | None:
    """None if that network has not been written yet."""
    seed = study.seed(values := study.values(point))
    sites = study.deployment and study.nodes(values, seed)
    given = sites.gains if sites else None
    needs_gains = given is None and study.pathloss is None
    needs_geometry = scattering_of(values) or rician_of(values)
    if needs_gains and (needs_geometry or not study.config.store.gains):
        return None
    if (nodes := _kept_nodes(results, point, needs_gains)) is None:
        return None
    gains = nodes.gains if needs_gains else given
    nodes = replace(nodes, gains=gains, side_m=values.get("network.side_m"))
    if sites:
        kept = "correlation", "user_heights_m", "station_heights_m", "channels", "is_one_band"
        nodes = replace(nodes, **{name: getattr(sites, name) for name in kept})
    return study.assemble(nodes, values, seed)
