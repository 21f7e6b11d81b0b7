"""From tables' coordinates to metres on one plane."""

import re
from collections.abc import Sequence

import numpy as np

from sere._errors import FileWarning, warn
from sere._files.grids import degrees_on_grid
from sere._files.table import DEGREES, METRES, Table
from sere._types import Positions, Vector

_AGREEMENT = 0.01
_METRES_PER_DEGREE = 111_200
_FAR_FROM_ORIGIN = 1e5


def degrees_of(table: Table) -> Positions:
    """Longitude and latitude: its own, or else those of x and y in its crs."""
    if not table.has(*DEGREES):
        return degrees_on_grid(table)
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


def distances_m(degrees: Positions, centre: Sequence[float]) -> Vector:
    return np.asarray(np.hypot(*_projected(degrees, centre).T))


def middlemost(points: Positions) -> Positions:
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
    degrees = list(map(degrees_of, tables))
    said = [
        f"{_columns(table, DEGREES)} in degrees" + (f", since {why}" if why else "")
        if table.has(*DEGREES)
        else f"{_columns(table, METRES)} in {table.crs}"
        for table in tables
    ]
    return [_projected(one, middlemost(degrees[0])) for one in degrees], said


def _columns(table: Table, columns: tuple[str, str]) -> str:
    headings = list(dict.fromkeys(table.headings[name][:60] for name in columns))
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
    true = _projected(degrees, middlemost(degrees))
    digits = next((d for d in range(8) if np.allclose(degrees, degrees.round(d), 0, 1e-9)), 8)
    ends = [*true.argmin(axis=0), *true.argmax(axis=0)]
    ours, theirs = (np.hypot(*(points[:, None] - points[ends]).T) for points in (planar, true))
    rounding_m = _METRES_PER_DEGREE * 10.0**-digits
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
    return not re.search(r"(?i)(\b|_)(m|metres|meters)\b", table.headings["x"])


def _doubt_a_maps_units(table: Table, points: Positions) -> None:
    if (nearest := np.abs(points).max(axis=1).min()) > _FAR_FROM_ORIGIN and lacks_units(table):
        warn(
            f"{table.name}: values near {nearest:.1e} are a map's, whose unit may be feet or "
            "stretched metres, and they count as metres here; give the map's crs, such as "
            "EPSG:2272, or head the columns x_m and y_m",
            FileWarning,
        )
