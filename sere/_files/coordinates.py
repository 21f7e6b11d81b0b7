"""From tables' coordinates to metres on one plane, and positions that cannot be meant."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from sere._errors import FileWarning, warn
from sere._files.keywords import Files
from sere._files.numbers import parse_number
from sere._files.tables import DEGREES, METRES, Table
from sere._types import Positions, Vector

_AGREEMENT = 0.01
_METRES_PER_DEGREE = 110_000  # less than any, so that a box holds its circle
_FAR_FROM_ORIGIN = 1e5
_MARGINS_DEGREES = 0.5, 6.0  # a zone is often used for its whole country
_STRAY_GAP_M, _STRAY_REACH_M, _FAR_USER_M = 100_000, 50_000, 20_000
_STRAY_STEP, _STRAY_TIMES = 5, 50


@lru_cache(8)
def transformer(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"the crs {crs[:60]!r} is not known; give a code such as EPSG:3857"
        ) from None


def with_crs(table: Table, crs: str | None) -> Table:
    """With a crs, columns that are named as degrees may hold a map's own units."""
    if crs and table.has(*DEGREES) and not table.has(*METRES):
        cells = (cell.replace(",", ".") for name in DEGREES for cell in table.cells(name)[:20])
        if any(abs(parse_number(cell, ".") or 0) > 360 for cell in cells):
            columns = dict(table.columns)
            columns["x"], columns["y"] = map(columns.pop, DEGREES)
            origin = table.points_from or " and ".join(map(table.heading, DEGREES))
            table = replace(table, columns=columns, points_from=origin)
    return replace(table, crs=(table.crs or crs) if table.has(*METRES) else None)


def _fit(area: Any, degrees: Positions) -> int:
    """2 if most of the points lie inside a grid's area, 1 if near it, and 0 elsewhere."""
    width, fit = (area.east - area.west) % 360 or 360, 0
    for margin in _MARGINS_DEGREES:
        with np.errstate(invalid="ignore"):
            across = (degrees[:, 0] - area.west + margin) % 360 <= width + 2 * margin
        down = (area.south - margin <= degrees[:, 1]) & (degrees[:, 1] <= area.north + margin)
        fit += bool((across & down).mean() > 0.5)
    return fit


def _degrees_on_grid(table: Table) -> Positions:
    """Longitude and latitude from x and y, in the order in which they fall on the grid's area."""
    import pyproj

    assert table.crs is not None
    (x, y), system = table.numbers(*METRES).T.tolist(), pyproj.CRS(table.crs)
    # Some national grids name the northing first, which their users then call X.
    x_is_north = system.is_projected and system.axis_info[0].direction == "north"
    is_east_first = table.points_from or "east" in table.heading("x").lower()
    area = system.area_of_use
    degrees = np.column_stack(transformer(table.crs).transform(x, y))
    if area is not None and x:
        swapped = np.column_stack(transformer(table.crs).transform(y, x))
        fit, fit_swapped = _fit(area, degrees), _fit(area, swapped)
        names = f"{table.heading('y')},{table.heading('x')}"
        if x_is_north and not is_east_first and fit_swapped >= max(fit, 1):
            if fit == fit_swapped:
                raise ValueError(
                    f"{table.name}: {table.crs} calls the northing X, and these points lie on its "
                    "map either way; set position_columns to the easting and the northing, "
                    f"as in {names}"
                )
            return swapped
        outside = f"{table.name}: the points lie outside the area of {table.crs}"
        if fit_swapped and not fit:
            raise ValueError(
                f"{outside}, and inside it with x and y swapped; if so, set position_columns "
                f"to {names}"
            )
        if not fit and np.isfinite(degrees).all():
            warn(f"{outside}, so distances may be wrong", FileWarning)
    for index in np.flatnonzero(~(np.abs(degrees) <= (360, 90)).all(axis=1)).tolist():
        raise table.error(
            index, "x", f"this point is not on the map of {table.crs}; are x and y swapped?"
        )
    return degrees


