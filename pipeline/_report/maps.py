"""Maps of networks."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

import sere
from pipeline._axes import REALIZATION, Level, Point
from pipeline._config.settings import model_of
from pipeline._errors import InputError
from pipeline._report.curves import NothingToDrawError
from pipeline._report.names import as_text, is_placeholder, naming
from pipeline._report.style import COLOURS, MOST_PANELS, finish, panels, spread, styled
from pipeline._runs.load import kept_own_network, label_of, remake, stored_study
from pipeline._store.folder import Folder
from pipeline._store.layout import Status
from pipeline._store.results import Results
from pipeline._study.study import Study
from pipeline._types import Array
from sere import Network
from sere._internal import OwnFunction

_MOST_VECTOR_POINTS, _MOST_LINKS = 5000, 10**6
_MOST_LINES = 100  # beyond that, only a few users' links can be told apart
_NO_POSITIONS = "a network given by gains alone has no map"

_ByM = dict[int, Network]


class _Map(NamedTuple):
    net: Network
    serving: Array | None
    """None where each subnetwork serves its own users, or where it is not known."""


def _serving(ds: xr.Dataset, study: Study, point: Point, net: Network) -> Array | None:
    """Under the first setting. A function of the user's is never run: only a dataset has its."""
    point = point | {
        axis.dim: label_of(study.labels, axis.dim, np.ravel(ds[axis.dim])[0])
        for axis in study.axes
        if axis.level == Level.SETTING and axis.dim in ds.coords
    }
    values = study.values(point)
    if values["serving"] == "subnetwork" or net.K * len(net.antennas) > _MOST_LINKS:
        return None
    if (
        "source" in ds.encoding
        and "links" in (results := Results.open(Folder(ds.encoding["source"]))).layout.groups()
    ):
        served = results.read("links/served", results.layout.places_at(point))
        served = served.reshape(-1, *served.shape[-2:])[0, : net.K, : len(net.antennas)]
        if (served >= 0).all():
            return np.asarray(served > 0)
    is_own = any(OwnFunction.is_name(values[key]) for key in ("serving", "pilots.assignment"))
    if is_own or study.pathloss is None:
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        model = model_of(values | {"precoder": "mr", "allocation": "equal"}, {})
        model = replace(model, bound="hardening")  # a closed form, which is quick
        return sere.estimate(net, "sere", **model.keywords()).serving
    return None


def _remade_networks(ds: xr.Dataset, study: Study, point: Point, Ms: list[int]) -> _ByM:
    """An extended store has cells that were never asked for."""
    K = point["K"]
    nodes = K + study.antennas_and_stations(study.values(point))[1]
    Ms = spread([M for M in Ms if nodes >= M and nodes > K], MOST_PANELS)
    try:
        return {M: remake(study, ds.attrs, point | {"M": M}, needs_gains=False) for M in Ms}
    except ValueError as error:
        raise NothingToDrawError(str(error)) from None


def _own_networks(ds: xr.Dataset, study: Study, point: Point, Ms: list[int]) -> _ByM:
    """Those that a dataset has kept."""
    found = {}
    if "source" in ds.encoding:
        results = Results.open(Folder(ds.encoding["source"]))
        for M in spread(Ms, MOST_PANELS):
            if kept := kept_own_network(results, study, point | {"M": M}):
                found[M] = kept[0]
    if not found:
        raise NothingToDrawError("draw a map of your own network from pipeline.load_network(...)")
    return found


def _networks(ds: xr.Dataset, study: Study, point: Point, Ms: list[int]) -> _ByM:
    """For some of these values of M."""
    study = study.variant_at(point)
    return (_own_networks if study.has_own_network else _remade_networks)(ds, study, point, Ms)


def _study_of(ds: xr.Dataset) -> Study:
    if "config" not in getattr(ds, "attrs", {}):
        raise NothingToDrawError("expected a Network, or a Dataset from pipeline.open_results")
    deployment = None
    if json.loads(ds.attrs["inputs"]):
        if "source" not in ds.encoding:
            raise NothingToDrawError("draw a map of sites from pipeline.load_network(...)")
        deployment = Results.open(Folder(ds.encoding["source"])).deployment
    return stored_study(ds.attrs, deployment)


