"""A `Law`'s gains from squared distances, with its line of sight and all shadowing."""

from typing import NamedTuple

import numpy as np

from sere._numerics import series
from sere._numerics.jit import aligned_empty, exact_kernel, kernel
from sere._numerics.lanes import WIDTH, cast, load, sqrt, store, where
from sere._numerics.random import angle, counters_of, draw_words, mixed, radius, subkey
from sere._propagation.laws import NO_SIGHT, URBAN_SIGHT
from sere._types import Array, Block, Indices, Vector

_SINGLE = np.dtype(np.float32)


class Terms(NamedTuple):
    sight: int
    constants: Vector
    """From `Law.constants`."""
    keys: Array
    """Of the network's shadowing, the law's own, and its line of sight."""


@exact_kernel
def hidden_row(
    key: np.uint64, counters: Array, squared: Array, kind: int, c: Vector, hidden: Array
) -> None:
    """1 without line of sight. Both precisions ask here, so no link's state depends on the call."""
    sure, decay, change, share, far_decay = c[12], c[13], c[14], c[15], c[16]
    los_height_factor = c[17] * 1.25e-6
    for j in range(0, len(counters), WIDTH):
        d = max(sqrt(load(squared, j)), sure)
        if kind == URBAN_SIGHT:
            chance = sure / d + (1 - sure / d) * series.exp((0 - d) / decay)
            if los_height_factor:
                chance = chance * (1 + los_height_factor * d * d * d * series.exp((0 - d) / 150))
        else:
            beyond = share * series.exp((change - d) / far_decay)
            chance = where(change < d, beyond, series.exp((sure - d) / decay))
        uniform = cast(cast(mixed(load(counters, j) + key) >> 40, np.int32), np.float32) * 2.0**-24
        store(hidden, j, where(uniform < chance, cast(0, np.float32), 1))


@exact_kernel
def hidden_links(
    law: Terms, los_height_factor: Vector, users: Indices, stations: Indices, squared: Block
) -> Array:
    """Each user has its own `los_height_factor`."""
    counters, constants = counters_of(stations), law.constants.copy()
    out, row = np.empty((len(users), len(counters)), _SINGLE), np.zeros(len(counters), _SINGLE)
    for i in range(len(users)):
        for j in range(len(stations)):
            row[j] = squared[i, j]
        key, constants[17] = subkey(law.keys[2], users[i]), los_height_factor[i]
        hidden_row(key, counters, row, law.sight, constants, out[i])
    return out[:, : len(stations)]


@kernel
def shadow_row(key: np.uint64, counters: Array, spare: Array, out: Array) -> None:
    """The real parts of `draw_row`, to rounding."""
    draw_words(key, counters, out, spare)
    for j in range(0, len(counters), WIDTH):
        store(out, j, radius(load(out, j)))
    for j in range(0, len(counters), WIDTH):
        store(out, j, load(out, j) * series.quick_cos(angle(load(spare, j))))


@kernel
def workspace(law: Terms, stations: Indices) -> tuple[Array, Array, Array, Array, Array]:
    """The stations' counters, and a row for each stage of a user's gains."""
    counters = counters_of(stations)
    L = len(counters)
    rows = aligned_empty(4 * L, _SINGLE)
    for j in range(3 * L):
        rows[j] = law.sight == NO_SIGHT and j < L
    return counters, rows, rows[L:], rows[2 * L :], rows[3 * L :]


@kernel
def line_row(c: Vector, squared: Array, unit_m2: float, more: Array) -> None:
    """Squared distances to log2 θ in place, under one line and the network's shadowing alone."""
    a, b, spread, height, nearest = c[0], c[1], c[8] * 2**0.5, c[9], c[10]
    for j in range(0, len(squared), WIDTH):
        x = series.log2(max(load(squared, j) * unit_m2 + height, nearest))
        store(squared, j, a + b * x + spread * load(more, j))


@kernel
def level_row(
    c: Vector, squared: Array, unit_m2: float, hidden: Array, own: Array, more: Array
) -> None:
    """Likewise under any law. If that has edges, the unit is 1 m²."""
    a0, b0, a1, b1, a2, b2, height, nearest = c[0], c[1], c[2], c[3], c[4], c[5], c[9], c[10]
    in_sight_spread, hidden_spread, more_spread = c[6] * 2**0.5, c[7] * 2**0.5, c[8] * 2**0.5
    unshadowed = c[11]
    for j in range(0, len(squared), WIDTH):
        x = series.log2(max(load(squared, j) * unit_m2 + height, nearest))
        is_hidden, level = load(hidden, j) > 0, min(a0 + b0 * x, a1 + b1 * x)
        level = where(is_hidden, min(level, a2 + b2 * x), level)
        spread = where(is_hidden, cast(hidden_spread, np.float32), in_sight_spread)
        level = where(load(squared, j) < unshadowed, level, level + spread * load(own, j))
        store(squared, j, level + more_spread * load(more, j))
