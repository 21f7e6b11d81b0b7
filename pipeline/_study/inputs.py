"""Loading what a configuration names, and checking that its cells can exist."""

import itertools
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, replace
from operator import and_
from pathlib import Path
from typing import Any

import numpy as np

from pipeline._axes import (
    BY_SCHEME,
    CHANNELS,
    NETWORK_FUNCTION,
    REALIZATION,
    RICIAN_KEYS,
    SCATTERING_KEYS,
    Level,
)
from pipeline._config import own
from pipeline._config.compose import Request
from pipeline._config.own import BUILT_IN_PATHLOSS, Functions, PathLossMaker, load, users_code
from pipeline._config.schema import NOISE_KEYS, USUAL_SNR_DB, Config, OwnNetwork, Sites
from pipeline._config.settings import model_of
from pipeline._errors import InputError, as_input_error
from pipeline._sources import Source, importing
from pipeline._study.ignored_keys import ignored_keys
from pipeline._study.own_network import OwnNetworkStudy, with_tried_networks
from pipeline._study.study import Study
from sere import FileWarning, pathloss
from sere._internal import (
    CHOICES,
    POWER_IN_THE_UPLINK,
    SEARCH,
    CombinationError,
    Deployment,
    OwnFunction,
    checks,
    place,
    preflight,
    read_deployment,
)

_MOST_TRIED = 10_000


def study_of(request: Request, kept: Deployment | None = None) -> Study:
    """`kept` stands for the files that the request names."""
    request = with_placeholders(request)
    config = request.config
    study = _with_functions(config, request.functions)
    if isinstance(sites := config.network, Sites):
        deployment = kept or _read(config, sites, study.functions)
        study = replace(
            study, config=_fit_to_files(request, sites, deployment), deployment=deployment
        )
        if deployment.gains is not None:
            for variant in study.variants:
                _require_no_propagation(variant)
            study = replace(study, pathloss=None)
    if isinstance(config.network, OwnNetwork):
        study = _with_own_network(request, study)
    else:
        _check_networks(study)
    _check_settings(study)
    _require_no_power_in_the_uplink(study, request)
    store = study.config.store
    keeps_powers = store.per_user and study.is_general if store.powers is None else store.powers
    study = replace(study, keeps_powers=keeps_powers)
    return replace(study, ignored_keys=tuple(ignored_keys(study, request.explicit)))


def _check_networks(study: Study) -> None:
    for name, variant in zip(study.config.schemes or [None], study.variants, strict=True):
        with _in_scheme(name):
            _check_sizes(variant)
            _check_correlation(variant)
            _check_line_of_sight(variant)
            _check_clusterings(variant)


def _with_own_network(request: Request, loaded: Study) -> Study:
    """The keys that the user has left out get the values that suit its networks."""
    config, given = request.config, request.explicit
    for variant in loaded.variants:
        assert variant.pathloss
        is_set = variant.pathloss(variant.plain) != pathloss.ThreeSlope()
        is_set |= any(key.startswith("pathloss.") for key in config.swept)
        if is_set or variant.values_of("clustering") != ["kmeans"]:
            raise InputError(
                f"{NETWORK_FUNCTION} makes the whole network; leave out pathloss and clustering"
            )
    study = OwnNetworkStudy(**{one.name: getattr(loaded, one.name) for one in fields(loaded)})
    taken = own.keywords_of(study.function, study.plain | config.swept)
    sweep: dict[str, Any] = {}
    for key in sorted({"K", "M", "beta"} - {*study.function.parameters.by_name}):
        if f"sweep.{key}" in given and len(getattr(config.sweep, key)) > 1:
            raise InputError(
                f"sweep.{key} has several values, but {study.function.name} takes no {key}"
            )
        if f"sweep.{key}" not in given and not request.home:
            sweep[key] = [0.0 if key == "beta" else 0]
    keys: dict[str, Any] = {"sweep": config.sweep.model_copy(update=sweep)}
    if config.store.per_user and "store.gains" not in given and not request.home:
        keys["store"] = config.store.model_copy(update={"gains": True})
    study = replace(study, config=config.model_copy(update=keys), drop_keys=("M", *sorted(taken)))
    study = with_tried_networks(study)
    if not study.has_positions:
        _require_all_users(study.config)
    return study