def _first_point(ds: xr.Dataset, study: Study) -> Point:
    point = {REALIZATION: np.ravel(ds[REALIZATION])[0].item()}
    for dim in (axis.dim for axis in study.axes if axis.level <= Level.NETWORK):
        values = np.ravel(ds[dim]).tolist() if dim in ds.coords else study.labels[dim]
        point[dim] = label_of(study.labels, dim, "kmeans" if "kmeans" in values else values[0])
    return point


def _title(point: Point, but: str) -> str:
    named = (
        naming(dim, label)
        for dim, label in point.items()
        if dim not in (REALIZATION, "snr_db", but) and not is_placeholder(dim, label)
    )
    return ", ".join([*named, f"realization {point[REALIZATION]}"])


def _first_networks(ds: xr.Dataset) -> tuple[list[_Map], str]:
    point = _first_point(ds, study := _study_of(ds))
    networks = _networks(ds, study, point, np.ravel(ds["M"]).tolist())
    study = study.variant_at(point)
    maps = [_Map(net, _serving(ds, study, point | {"M": M}, net)) for M, net in networks.items()]
    return maps, _title(point, but="M")


def _draw(axes: Axes, net: Network, rate: Array | None = None, rings: bool = True) -> Any:
    if net.users_m is None or net.stations_m is None:
        raise NothingToDrawError(_NO_POSITIONS)
    palette = mpl.colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    count = net.K + len(net.antennas)
    common: dict[str, Any] = {
        "s": np.clip(4000 / count, 0.3, 14),
        "rasterized": count > _MOST_VECTOR_POINTS,
    }
    edges: Any = palette[net.station_subnetwork % 20] if rate is None else "0.2"
    axes.scatter(
        *net.stations_m.T,
        marker="o",
        facecolors="none",
        edgecolors=edges,
        lw=0.5,
        zorder=3,
        **common,
    )
    colours = palette[net.user_subnetwork % 20] if rate is None else rate
    users = axes.scatter(
        net.users_m[:, 0], net.users_m[:, 1], marker="D", c=colours, lw=0, **common
    )
    if rings and rate is None and net.M > 1:
        central = np.vstack(
            [
                net.users_m[net.user_subnetwork == net.central],
                net.stations_m[net.station_subnetwork == net.central],
            ]
        )
        centre = central.mean(axis=0)
        radius = np.quantile(np.hypot(*(central - centre).T), 0.95)
        axes.add_artist(Circle(centre, radius, fill=False, color="black", linewidth=1, zorder=4))
    axes.set_aspect("equal")
    axes.grid(visible=False)
    axes.locator_params(nbins=5)
    return users


def _draw_links(axes: Axes, net: Network, serving: Array) -> str:
    """Lines from users to the stations that serve them. Returns words for the legend."""
    assert net.users_m is not None
    assert net.stations_m is not None
    chosen, colours, label = np.arange(net.K), ["0.6"] * net.K, "serves"
    if serving.sum() > _MOST_LINES:
        low, span = net.users_m.min(axis=0), np.ptp(net.users_m, axis=0)
        spots = low + span * np.array([[0.3, 0.3], [0.7, 0.4], [0.45, 0.72]])
        chosen = np.unique(((net.users_m - spots[:, None]) ** 2).sum(axis=2).argmin(axis=1))
        colours, label = list(COLOURS[1:4]), f"serves ({len(chosen)} of the users)"
    for k, colour in zip(chosen, colours, strict=False):
        lines = [(net.users_m[k], station) for station in net.stations_m[serving[k]]]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, zorder=0.8))
    return label


def _finish(figure: Figure, title: str, has_central: bool, links: str = "") -> Figure:
    marker: dict[str, Any] = {"linestyle": "none", "color": "0.3"}
    ring: dict[str, Any] = marker | {"marker": "o", "markerfacecolor": "none"}
    handles = [
        Line2D([], [], marker="D", label="user", **marker),
        Line2D([], [], label="station", **ring),
        *[Line2D([], [], markersize=9, label="central subnetwork", **ring)] * has_central,
        *([Line2D([], [], color="0.5", linewidth=0.7, label=links)] if links else []),
    ]
    return finish(figure, "x (m)", "y (m)", handles, title)


