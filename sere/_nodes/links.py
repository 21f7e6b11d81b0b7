"""What lies between a deployment's users and stations: gains, correlation and fading."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from sere._nodes.deployment import Deployment
from sere._propagation import own_channels
from sere._propagation.correlation import Correlation, Given, LocalScattering, Scattered
from sere._propagation.fading import Fading, Rayleigh
from sere._propagation.gains import GainSource, MatrixGains, ModelGains
from sere._propagation.geometry import Geometry
from sere._propagation.raised import RaisedGains
from sere._propagation.rician import Rician, RicianFading, features_of
from sere._types import PathLoss

Correlated: TypeAlias = LocalScattering | ArrayLike | None


class Propagation(NamedTuple):
    """As `Network.from_positions` takes it."""

    pathloss: PathLoss | None = None
    shadowing_db: float | None = None
    wrap_m: float | None = None
    correlation: Correlated = None
    shadowing_distance_m: float | None = None
    rician: Rician | None = None
    shadowing_station_share: float | None = None


class Links(NamedTuple):
    gains: GainSource
    correlation: Correlation | None
    fading: Fading


def fading_features(rician: Rician | None, has_own_channels: bool) -> dict[str, Any]:
    """Those that such a network's fading will have."""
    if has_own_channels:
        return own_channels.FEATURES
    return features_of(rician) if rician else {}


def links_of(nodes: Deployment, model: Propagation, seed: int) -> Links:
    if nodes.channels is not None:
        others = model.pathloss, model.wrap_m, model.correlation, model.rician, nodes.correlation
        if model.shadowing_db or any(one is not None for one in others):
            raise ValueError(
                "your own channels replace path loss, shadowing, wrap-around, correlation and "
                "rician; leave those out"
            )
        own = own_channels.OwnChannels(nodes.channels, nodes.antennas, seed, nodes.is_one_band)
        return Links(MatrixGains(own.gains, nodes.heights), None, own)
    gains = _gains(nodes, model, seed)
    is_flat = isinstance(model.correlation, LocalScattering) and model.correlation.azimuth_only
    geometry = nodes.positions and Geometry(*nodes.positions, gains.heights, model.wrap_m, is_flat)
    correlation = _correlation(nodes, model.correlation, geometry)
    if model.rician is None:
        return Links(gains, correlation, Rayleigh())
    rician = _with_spacing(model.rician, model.correlation)
    fading = RicianFading(rician, gains, geometry, nodes.K or 0, nodes.antennas, seed)
    return Links(gains, correlation, fading)


def _with_spacing(rician: Rician, correlation: Correlated) -> Rician:
    if not isinstance(rician, Rician):
        raise ValueError(f"rician must be sere.Rician(...) or None, not {rician!r}")
    if not isinstance(correlation, LocalScattering):
        return rician
    if rician.spacing not in (None, correlation.spacing):
        raise ValueError("Rician and LocalScattering have different spacings; give it only once")
    return replace(rician, spacing=correlation.spacing)


def _gains(nodes: Deployment, model: Propagation, seed: int) -> GainSource:
    pathloss, shadowing_db, wrap_m, correlation, distance_m, rician, station_share = model
    if nodes.gains is not None:
        has_angles = rician is not None or isinstance(correlation, LocalScattering)
        wraps_in_vain = wrap_m is not None and not has_angles
        is_shadowed = shadowing_db or distance_m or station_share is not None
        if pathloss is not None or is_shadowed or wraps_in_vain:
            raise ValueError("a gain matrix replaces path loss, shadowing and wrap-around")
        return MatrixGains(nodes.gains, nodes.heights)
    if nodes.positions is None:
        raise ValueError("give a table of users, or a gain matrix")
    given = *nodes.positions, pathloss, shadowing_db, wrap_m, seed, distance_m, station_share
    return RaisedGains(nodes.heights, *given) if nodes.heights.are_given else ModelGains(*given)


def _correlation(
    nodes: Deployment, given: Correlated, geometry: Geometry | None
) -> Correlation | None:
    if not isinstance(given, LocalScattering):
        given = nodes.correlation if given is None else given
        return None if given is None else Given(given, nodes.K or 0, nodes.antennas)
    if geometry is None:
        raise ValueError(
            "correlation=LocalScattering needs the positions of users and stations; with gains "
            "alone, give the matrices themselves"
        )
    return Scattered(given, geometry, nodes.antennas)