def _require_all_users(config: Config) -> None:
    if any("central" in one.values_of("users") for one in config.variants()):
        raise InputError("users=central needs positions; with gains alone set users=all")


def _in_scheme(name: str | None) -> AbstractContextManager[None]:
    return nullcontext() if name is None else as_input_error(f"sweep.scheme {name!r}: ")


def with_placeholders(request: Request) -> Request:
    """A fixed axis that other keys decide in every cell gets one label that says so."""
    variants, schemes = request.config.variants(), request.config.schemes.values()
    if None in request.config.swept.get("network.station_count", ()):
        raise InputError("sweep.network.station_count must hold numbers, not null")
    if all(one.gives_the_noise for one in variants):
        request = request._replace(
            config=_fixed(request, {"snr_db": [None]}, " or ".join(NOISE_KEYS))
        )
    elif request.config.sweep.snr_db == [None] and request.config.sends_one_watt:
        sweep = request.config.sweep.model_copy(update={"snr_db": [USUAL_SNR_DB]})
        request = request._replace(config=request.config.model_copy(update={"sweep": sweep}))
    if all(one.values_of("network.station_count") != [None] for one in variants):
        request = request._replace(config=_fixed(request, {"beta": [0.0]}, "network.station_count"))
    if any("precoder" in keys for keys in schemes):
        named = [keys["precoder"] for keys in schemes]
        is_used = any([one] == request.config.sweep.precoder for one in named)
        strict = request._replace(explicit=frozenset()) if is_used else request
        request = request._replace(config=_fixed(strict, {"precoder": [BY_SCHEME]}, "sweep.scheme"))
    return request


def _require_no_propagation(study: Study) -> None:
    assert study.pathloss is not None
    sites, swept = study.config.network, {a.key for a in study.axes if a.level == Level.GAINS}
    assert isinstance(sites, Sites)
    shadowed = sites.shadowing_db or sites.shadowing_distance_m or study.has_two_shadowing_terms
    is_set = shadowed or study.pathloss(study.plain) != pathloss.ThreeSlope()
    if study.has_own_channels:
        fades = (study.plain[key] is not None for key in ("network.spread_deg", RICIAN_KEYS[0]))
        if is_set or swept or any(fades):
            raise InputError(
                "network.channels replaces pathloss, shadowing, network.spread_deg and "
                "network.rician_k_db; leave those out"
            )
        if "network.antennas" in study.config.swept | study.scheme:
            raise InputError("network.channels fixes the antennas, so they cannot vary in a sweep")
    if is_set or swept - {*SCATTERING_KEYS, *RICIAN_KEYS}:
        raise InputError(
            "network.gains replaces pathloss and network.shadowing_db, and so "
            "network.shadowing_distance_m and network.shadowing_station_share"
        )


