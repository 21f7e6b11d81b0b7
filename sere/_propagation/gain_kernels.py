"""Gains of the built-in models, compiled.

Single precision is good to a few parts in a million. Its rows are padded with their last station.
"""

from typing import NamedTuple

import numpy as np

from sere._numerics import series
from sere._numerics.jit import aligned_empty, exact_kernel, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, load, padded, store, total
from sere._numerics.random import subkey
from sere._propagation import law_kernels
from sere._propagation.law_kernels import Terms, workspace
from sere._propagation.laws import ALL_SIGHT
from sere._types import Array, Block, Indices, Positions, Vector

NO_WRAP_M = 1e15

_SINGLE = np.dtype(np.float32)
_STATIONS_AT_A_TIME = 512  # their coordinates and a row of each stage fit the first cache


class Recipe(NamedTuple):
    """All that a kernel needs to make a network's gains, over its reference gain."""

    users_m: Positions
    stations_m: Positions
    wrap_m: float
    step_m: float
    """Coordinates may be rounded to this, unless it is 0. A torus is 2³² steps round."""
    d0_m: float
    d1_m: float
    law: Terms | None
    """None for the paper's model, with those two distances and no shadowing."""


@inlined_kernel
def _squared_distance(dx: Lanes, dy: Lanes, wrap: float) -> Lanes:
    across, down = min(abs(dx), wrap - abs(dx)), min(abs(dy), wrap - abs(dy))
    return across * across + down * down


@exact_kernel
def squared_distances(users_m: Positions, xs: Vector, ys: Vector, wrap_m: float) -> Block:
    out = np.empty((len(users_m), len(xs)))
    for i in range(len(users_m)):
        x, y, row = users_m[i, 0], users_m[i, 1], out[i]
        for j in range(len(xs)):
            row[j] = _squared_distance(x - xs[j], y - ys[j], wrap_m)
    return out


@kernel
def three_slope_in_place(squared: Vector, d0_m: float, d1_m: float) -> None:
    """θ d1^3.5 in double precision, by one division and two roots: `pow` does not vectorise."""
    for j in range(len(squared)):
        inverse = d1_m**2 / (squared[j] if squared[j] > d0_m**2 else d0_m**2)
        far = np.sqrt(inverse if inverse < 1 else 1.0)
        squared[j] = inverse * far * np.sqrt(far)


@exact_kernel
def _exact_row(x: float, y: float, xs: Vector, ys: Vector, wrap_m: float, squared: Array) -> None:
    for j in range(0, len(xs), WIDTH):
        exact = _squared_distance(x - load(xs, j), y - load(ys, j), wrap_m)
        store(squared, j, cast(exact, np.float32))


@kernel
def _fill(
    recipe: Recipe,
    law: Terms | None,
    users: Indices,
    stations: Indices,
    shares: Array,
    out: Array,
    sums: Vector,
) -> None:
    """Each user's row into `out`; or, given padded `shares`, add its product with them to `sums`.

    Where the nodes allow, coordinates are 32-bit integers. Those subtract without rounding, however
    far the map's origin, and wrap around a torus by themselves. `law` is the recipe's, apart, so
    that the paper's model is compiled without the rest.
    """
    users_m, stations_m, wrap_m, step_m, d0_m, d1_m, _ = recipe
    L, per_step = padded(len(stations)), 1 / step_m if step_m else 0.0
    xs, ys, row = np.empty(L), np.empty(L), aligned_empty(L, _SINGLE)
    x_steps, y_steps = aligned_empty(L, np.dtype(np.int32)), aligned_empty(L, np.dtype(np.int32))
    for j in range(L):
        station = np.uint64(stations[np.uint64(min(j, len(stations) - 1))])
        xs[j], ys[j] = stations_m[station, 0], stations_m[station, 1]
    x0, y0, outlying = xs[0], ys[0], int(not step_m)
    reach_m = 2**30 * step_m if wrap_m == NO_WRAP_M else np.inf
    for j in range(L):
        x, y = xs[j] - x0, ys[j] - y0
        x_steps[j], y_steps[j] = int(np.rint(x * per_step)), int(np.rint(y * per_step))
        outlying += (abs(x) >= reach_m) | (abs(y) >= reach_m)
    if law is not None:
        (sight, c, keys), (counters, hidden, own, more, spare) = law, workspace(law, stations)
        is_one_line = c[0] == c[2] == c[4] and c[1] == c[3] == c[5] and not c[7]
    for i in range(len(users)):
        x, y, first = users_m[users[i], 0], users_m[users[i], 1], 0 if len(shares) else i * L
        if outlying or abs(x - x0) >= reach_m or abs(y - y0) >= reach_m:
            _exact_row(x, y, xs, ys, wrap_m, row)
            unit_m = 1.0
        else:
            x_step, y_step = int(np.rint((x - x0) * per_step)), int(np.rint((y - y0) * per_step))
            for j in range(0, L, WIDTH):
                dx = cast(load(x_steps, j) - x_step, np.float32)
                dy = cast(load(y_steps, j) - y_step, np.float32)
                store(row, j, dx * dx + dy * dy)
            unit_m = step_m
        # A kernel of its own for these branches would count references to its arrays in each row.
        if law is not None:
            if sight > ALL_SIGHT:
                law_kernels.hidden_row(subkey(keys[2], users[i]), counters, row, sight, c, hidden)
            if c[7]:
                law_kernels.shadow_row(subkey(keys[1], users[i]), counters, spare, own)
            if c[8]:
                law_kernels.shadow_row(subkey(keys[0], users[i]), counters, spare, more)
            if is_one_line:
                law_kernels.line_row(c, row, unit_m**2, more)
            else:
                law_kernels.level_row(c, row, unit_m**2, hidden, own, more)
            for j in range(0, L, WIDTH):
                store(out, first + j, series.exp2(load(row, j)))
        else:
            scale, nearest = np.sqrt(d1_m / unit_m), (d0_m / unit_m) ** 2
            for j in range(0, L, WIDTH):
                root = series.inverse_fourth_root(max(load(row, j), nearest), scale)
                inverse = root * root
                store(out, first + j, inverse * inverse * min(inverse * root, 1))
        if len(shares):
            product = cast(0, np.float32)
            for j in range(0, L, WIDTH):
                product += load(out, j) * load(shares, j)
            sums[i] += total(product)


@kernel
def block(recipe: Recipe, users: Indices, stations: Indices) -> Block:
    K, L = len(users), padded(len(stations))
    out = aligned_empty(K * L, _SINGLE)
    _fill(recipe, recipe.law, users, stations, out[:0], out, np.empty(0))
    return out.reshape(K, L)


@kernel
def add_received(
    recipe: Recipe, users: Indices, stations: Indices, shares: Vector, sums: Vector
) -> None:
    """Adds each user's Σ θ share, without forming the block. `shares` has all stations'."""
    some = aligned_empty(_STATIONS_AT_A_TIME, _SINGLE)
    row = aligned_empty(_STATIONS_AT_A_TIME, _SINGLE)
    for first in range(0, len(stations), _STATIONS_AT_A_TIME):
        chosen = stations[first : first + _STATIONS_AT_A_TIME]
        for j in range(len(some)):
            some[j] = shares[np.uint64(chosen[j])] if j < len(chosen) else 0
        _fill(recipe, recipe.law, users, chosen, some, row, sums)