def _degrees_of(table: Table) -> Positions:
    """Longitude and latitude: its own, or else those of x and y in its crs."""
    if not table.has(*DEGREES):
        return _degrees_on_grid(table)
    degrees = table.numbers(*DEGREES)
    for column, values, limit in zip(DEGREES, degrees.T, (360, 90), strict=True):
        for index in np.flatnonzero(np.abs(values) > limit).tolist():
            hint = (
                "give the crs of a map's own units"
                if abs(values[index]) > 360
                else "are latitude and longitude swapped?"
            )
            raise table.error(index, column, f"{values[index]:g} is no {column}; {hint}")
    return degrees


def _projected(degrees: Positions, centre: Sequence[float] | Vector) -> Positions:
    """Azimuthal equidistant: within 50 km of the centre, distances are right to 1e-5."""
    import pyproj

    project = pyproj.Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84")
    return np.column_stack(project(degrees[:, 0].tolist(), degrees[:, 1].tolist()))


def quick_test_of_distance(table: Table, files: Files) -> Callable[[list[str]], bool] | None:
    """Whether a row of plain degrees lies far from the circle of `near`."""
    if not files.near or files.crs or not table.has(*DEGREES) or table.has("latitude minutes"):
        return None
    latitude, longitude, radius = files.near
    across, down = (table.columns[name] for name in DEGREES)
    height = radius / _METRES_PER_DEGREE
    width = height / max(math.cos(math.radians(min(abs(latitude) + height, 90))), 1e-9)
    width = width if width < 45 else math.inf

    def is_far(cells: list[str]) -> bool:
        try:
            east = (float(cells[across]) - longitude + 180) % 360 - 180
            is_outside = abs(float(cells[down]) - latitude) > height or abs(east) > width
        except ValueError:  # left to the careful reading
            return False
        return is_outside and not cells[0].startswith("#")

    return is_far


def nearby(table: Table, near: Sequence[float], skipped: Counter[str]) -> Table:
    if not (table.has(*DEGREES) or table.crs):
        raise ValueError(f"{table.name}: near needs latitude and longitude, or x and y with a crs")
    east, north = map(table.cells, DEGREES if table.has(*DEGREES) else METRES)
    is_placed = np.array(list(map(all, zip(east, north, strict=True))))
    table = table.only(is_placed)
    is_inside = np.hypot(*_projected(_degrees_of(table), near[1::-1]).T) <= near[2]
    skipped.update(
        {"without a position": int((~is_placed).sum()), "not near": int((~is_inside).sum())}
    )
    return table.only(is_inside)


def _middlemost(points: Positions) -> Positions:
    return np.asarray(points[np.argmin(np.hypot(*(points - np.median(points, axis=0)).T))])


def positions(tables: list[Table]) -> tuple[list[Positions], list[str]]:
    """For the stations' table and any of users: their points, and which columns gave them."""
    in_degrees = [table.has(*DEGREES) or table.crs is not None for table in tables]
    why = ""
    if all(table.has(*METRES) and table.crs is None for table in tables):
        both = [table for table in tables if table.has(*DEGREES)]
        scale = _disagreement(both) if both else None
        if scale is None:
            points = [table.numbers(*METRES) for table in tables]
            _refuse_degrees_as_metres(tables[0], np.vstack(points))
            if not both:
                _doubt_a_maps_units(tables[0], points[0])
            return points, [f"{_columns(table, METRES)} in metres" for table in tables]
        why = (
            "x and y are not metres on the ground: their distances are "
            f"{scale:.3g} times those of the degrees"
        )
        if not all(in_degrees):
            raise ValueError(
                f"{both[0].name}: {why}; give their crs, or latitude and longitude in both tables"
            )
    elif not all(in_degrees):
        names = " and ".join(table.name for table in tables)
        raise ValueError(
            f"{names} must both hold x and y, or both latitude and "
            "longitude; or give the crs of x and y"
        )
    degrees = list(map(_degrees_of, tables))
    said = [
        f"{_columns(table, DEGREES)} in degrees" + (f", since {why}" if why else "")
        if table.has(*DEGREES)
        else f"{_columns(table, METRES)} in {table.crs}"
        for table in tables
    ]
    return [_projected(one, _middlemost(degrees[0])) for one in degrees], said


