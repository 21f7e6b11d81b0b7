"""Gains of the built-in models, compiled.

Single precision is good to a few parts in a million. Its rows are padded with their last station.
"""

from typing import NamedTuple

import numpy as np

from sere._numerics import series
from sere._numerics.jit import aligned_empty, exact_kernel, inlined_kernel, kernel
from sere._numerics.lanes import WIDTH, Lanes, cast, load, padded, sqrt, store, total, where
from sere._numerics.random import angle, counters_of, draw_words, mixed, radius, subkey
from sere._propagation.laws import ALL_SIGHT, NO_SIGHT, URBAN_SIGHT
from sere._types import Array, Block, Indices, Positions, Vector

NO_WRAP_M = 1e15
THREE_SLOPE = -1

_SINGLE = np.dtype(np.float32)
_STATIONS_AT_A_TIME = 512  # their coordinates and a row of each stage fit the first cache


class Recipe(NamedTuple):
    """All that a kernel needs to make a network's gains, over its reference gain."""

    users_m: Positions
    stations_m: Positions
    wrap_m: float
    step_m: float
    """Coordinates may be rounded to this, unless it is 0. A torus is 2³² steps round."""
    kind: int
    """`THREE_SLOPE`, or a `Law`'s kind of sight."""
    constants: Vector
    """d0 and d1, or `Law.constants`."""
    keys: Array
    """Of the network's shadowing, the law's own, and its line of sight."""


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


@exact_kernel
def _hidden_row(
    key: np.uint64, counters: Array, squared: Array, kind: int, c: Vector, hidden: Array
) -> None:
    """1 without line of sight. Both precisions ask here, so no link's state depends on the call."""
    sure, decay, change, share, far_decay = c[12], c[13], c[14], c[15], c[16]
    for j in range(0, len(counters), WIDTH):
        d = max(sqrt(load(squared, j)), sure)
        if kind == URBAN_SIGHT:
            chance = sure / d + (1 - sure / d) * series.exp((0 - d) / decay)
        else:
            beyond = share * series.exp((change - d) / far_decay)
            chance = where(change < d, beyond, series.exp((sure - d) / decay))
        uniform = cast(cast(mixed(load(counters, j) + key) >> 40, np.int32), np.float32) * 2.0**-24
        store(hidden, j, where(uniform < chance, cast(0, np.float32), 1))


@exact_kernel
def hidden_links(recipe: Recipe, users: Indices, stations: Indices, squared: Block) -> Array:
    counters = counters_of(stations)
    out, row = np.empty((len(users), len(counters)), _SINGLE), np.zeros(len(counters), _SINGLE)
    for i in range(len(users)):
        for j in range(len(stations)):
            row[j] = squared[i, j]
        key = subkey(recipe.keys[2], users[i])
        _hidden_row(key, counters, row, recipe.kind, recipe.constants, out[i])
    return out[:, : len(stations)]


@kernel
def _shadow_row(key: np.uint64, counters: Array, spare: Array, out: Array) -> None:
    """The real parts of `draw_row`, to rounding."""
    draw_words(key, counters, out, spare)
    for j in range(0, len(counters), WIDTH):
        store(out, j, radius(load(out, j)))
    for j in range(0, len(counters), WIDTH):
        store(out, j, load(out, j) * series.quick_cos(angle(load(spare, j))))


@kernel
def _law_row(
    recipe: Recipe,
    user: int,
    counters: Array,
    unit_m2: float,
    squared: Array,
    stages: tuple[Array, ...],
) -> None:
    """Turns squared distances into log2 θ. For a law with edges, their unit is the metre."""
    c, keys, L = recipe.constants, recipe.keys, len(counters)
    hidden, own, more, spare = stages
    if recipe.kind > ALL_SIGHT:
        _hidden_row(subkey(keys[2], user), counters, squared, recipe.kind, c, hidden)
    if c[7]:
        _shadow_row(subkey(keys[1], user), counters, spare, own)
    if c[8]:
        _shadow_row(subkey(keys[0], user), counters, spare, more)
    a0, b0, a1, b1, a2, b2, height, nearest = c[0], c[1], c[2], c[3], c[4], c[5], c[9], c[10]
    in_sight_spread, hidden_spread, more_spread = c[6] * 2**0.5, c[7] * 2**0.5, c[8] * 2**0.5
    unshadowed, is_straight = c[11], a0 == a1 == a2 and b0 == b1 == b2 and not c[7]
    for j in range(0, L, WIDTH):
        x = series.log2(max(load(squared, j) * unit_m2 + height, nearest))
        level = a0 + b0 * x
        if not is_straight:
            is_hidden, level = load(hidden, j) > 0, min(level, a1 + b1 * x)
            level = where(is_hidden, min(level, a2 + b2 * x), level)
            spread = where(is_hidden, cast(hidden_spread, np.float32), in_sight_spread)
            level = where(load(squared, j) < unshadowed, level, level + spread * load(own, j))
        store(squared, j, level + more_spread * load(more, j))


