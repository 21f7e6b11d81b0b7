"""Random positions. These draws are part of the random streams that a store records."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._nodes.deployment import Deployment, checked_antennas
from sere._types import Indices, Positions

LAYOUTS = ("random", "grid")


def place(
    sites: Deployment | None,
    K: int,
    seed: int,
    antennas: int | None,
    beta: float,
    side_m: float,
    layout: str = "random",
) -> Deployment:
    """Random nodes in a square; or the sites, with these antennas and K users."""
    if sites is None:
        return drop_in_square(beta, K, seed, antennas or 1, side_m, layout)
    if antennas is not None:
        sites = replace(sites, antennas=np.full(len(sites.antennas), antennas))
    if sites.K is None and sites.stations_m is not None:
        sites = replace(sites, users_m=drop_users(sites.stations_m, K, seed))
    return sites if sites.K == K else sites.of_users(_drawn_users(sites, K, seed))


def _drawn_users(sites: Deployment, K: int, seed: int) -> Indices:
    """In the file's order. A ray tracer's place without any path mostly lies inside a wall."""
    places = np.arange(sites.K or 0) if sites.gains is None else np.flatnonzero(sites.gains.any(1))
    if len(places) < K:
        reached = f", of whom {len(places):,} have a path" * (len(places) != sites.K)
        raise ValueError(f"K={K:,}, but the files have {sites.K:,} users{reached}")
    return np.sort(np.random.Generator(np.random.PCG64(seed)).permutation(places)[:K])


def drop_in_square(
    beta: float, K: int, seed: int, antennas: ArrayLike, side_m: float, layout: str = "random"
) -> Deployment:
    """K users and round(beta K) antennas. More stations leave the earlier nodes where they are."""
    K = _checks.whole("K", K, 1, _checks.MAX_USERS)
    beta = _checks.number("beta", beta, 0, _checks.MAX_ANTENNAS)
    N = _checks.whole("the antenna count beta * K", round(beta * K), 1, _checks.MAX_ANTENNAS)
    side_m = _checks.number("side_m", side_m, 1e-3, _checks.MAX_COORDINATE_M)
    counts = antennas_per_station(N, antennas)
    generator = np.random.Generator(np.random.PCG64(_checks.seed(seed)))
    users_m = generator.random((K, 2)) * side_m
    on_grid = _checks.choice("layout", layout, LAYOUTS) == "grid"
    stations = _grid(len(counts)) if on_grid else generator.random((len(counts), 2))
    return Deployment(counts, stations * side_m, users_m, side_m=side_m)


def _grid(count: int) -> Positions:
    """Cell centres in the unit square. Unless `count` is a square, rows may differ by a station."""
    rows = round(count**0.5)
    starts = np.arange(rows + 1) * count // rows
    row = np.repeat(np.arange(rows), np.diff(starts))
    along = (np.arange(count) - starts[row] + 0.5) / np.diff(starts)[row]
    return np.column_stack([along, (row + 0.5) / rows])


def antennas_per_station(total: int, antennas: ArrayLike) -> Indices:
    """Share out `total` antennas; the last station takes the remainder."""
    if np.ndim(antennas):
        counts = checked_antennas(antennas, np.size(antennas))
        if counts.sum() != total:
            raise ValueError(f"antennas add up to {counts.sum()}, but beta * K is {total}")
        return counts
    each = int(checked_antennas(antennas, 1)[0])
    counts = np.full(-(-total // each), each)
    counts[-1] = total - each * (len(counts) - 1)
    return counts


def drop_users(stations_m: Positions, K: int, seed: int) -> Positions:
    """K points uniform over the stations' convex hull, which is cut into a fan of triangles."""
    from scipy.spatial import ConvexHull, QhullError

    draws = np.random.Generator(np.random.PCG64(seed)).random((K, 3))
    if not np.ptp(stations_m, axis=0).any():
        raise ValueError("one site spans no area to drop users over; give a table of users")
    try:
        corners = stations_m[ConvexHull(stations_m).vertices]
    except QhullError:  # they stand on one line, as along a street
        start, *_, end = stations_m[np.argsort(stations_m[:, np.ptp(stations_m, axis=0).argmax()])]
        return np.asarray(start + draws[:, :1] * (end - start))
    corners = np.roll(corners, -np.lexsort(corners.T)[0], axis=0)  # Qhull may start anywhere
    first, second = corners[1:-1] - corners[0], corners[2:] - corners[0]
    areas = np.cumsum(np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]))
    triangle, along = np.searchsorted(areas, draws[:, 0] * areas[-1]), draws[:, 1:]
    along = np.where(along.sum(axis=1, keepdims=True) > 1, 1 - along, along)
    return np.asarray(corners[0] + along[:, :1] * first[triangle] + along[:, 1:] * second[triangle])
