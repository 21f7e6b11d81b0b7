"""Reading and writing any places of an array that lies in tiles, with one step for each tile."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from pipeline._types import Array

Key = dict[str, int]
"""A tile's number along each dimension."""

Places = dict[str, range | Array]
"""Some places along each dimension, in any order. All their combinations are meant."""
Columns = dict[str, Array]
"""Single values of some cells, by variable."""


class Overlap(NamedTuple):
    key: Key
    in_tile: Any
    in_places: Any


def compact(places: Array) -> range | Array:
    """Consecutive places as a range, which NumPy copies much faster."""
    first = int(places[0]) if len(places) else 0
    run = range(first, first + len(places))
    return run if np.array_equal(places, run) else places


def _along(places: range | Array, step: int) -> Iterator[tuple[int, Any, Any]]:
    if isinstance(places, range):
        for tile in range(places.start // step, -(-places.stop // step)) if places else ():
            start, stop = max(places.start, tile * step), min(places.stop, (tile + 1) * step)
            yield (
                tile,
                range(start - tile * step, stop - tile * step),
                range(start - places.start, stop - places.start),
            )
        return
    for tile in np.unique(places[places >= 0] // step).tolist():
        chosen = np.flatnonzero(places // step == tile)
        yield tile, compact(places[chosen] - tile * step), compact(chosen)


def _index(parts: tuple[range | Array, ...]) -> Any:
    if sum(not isinstance(part, range) for part in parts) > 1:
        return np.ix_(*parts)
    return tuple(slice(one.start, one.stop) if isinstance(one, range) else one for one in parts)


def overlaps(places: Places, steps: dict[str, int]) -> Iterator[Overlap]:
    """With each tile that holds any of the places. The place -1 is in none."""
    for parts in itertools.product(*(_along(places[dim], step) for dim, step in steps.items())):
        numbers, in_tile, in_places = zip(*parts, strict=True)
        yield Overlap(dict(zip(steps, numbers, strict=True)), _index(in_tile), _index(in_places))


def gather(
    places: Places, steps: dict[str, int], load: Callable[[Key], Array], out: Array
) -> Array:
    """Fill `out` from the tiles."""
    for key, in_tile, in_places in overlaps(places, steps):
        out[in_places] = load(key)[in_tile]
    return out


def shape_of(places: Mapping[str, Sized]) -> tuple[int, ...]:
    return tuple(map(len, places.values()))