def _with_functions(config: Config, given: Functions) -> Study:
    """With the user's functions loaded, and tried as far as that needs no network."""
    name, functions, sources = str(config.pathloss.get("_target_")), Functions(), {}

    def loaded(function_name: str) -> Any:
        if function_name in BUILT_IN_PATHLOSS:
            return BUILT_IN_PATHLOSS[function_name]
        with importing():
            function = load(function_name, given)
        if function_name not in sources:
            sources[function_name] = Source.of(function_name, function, function_name in given)
        return function

    with users_code("pathloss", name):
        maker = PathLossMaker(loaded(name))
    for scheme, variant in zip(config.schemes or [None], config.variants(), strict=True):
        with _in_scheme(scheme):
            with users_code("pathloss", name):
                _try_pathloss(maker, variant)
            for clustering in set(variant.values_of("clustering")) - set(CHOICES["clustering"]):
                with users_code("clustering", clustering):
                    functions[clustering] = loaded(clustering)
            for key, algorithm in own.uses(variant):
                with users_code(key, algorithm):
                    function = functions[algorithm] = loaded(algorithm)
                    own.require_callable(
                        OwnFunction(key, algorithm, function), variant.physics() | config.swept
                    )
    if isinstance(config.network, Sites) and (drawing := config.network.channel_function):
        with users_code(CHANNELS, drawing):
            functions[drawing] = loaded(drawing)
    study = Study(
        config, maker, None, functions, maker.defaults(), name in sources, sources=sources
    )
    return replace(study, metric_units=own.metric_units(config, functions))


def _try_pathloss(maker: PathLossMaker, config: Config) -> None:
    plain = config.physics()
    swept = {key: labels for key, labels in config.swept.items() if key.startswith("pathloss.")}
    maker.check_keys(plain | swept)
    for labels in itertools.islice(itertools.product(*swept.values()), _MOST_TRIED):
        preflight.try_pathloss(maker(plain | dict(zip(swept, labels, strict=True))))


def _read(config: Config, sites: Sites, functions: Functions) -> Deployment:
    if sites.stations is None and sites.gains is None and sites.channels is None:
        raise InputError(
            "network=sites needs network.stations=FILE, or network.gains=FILE, or "
            "network.channels=FILE"
        )
    name = sites.channel_function
    drawn = {"channels": OwnFunction("channels", name, functions[name])} if name else {}
    with as_input_error(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FileWarning)
        with users_code(CHANNELS, name) if name else nullcontext():
            nodes = read_deployment(sites.files(**drawn))
    doubts = [f"Warning: {one.message}" for one in caught if one.category is FileWarning]
    if sites.gains_unit in ("db_over_noise", "snr") and any(
        one.gives_the_noise for one in config.variants()
    ):
        raise InputError(
            f"network.gains_unit={sites.gains_unit} has the noise in it; "
            "leave noise_dbm and bandwidth_hz out"
        )
    return replace(nodes, notes=(*nodes.notes, *doubts))


def _fixed(request: Request, axes: dict[str, Any], cause: str) -> Config:
    """Axes that something else decides replace a preset's, and must agree with the user's."""
    config = request.config
    for name, value in axes.items():
        if f"sweep.{name}" in request.explicit and getattr(config.sweep, name) != value:
            shown = "" if value in ([0], [None], [BY_SCHEME]) else f" to {value[0]}"
            raise InputError(f"sweep.{name} is set{shown} by {cause}; leave it out")
    return config.model_copy(update={"sweep": config.sweep.model_copy(update=axes)})


def _fit_to_files(request: Request, sites: Sites, deployment: Deployment) -> Config:
    config, K, located = request.config, deployment.K, deployment.stations_m is not None
    variants, antennas = config.variants(), config.swept.get("network.antennas")
    clusterings = {name for one in variants for name in one.values_of("clustering")}
    if deployment.M and clusterings != {"kmeans"}:
        raise InputError(
            "the files' 'subnetwork' column sets the subnetworks; leave clustering out"
        )
    by_scheme = [
        one["network.antennas"] for one in config.schemes.values() if "network.antennas" in one
    ]
    if (antennas or by_scheme) and sites.merge_sites:
        raise InputError(
            "sweep.network.antennas sets each station's, so merge_sites "
            "cannot add them up; use --multirun"
        )
    if None in (antennas or by_scheme):
        raise InputError("sweep.network.antennas must hold numbers, not null")
    draws_users = _draws_users(request, deployment)
    fixed = {
        "M": deployment.M or (None if located or "kmeans" not in clusterings else 1),
        "K": None if draws_users else K,
        "beta": 0.0,
    }
    if K and not (antennas or draws_users):
        fixed["beta"] = round(int(deployment.antennas.sum()) / K, 6)
    axes = {name: [value] for name, value in fixed.items() if value is not None}
    config = _fixed(request, axes, "the files of network=sites")
    if deployment.setups is not None:
        config = _with_setups(request._replace(config=config), len(deployment.setups))
    if deployment.has_own_channels:
        config = _with_own_channels(request._replace(config=config), deployment)
    if not located:
        _require_all_users(config)
    if K is None and deployment.stations_m is not None:
        with as_input_error("network.stations: "):
            place(deployment, 1, 0, None, 0, 0)
    paths = {key: str(Path(file).expanduser().absolute()) for key, file in sites.paths().items()}
    return config.model_copy(update={"network": sites.model_copy(update=paths)})