def _columns(table: Table, columns: tuple[str, str]) -> str:
    headings = list(dict.fromkeys(table.heading(name) for name in columns))
    return (
        f"positions from {headings[0]}"
        if len(headings) == 1
        else f"columns {' and '.join(headings)}"
    )


def _disagreement(tables: list[Table]) -> float | None:
    """How much longer distances are by x and y than by degrees.

    None if they agree, or none can tell.
    """
    try:
        degrees = np.vstack([table.numbers(*DEGREES) for table in tables])
    except ValueError:
        return None
    if (np.abs(degrees) > (360, 90)).any() or not np.ptp(degrees, axis=0).any():
        return None
    try:
        planar = np.vstack([table.numbers(*METRES) for table in tables])
    except ValueError:
        return np.nan
    true = _projected(degrees, _middlemost(degrees))
    digits = next((d for d in range(8) if np.allclose(degrees, degrees.round(d), 0, 1e-9)), 8)
    ends = [*true.argmin(axis=0), *true.argmax(axis=0)]
    ours, theirs = (np.hypot(*(points[:, None] - points[ends]).T) for points in (planar, true))
    rounding_m = 1.01 * _METRES_PER_DEGREE * 10.0**-digits
    if (
        np.sqrt(np.mean((ours - theirs) ** 2))
        <= _AGREEMENT * np.sqrt(np.mean(theirs**2)) + rounding_m
    ):
        return None
    return float(ours.sum() / theirs.sum())


def _refuse_degrees_as_metres(table: Table, points: Positions) -> None:
    span, corner = np.ptp(points, axis=0).max(), np.abs(points).min(axis=0)
    far_corner = span < 25 and corner.min() > span and np.abs(points).min(axis=1).max() <= 90
    unheaded = any("no header" in note for note in table.notes)
    if np.abs(points).max() <= 360 and span > 0 and (span < 2.5 or (unheaded and far_corner)):
        raise ValueError(
            f"{table.name}: x and y span only {span:.2g} m, "
            "so they look like degrees or kilometres; "
            "give metres, name the columns longitude and latitude, or set crs to EPSG:4326"
        )


def lacks_units(table: Table) -> bool:
    """Whether its x and y count as metres only because nothing says otherwise."""
    if table.has(*DEGREES) or table.crs is not None:
        return False
    return not re.search(r"(?i)(\b|_)(m|metres|meters)\b", table.heading("x"))


def _doubt_a_maps_units(table: Table, points: Positions) -> None:
    if (nearest := np.abs(points).max(axis=1).min()) > _FAR_FROM_ORIGIN and lacks_units(table):
        warn(
            f"{table.name}: values near {nearest:.1e} are a map's, whose unit may be feet or "
            "stretched metres, and they count as metres here; give the map's crs, such as "
            "EPSG:2272, or head the columns x_m and y_m",
            FileWarning,
        )


def check_stations(table: Table, stations_m: Positions, users_are_dropped: bool) -> list[str]:
    """Refuse a wide gap between stations, and outliers if users would be dropped among them."""
    distance = np.hypot(*(stations_m - _middlemost(stations_m)).T)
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
    numbers = [number for number, _ in table.rows]
    rows = ", ".join(str(numbers[index]) for index in strays[:10]) + ", ..." * (len(strays) > 10)
    message = (
        f"{table.where(strays[0])}: this site lies {distance[strays[0]] / 1000:,.0f} km from the "
        f"rest ({len(strays):,} stray sites, in {table.unit}s {rows}); choose one area with "
        "near=(lat, lon, radius_m) or where={column: value}, or look for a lost sign, a zero that "
        "stands for 'unknown', or swapped columns"
    )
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
