"""From tables' coordinates to metres on one plane, refusing positions that cannot be meant."""

from collections.abc import Callable

import numpy as np

from sere._files.tables import DEGREES, METRES, Table
from sere._types import Positions

_STRAY_GAP_M = 100_000
_FAR_USER_M = 20_000


def positions(users: Table | None, stations: Table) -> tuple[Positions | None, Positions]:
    tables = [stations] if users is None else [stations, users]
    if all(table.has(*METRES) for table in tables):
        points = [table.numbers(*METRES) for table in tables]
        _refuse_degrees_as_metres(stations, np.vstack(points))
    elif all(table.has(*DEGREES) for table in tables):
        degrees = [_degrees(table) for table in tables]
        points = list(map(_projection(_middlemost(degrees[0])), degrees))
    else:
        names = " and ".join(str(table.path) for table in tables)
        raise ValueError(f"{names} must both hold x and y, or both latitude and longitude")
    _refuse_strays(stations, points[0])
    if users is None:
        return None, points[0]
    _refuse_far_users(users, points[1], points[0])
    return points[1], points[0]


def _middlemost(points: Positions) -> Positions:
    return np.asarray(points[np.argmin(np.hypot(*(points - np.median(points, axis=0)).T))])


def _degrees(table: Table) -> Positions:
    degrees = table.numbers(*DEGREES)
    for column, values, limit in zip(DEGREES, degrees.T, (360, 90), strict=True):
        for index in np.flatnonzero(np.abs(values) > limit).tolist():
            problem = f"{values[index]:g} is no {column}; are latitude and longitude swapped?"
            raise table.error(index, column, problem)
    return degrees


def _projection(centre: Positions) -> Callable[[Positions], Positions]:
    """Azimuthal equidistant: within 50 km of the centre, distances are right to 1e-5."""
    import pyproj

    project = pyproj.Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84")
    return lambda degrees: np.column_stack(project(degrees[:, 0].tolist(), degrees[:, 1].tolist()))


def _refuse_degrees_as_metres(table: Table, points: Positions) -> None:
    if np.abs(points).max() <= 360 and 0 < np.ptp(points, axis=0).max() < 2.5:
        raise ValueError(
            f"{table.path}: x and y span under 2.5 m, so they look like degrees or kilometres; "
            "give metres, or name the columns longitude and latitude"
        )


def _refuse_strays(table: Table, stations_m: Positions) -> None:
    distance = np.hypot(*(stations_m - _middlemost(stations_m)).T)
    ranked = np.sort(distance)
    for gap in np.flatnonzero(np.diff(ranked) > np.maximum(_STRAY_GAP_M, ranked[:-1])):
        strays = np.flatnonzero(distance > ranked[gap])
        raise ValueError(
            f"{table.path}, row {table.rows[strays[0]]}: this site lies "
            f"{distance[strays[0]] / 1000:,.0f} km from the rest (stray sites: {len(strays)}); "
            "look for a lost sign, a zero that stands for 'unknown', or swapped columns"
        )


def _refuse_far_users(table: Table, users_m: Positions, stations_m: Positions) -> None:
    from scipy.spatial import KDTree

    distance = KDTree(stations_m).query(users_m)[0]
    far = np.flatnonzero(distance > max(_FAR_USER_M, np.hypot(*np.ptp(stations_m, axis=0))))
    if len(far):
        raise ValueError(
            f"{table.path}, row {table.rows[far[0]]}: this user is {distance[far[0]] / 1000:,.0f} "
            f"km from the nearest station ({len(far)} of {len(users_m)} users are far from all); "
            "are the coordinate columns swapped in one of the files, or is a sign lost?"
        )