def _draws_users(request: Request, deployment: Deployment) -> bool:
    """Whether each realization takes `sweep.K` of the files' users."""
    sweep = request.config.sweep
    is_asked_for = "sweep.K" in request.explicit or bool(request.home and sweep.beta == [0])
    if not (deployment.K and is_asked_for) or sweep.K == [deployment.K]:
        return False
    with as_input_error("sweep."):
        for K in sorted(sweep.K)[-2:]:  # all of them may be served, even those without a path
            place(deployment.setup(0), K, 0, None, 0, 0)
    return True


def _with_setups(request: Request, count: int) -> Config:
    """The file's setups become the realizations: all, unless the user has asked for fewer."""
    config, is_set = request.config, "sweep.realizations" in request.explicit
    if is_set and config.sweep.realizations > count:
        raise InputError(
            f"sweep.realizations={config.sweep.realizations} is more than the {count:,} setups "
            "in the file; leave it out to rate them all"
        )
    count = min(config.sweep.realizations, count) if is_set or request.home else count
    return config.model_copy(
        update={"sweep": config.sweep.model_copy(update={"realizations": count})}
    )


def _with_own_channels(request: Request, deployment: Deployment) -> Config:
    """The keys that the user has left out get the values that suit such channels."""
    config, given, first = request.config, request.explicit, deployment.setup(0).channels
    sweep, held = dict[str, Any](), first.samples if first else None
    if held and "sweep.fading_samples" in given and config.sweep.fading_samples > held > 1:
        raise InputError(
            f"sweep.fading_samples={config.sweep.fading_samples:,} is more than the {held:,} "
            "samples of network.channels; leave it out to rate them all"
        )
    if held:
        sweep = {"fading_samples": held}
    if held and deployment.setups is None and config.sweep.K == [deployment.K]:
        sweep["realizations"] = 1
    if request.home:  # a saved run has made these choices
        return config
    sweep = {key: value for key, value in sweep.items() if f"sweep.{key}" not in given}
    return config.model_copy(update={"sweep": config.sweep.model_copy(update=sweep)})


def _check_sizes(study: Study) -> None:
    sweep, shapes = study.config.sweep, study.shapes
    antennas, stations = study.antennas_and_stations(shapes)
    fewest, most = np.min(antennas), np.max(antennas)
    if fewest < 1 or most > checks.MAX_ANTENNAS:
        product = (
            "sweep.beta x sweep.K"
            if any(sweep.beta) or fewest < 1
            else "stations x network.antennas"
        )
        raise InputError(
            f"{product} is the antenna count, which must be from 1 to "
            f"{checks.MAX_ANTENNAS:,}, not {int(fewest if fewest < 1 else most):,}"
        )
    if max(sweep.M) > (nodes := int(np.min(shapes["K"] + stations))):
        raise InputError(
            f"sweep.M={max(sweep.M)} is more subnetworks than the {nodes} users and stations "
            f"at sweep.K={min(sweep.K)}"
        )
    clusterings = study.config.values_of("clustering") if max(sweep.M) > 1 else ()
    with as_input_error():
        preflight.require_size(max(sweep.K), int(np.max(stations)), clusterings, study.is_general)


