"""Positions that cannot be meant."""

import numpy as np

from sere._errors import FileWarning, warn
from sere._files.coordinates import middlemost
from sere._files.table import Table
from sere._types import Indices, Positions

_STRAY_GAP_M, _STRAY_REACH_M, _FAR_USER_M = 100_000, 50_000, 20_000
_STRAY_STEP, _STRAY_TIMES = 5, 50
_ADVICE = (
    "choose one area with near=(lat, lon, radius_m) or where={column: value}, or look for a lost "
    "sign, a zero that stands for 'unknown', or swapped columns"
)


def _named(table: Table, strays: Indices, nearest_m: float) -> str:
    rows = ", ".join(str(table.rows[index]) for index in strays[:10])
    if len(strays) > 10:
        rows += ", ..."
    return (
        f"{table.where(strays[0])}: this site lies {nearest_m / 1000:,.0f} km from the rest "
        f"({len(strays):,} stray sites, in {table.unit}s {rows}); {_ADVICE}"
    )


def check_stations(table: Table, stations_m: Positions, users_are_dropped: bool) -> list[str]:
    """Refuse a wide gap between stations, and outliers if users would be dropped among them."""
    distance = np.hypot(*(stations_m - middlemost(stations_m)).T)
    ranked = np.sort(distance)
    gaps = np.flatnonzero(np.diff(ranked) > np.maximum(_STRAY_GAP_M, ranked[:-1]))
    core = np.median(np.unique(ranked)) if ranked[-1] else 0.0
    reach = max(_STRAY_REACH_M, _STRAY_TIMES * core)
    if ranked[-1] > reach and core:
        steps = np.flatnonzero((ranked[1:] > _STRAY_STEP * ranked[:-1]) & (ranked[:-1] >= core))
        edge = min([*ranked[steps[:1]], *ranked[gaps[:1]], reach])
    elif len(gaps):
        edge = ranked[gaps[0]]
    else:
        return []
    strays = np.flatnonzero(distance > edge)
    message = _named(table, strays, distance[strays[0]])
    if len(gaps) or users_are_dropped:
        raise ValueError(message)
    warn(message, FileWarning)
    return [f"{len(strays):,} stray sites"]


def check_users(table: Table, users_m: Positions, stations_m: Positions) -> None:
    from scipy.spatial import KDTree

    distance = KDTree(stations_m).query(users_m)[0]
    far = np.flatnonzero(distance > max(_FAR_USER_M, np.hypot(*np.ptp(stations_m, axis=0))))
    if len(far):
        raise ValueError(
            f"{table.where(far[0])}: this user is {distance[far[0]] / 1000:,.0f} km from the "
            f"nearest station ({len(far)} of {len(users_m)} users are far from all); are the "
            "coordinate columns swapped in one of the files, "
            "or is a sign lost? near= keeps one area"
        )