@kernel
def fill(
    recipe: Recipe, users: Indices, stations: Indices, shares: Array, out: Array, sums: Vector
) -> None:
    """Each user's row into `out`; or, given padded `shares`, add its product with them to `sums`.

    Where the nodes allow, coordinates are 32-bit integers. Those subtract without rounding, however
    far the map's origin, and wrap around a torus by themselves.
    """
    L, kind, c, step_m = padded(len(stations)), recipe.kind, recipe.constants, recipe.step_m
    users_m, stations_m, per_step = recipe.users_m, recipe.stations_m, 1 / step_m if step_m else 0.0
    xs, ys = np.empty(L), np.empty(L)
    x_steps, y_steps = aligned_empty(L, np.dtype(np.int32)), aligned_empty(L, np.dtype(np.int32))
    x0, y0 = stations_m[stations[0], 0], stations_m[stations[0], 1]
    reach_m, outlying = 2**30 * step_m if recipe.wrap_m == NO_WRAP_M else np.inf, int(not step_m)
    for j in range(L):
        station = stations[min(j, len(stations) - 1)]
        xs[j], ys[j] = stations_m[station, 0], stations_m[station, 1]
    for j in range(L):
        x, y = xs[j] - x0, ys[j] - y0
        x_steps[j], y_steps[j] = int(np.rint(x * per_step)), int(np.rint(y * per_step))
        outlying += (abs(x) >= reach_m) | (abs(y) >= reach_m)
    row = aligned_empty(5 * L, _SINGLE)
    stages, counters = (row[L:], row[2 * L :], row[3 * L :], row[4 * L :]), recipe.keys
    if kind != THREE_SLOPE:
        counters = counters_of(stations)
        for j in range(L, 4 * L):
            row[j] = kind == NO_SIGHT and j < 2 * L
    for i in range(len(users)):
        x, y, first = users_m[users[i], 0], users_m[users[i], 1], 0 if len(shares) else i * L
        if outlying or abs(x - x0) >= reach_m or abs(y - y0) >= reach_m:
            _exact_row(x, y, xs, ys, recipe.wrap_m, row)
            unit_m2 = 1.0
        else:
            x_step, y_step = int(np.rint((x - x0) * per_step)), int(np.rint((y - y0) * per_step))
            for j in range(0, L, WIDTH):
                dx = cast(load(x_steps, j) - x_step, np.float32)
                dy = cast(load(y_steps, j) - y_step, np.float32)
                store(row, j, dx * dx + dy * dy)
            unit_m2 = step_m**2
        if kind == THREE_SLOPE:
            scale, nearest = unit_m2 / c[1] ** 2, (c[0] / c[1]) ** 2
            for j in range(0, L, WIDTH):
                root = series.inverse_fourth_root(max(load(row, j) * scale, nearest))
                inverse = root * root
                store(out, first + j, inverse * inverse * min(inverse * root, 1))
        else:
            _law_row(recipe, users[i], counters, unit_m2, row, stages)
            for j in range(0, L, WIDTH):
                store(out, first + j, series.exp2(load(row, j)))
        if len(shares):
            product = cast(0, np.float32)
            for j in range(0, L, WIDTH):
                product += load(out, j) * load(shares, j)
            sums[i] += total(product)


@kernel
def block(recipe: Recipe, users: Indices, stations: Indices) -> Block:
    K, L = len(users), padded(len(stations))
    out = aligned_empty(K * L, _SINGLE)
    fill(recipe, users, stations, out[:0], out, np.empty(0))
    return out.reshape(K, L)


@kernel
def add_received(
    recipe: Recipe, users: Indices, stations: Indices, shares: Vector, sums: Vector
) -> None:
    """Adds each user's Σ θ share, without forming the block.

    `shares` is by station of the network.
    """
    some, row = (
        aligned_empty(_STATIONS_AT_A_TIME, _SINGLE),
        aligned_empty(_STATIONS_AT_A_TIME, _SINGLE),
    )
    for first in range(0, len(stations), _STATIONS_AT_A_TIME):
        chosen = stations[first : first + _STATIONS_AT_A_TIME]
        for j in range(len(some)):
            some[j] = shares[chosen[j]] if j < len(chosen) else 0
        fill(recipe, users, chosen, some, row, sums)