def _check_correlation(study: Study) -> None:
    config, largest = study.config, study.largest_in(study.everywhere)
    scatters = config.values_of("network.spread_deg") != [None]
    if scatters and not study.has_positions:
        raise InputError(
            "network.spread_deg needs the positions of users and stations; with network.gains "
            "alone, give the matrices as network.correlation=FILE"
        )
    sets_antennas = "network.antennas" in config.swept | study.scheme
    if study.plain.get("network.correlation") and (scatters or sets_antennas):
        raise InputError("network.correlation fixes the antennas, and replaces network.spread_deg")
    K, spacing = largest["user"], max(config.values_of("network.antenna_spacing"))
    cause = "network.spread_deg" if scatters else "network.rician_k_db"
    with as_input_error(
        "pilots with network.channels: " if study.has_own_channels else f"{cause}: "
    ):
        for each in study.most_antennas() if study.has_matrices else ():
            stations = study.antennas_and_stations(study.shapes | {"network.antennas": each})[1]
            preflight.require_size_of_correlation(K, int(np.max(stations)), each, spacing)
    if config.values_of("network.shadowing_distance_m") != [None]:
        with as_input_error("network."):
            for share in config.values_of("network.shadowing_station_share"):
                preflight.require_size_of_shadowing(K, largest["station"], share is not None)


def _check_line_of_sight(study: Study) -> None:
    if study.has_positions or study.values_of("network.rician_k_db") == [None]:
        return
    if max(study.most_antennas()) > 1 or any(study.values_of("network.rician_k_db_per_m")):
        raise InputError(
            "network.rician_k_db needs the positions of users and stations, for several antennas a "
            "station and for network.rician_k_db_per_m; give network.users and network.stations "
            "beside network.gains"
        )


def _check_clusterings(study: Study) -> None:
    sweep, names = study.config.sweep, study.config.values_of("clustering")
    stations = study.antennas_and_stations(study.shapes)[1]
    if "strongest" in names and max(sweep.M) > np.min(stations):
        raise InputError(
            f"clustering=strongest needs a station for each of sweep.M={max(sweep.M)} subnetworks, "
            f"and there are {int(np.min(stations))}"
        )
    if SEARCH in names:
        ends = (min(sweep.K), int(np.min(stations))), (max(sweep.K), int(np.max(stations)))
        limits, counts = study.values_of("search.max_users"), (min(sweep.M), max(sweep.M))
        with as_input_error("clustering=search: "):
            for limit, (K, L), M in itertools.product(limits, ends, counts):
                preflight.require_limit_of_search(limit, K, L, M)
    first = {dim: labels[0] for dim, labels in study.labels.items()}
    for name in study.own_clusterings:
        with users_code("clustering", name):
            replace(study).network(first | {"K": min(sweep.K), "clustering": name, REALIZATION: 0})


def _check_settings(study: Study) -> None:
    """Keywords that do not go together make a cell infeasible, unless they do so for all cells."""
    refusals = []
    for variant in study.variants:
        cells = variant.setting_values, study.config.methods, variant.channels
        for values, method, channel in itertools.product(*cells):
            try:
                model_of(values, study.functions, method, channel)
                return
            except CombinationError as error:
                refusals.append(error)
    raise InputError(str(refusals[0]))


def _require_no_power_in_the_uplink(study: Study, request: Request) -> None:
    """Beside a downlink it is that one's. A printed config has every key, at its default."""
    is_given = bool({"power_w", "sweep.power_w"} & request.explicit)
    is_given &= not (request.is_complete and study.config.sends_one_watt)
    are_uplinks = [one.values_of("link") == ["uplink"] for one in study.variants]
    by_scheme = ("power_w" in one.scheme and not request.home for one in study.variants)
    if (is_given and all(are_uplinks)) or any(map(and_, by_scheme, are_uplinks)):
        raise InputError(POWER_IN_THE_UPLINK)
