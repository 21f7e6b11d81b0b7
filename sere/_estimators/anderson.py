"""Restarted Anderson acceleration of a fixed point in (0, 1], on vectors padded to whole lanes.

The residuals' differences are kept orthonormal, so the least-squares step is a projection.
"""

from typing import Any, NamedTuple

import numpy as np

from sere._numerics.jit import aligned_empty, aligned_zeros, kernel
from sere._numerics.lanes import WIDTH, cast, load, store, total
from sere._types import Array

_DEPTH = 8


class History(NamedTuple):
    basis: Array
    """Differences of residuals, end to end; `steps` has those of the mapped points."""
    steps: Array
    mapped: Array
    residual: Array


@kernel
def history_for(p: Array) -> History:
    L = len(p)
    space = aligned_empty(2 * _DEPTH * L, p.dtype)
    latest = aligned_zeros(2, L, p.dtype)
    return History(space, space[_DEPTH * L :], latest[0], latest[1])


@kernel
def _dot(a: Array, first: int, b: Array, other: int, L: int) -> Any:
    product = cast(0, a.dtype)
    for j in range(0, L, WIDTH):
        product += load(a, first + j) * load(b, other + j)
    return total(product)


@kernel
def _subtract(share: Any, a: Array, first: int, out: Array, other: int, L: int) -> None:
    for j in range(0, L, WIDTH):
        store(out, other + j, load(out, other + j) - share * load(a, first + j))


@kernel
def step(history: History, depth: int, value: Array, p: Array) -> int:
    """Move p on, given the `value` that it maps to.

    Returns the next `depth`, which starts at -1.
    """
    (basis, steps, mapped, residual), L = history, len(p)
    new = max(depth, 0) % _DEPTH * L
    for j in range(0, L, WIDTH):
        now = load(value, j)
        store(basis, new + j, now - load(p, j) - load(residual, j))
        store(steps, new + j, now - load(mapped, j))
        store(residual, j, now - load(p, j))
        store(mapped, j, now)
        store(p, j, now)
    for old in range(0, new, L):
        share = _dot(basis, old, basis, new, L)
        _subtract(share, basis, old, basis, new, L)
        _subtract(share, steps, old, steps, new, L)
    norm = np.sqrt(_dot(basis, new, basis, new, L))
    if depth >= 0 and norm > 0:
        for j in range(new, new + L, WIDTH):
            store(basis, j, load(basis, j) * (1 / norm))
            store(steps, j, load(steps, j) * (1 / norm))
        new += L
    for old in range(0, new, L):
        _subtract(_dot(basis, old, residual, 0, L), steps, old, p, 0, L)
    for j in range(0, L, WIDTH):
        store(p, j, min(max(load(p, j), 0.25 * load(mapped, j)), 1))
    return new // L