@styled
def network_map(source: xr.Dataset | Network, serving: Array | None = None) -> Figure:
    """A map of users (diamonds) and stations (circles), coloured by subnetwork.

    For a Dataset it shows each M at the first realization, and the first value of other axes.

    Args:
        source: a `sere.Network`, or a Dataset from `open_results`.
        serving: for a network, a result's `serving`. Lines then show who serves whom.
    """
    if not isinstance(source, Network):
        maps, title = _first_networks(source)
    elif serving is None or np.shape(serving) == (source.K, len(source.antennas)):
        maps, title = [_Map(source, None if serving is None else np.asarray(serving, bool))], ""
    else:
        raise InputError(f"serving must be (user, station) for all users, not {np.shape(serving)}")
    if not maps:
        raise NothingToDrawError("the smallest cell has no network")
    has_central, links = any(one.net.M > 1 for one in maps), ""
    figure, all_axes = panels(
        [(f"M = {one.net.M}" if has_central else "") for one in maps], 2.3, 3.7
    )
    for axes, (net, served) in zip(all_axes, maps, strict=True):
        _draw(axes, net)
        links = links if served is None else _draw_links(axes, net, served)
    return _finish(figure, title, has_central, links)


def _where_most_ran(ds: xr.Dataset, study: Study) -> tuple[Point, list[str]]:
    """A network, and the clusterings that ran on it. An extended store may lack some anywhere."""
    point = _first_point(ds, study)
    if "status" in ds:
        ran = ds.status != Status.PENDING
    else:
        ran = xr.ones_like(ds["M"], bool) & xr.ones_like(ds["clustering"], bool)
    ran = ran.expand_dims([dim for dim in point if dim in ran.coords and dim not in ran.dims])
    ran = ran.isel({REALIZATION: 0}, missing_dims="ignore")
    ran = ran.any([dim for dim in ran.dims if dim not in point]).load()
    # Of equal counts the first wins, so the middle M goes to the front.
    ran = ran.roll(M=-(ran.sizes["M"] // 2), roll_coords=True)
    counts = ran.sum("clustering")
    ran = ran.isel(counts.argmax(...))  # type: ignore[arg-type]
    point |= {str(dim): label_of(study.labels, str(dim), ran[dim].values) for dim in counts.dims}
    return point, ran["clustering"].values[ran.values].tolist()


def _by_clustering(ds: xr.Dataset) -> tuple[dict[str, Network], str]:
    """A clustering of the user's is never run, and so is left out."""
    if "clustering" not in getattr(ds, "coords", ()):
        raise InputError("expected networks by name, or a Dataset with the axis clustering")
    study, found = _study_of(ds), dict[str, Network]()
    point, names = _where_most_ran(ds, study)
    for name in names:
        with suppress(InputError):
            networks = _networks(ds, study, point | {"clustering": name}, [point["M"]])
            found |= {naming("clustering", name, alone=True): net for net in networks.values()}
    return found, _title(point, but="clustering")


@styled
def clustering_maps(source: xr.Dataset | Mapping[str, Network]) -> Figure:
    """Maps side by side, of one network under several clusterings.

    Args:
        source: networks by name, such as `{"before": net, "after": net.recluster(9, "search")}`.
            Or a Dataset with the axis `clustering`: its first realization, at the middle M, or
            else where the most clusterings have run.
    """
    given: Any = source
    is_named = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
    networks, title = (given, "") if is_named else _by_clustering(given)
    if not networks:
        raise NothingToDrawError("there is no network to draw")
    if not all(isinstance(net, Network) for net in networks.values()):
        raise InputError("expected a sere.Network for each name")
    names = [
        f"{as_text(str(name))}: up to {np.bincount(net.user_subnetwork).max()} users"
        for name, net in networks.items()
    ]
    figure, all_axes = panels(names, 3.0 if len(names) in (2, 4) else 2.3, 3.7)
    for axes, net in zip(all_axes, networks.values(), strict=True):
        _draw(axes, net, rings=False)
    return _finish(figure, title, has_central=False)


@styled
def rate_map(net: Network, rate: Array) -> Figure:
    """The subnetworks beside each user's rate."""
    figure, (left, right) = panels([f"Subnetworks, M = {net.M}", "Rate per user"], 2.7, 0)
    _draw(left, net)
    figure = _finish(figure, "", net.M > 1)
    figure.colorbar(_draw(right, net, rate), ax=right, label="bit/s/Hz", shrink=0.7)
    return figure
