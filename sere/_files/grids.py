"""A map's own coordinates to degrees. Some national grids call the northing X."""

from functools import lru_cache
from typing import Any

import numpy as np

from sere._errors import FileWarning, warn
from sere._files.table import METRES, Table
from sere._types import Positions

_MARGINS_DEGREES = 0.5, 6.0  # a zone is often used for its whole country


@lru_cache(8)
def transformer(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"the crs {crs[:60]!r} is not known; give a code such as EPSG:3857"
        ) from None


@lru_cache(8)
def _description(crs: str) -> tuple[Any, bool]:
    """Its area of use, and whether it names the northing first, which its users then call X."""
    import pyproj

    system = pyproj.CRS(crs)
    return system.area_of_use, system.is_projected and system.axis_info[0].direction == "north"


def _lies_in(area: Any, degrees: Positions, margin: float) -> bool:
    """Most of the points; a few strays are found later, with their rows."""
    width = (area.east - area.west) % 360 or 360
    with np.errstate(invalid="ignore"):
        across = (degrees[:, 0] - area.west + margin) % 360 <= width + 2 * margin
    down = (area.south - margin <= degrees[:, 1]) & (degrees[:, 1] <= area.north + margin)
    return bool((across & down).mean() > 0.5)


def _fit(area: Any, degrees: Positions) -> int:
    """2 inside the area, 1 near it, and 0 elsewhere."""
    return sum(_lies_in(area, degrees, margin) for margin in _MARGINS_DEGREES)


def degrees_on_grid(table: Table) -> Positions:
    """Longitude and latitude from x and y, in the order in which they fall on the grid's area."""
    assert table.crs is not None
    (x, y), (area, x_is_north) = table.numbers(*METRES).T.tolist(), _description(table.crs)
    degrees = np.column_stack(transformer(table.crs).transform(x, y))
    if area is not None and x:
        swapped = np.column_stack(transformer(table.crs).transform(y, x))
        fit, fit_swapped = _fit(area, degrees), _fit(area, swapped)
        names = f"{table.headings['y'][:40]},{table.headings['x'][:40]}"
        if x_is_north and not table.is_east_first and fit_swapped >= max(fit, 1):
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
