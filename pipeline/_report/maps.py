"""Maps of networks."""

import json
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from pipeline._axes import REALIZATION, Level
from pipeline._report.curves import NothingToDrawError
from pipeline._report.names import naming
from pipeline._report.style import MOST_PANELS, finish, panels, spread, styled
from pipeline._runs.load import label_of, remake, stored_study
from pipeline._store.format.folder import Folder
from pipeline._store.reading.reader import Results
from pipeline._types import Array
from sere import Network

_MOST_VECTOR_POINTS = 5000
_NO_POSITIONS = "a network given by gains alone has no map"


def _first_networks(ds: xr.Dataset) -> tuple[list[Network], str]:
    if "config" not in getattr(ds, "attrs", {}):
        raise NothingToDrawError("expected a Network, or a Dataset from pipeline.open_results")
    deployment = None
    if json.loads(ds.attrs["inputs"]):
        if "source" not in ds.encoding:
            raise NothingToDrawError("draw a map of sites from pipeline.load_network(...)")
        deployment = Results(Folder(ds.encoding["source"])).deployment
    study = stored_study(ds.attrs, deployment)
    point = {REALIZATION: np.ravel(ds[REALIZATION])[0].item()}
    for dim in (axis.dim for axis in study.axes if axis.level <= Level.NETWORK):
        values = np.ravel(ds[dim]).tolist() if dim in ds.coords else study.labels[dim]
        point[dim] = label_of(study.labels, dim, "kmeans" if "kmeans" in values else values[0])
    study = study.variant_at(point)
    values, K = study.values(point), point["K"]
    nodes = (
        K + study.antennas_and_stations(values)[1]
    )  # an extended store has cells never asked for
    Ms = spread([M for M in np.ravel(ds["M"]).tolist() if nodes >= M and nodes > K], MOST_PANELS)
    try:
        networks = [remake(study, ds.attrs, point | {"M": M}, needs_gains=False) for M in Ms]
    except ValueError as error:
        raise NothingToDrawError(str(error)) from None
    named = (
        naming(dim, point[dim])
        for dim in point
        if dim not in ("M", REALIZATION) and (dim, point[dim]) != ("beta", 0)
    )
    return networks, ", ".join([*named, f"realization {point[REALIZATION]}"])


def _draw(axes: Axes, net: Network, rate: Array | None = None) -> Any:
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
    if rate is None:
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


def _finish(figure: Figure, title: str) -> Figure:
    marker: dict[str, Any] = {"linestyle": "none", "color": "0.3"}
    handles = [
        Line2D([], [], marker="D", label="user", **marker),
        Line2D([], [], marker="o", markerfacecolor="none", label="station", **marker),
        Line2D(
            [],
            [],
            marker="o",
            markerfacecolor="none",
            markersize=9,
            label="central subnetwork",
            **marker,
        ),
    ]
    return finish(figure, "x (m)", "y (m)", handles, title)


@styled
def network_map(source: xr.Dataset | Network) -> Figure:
    """Colour by subnetwork, diamonds for users, circles for stations, the central one ringed.

    For a Dataset it shows each M at the first realization, and the first value of other axes.
    """
    networks, title = ([source], "") if isinstance(source, Network) else _first_networks(source)
    if not networks:
        raise NothingToDrawError("the smallest cell has no network")
    figure, all_axes = panels([f"M = {net.M}" for net in networks], 2.3, 3.7)
    for axes, net in zip(all_axes, networks, strict=True):
        _draw(axes, net)
    return _finish(figure, title)


@styled
def rate_map(net: Network, rate: Array) -> Figure:
    """The subnetworks beside each user's rate."""
    figure, (left, right) = panels([f"Subnetworks, M = {net.M}", "Rate per user"], 2.7, 0)
    _draw(left, net)
    figure = _finish(figure, "")
    figure.colorbar(_draw(right, net, rate), ax=right, label="bit/s/Hz", shrink=0.7)
    return figure
