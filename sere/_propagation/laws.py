"""Path loss that is piecewise linear in the logarithm of distance.

In every such model the slope only steepens, so the gain in dB is the lowest of a few lines.
"""

from typing import NamedTuple

import numpy as np

from sere._types import Array, Vector

BITS_PER_DB = np.log2(10) / 10
NO_SIGHT, ALL_SIGHT, URBAN_SIGHT, INDOOR_SIGHT = range(4)


class Line(NamedTuple):
    at_one_metre_db: float
    db_per_decade: float


class Law(NamedTuple):
    """Losses over d = √(distance² + height²), which counts as at least `nearest_m`."""

    in_sight: tuple[Line, Line]
    """The larger loss holds."""
    hidden: Line
    """A link with no line of sight loses this, if it is larger still."""
    height_m: float = 0.0
    nearest_m: float = 1.0
    shadowing_db: tuple[float, float] = (0.0, 0.0)
    """In sight, and hidden."""
    shadowed_beyond_m: float = 0.0
    sight: int = NO_SIGHT
    sight_m: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0, 1.0)
    """How far sight is sure, and its decay; indoors also the next piece's start, share, decay."""

    def loss_db(self, squared_m2: Vector, hidden: Array | bool) -> Vector:
        decades = np.log10(np.maximum(squared_m2 + self.height_m**2, self.nearest_m**2)) / 2
        near, far, worse = (at + slope * decades for at, slope in (*self.in_sight, self.hidden))
        in_sight = np.maximum(near, far)
        return np.where(hidden, np.maximum(in_sight, worse), in_sight)

    def spread_db(self, squared_m2: Vector, hidden: Array | bool) -> Vector:
        """The edge is found in single precision, so that both precisions agree on it."""
        shadowed = squared_m2.astype(np.float32) >= np.float32(self.shadowed_beyond_m**2)
        return np.asarray(shadowed * np.where(hidden, self.shadowing_db[1], self.shadowing_db[0]))

    def chance_of_sight(self, distance_m: Vector) -> Vector:
        sure, decay, change, share, far_decay = self.sight_m
        d = np.maximum(distance_m, sure)
        if self.sight == URBAN_SIGHT:
            return np.asarray(sure / d + (1 - sure / d) * np.exp(-d / decay))
        if self.sight == INDOOR_SIGHT:
            beyond = share * np.exp(-np.maximum(d - change, 0) / far_decay)
            return np.where(d <= change, np.exp(-(d - sure) / decay), beyond)
        return np.full(np.shape(d), float(self.sight == ALL_SIGHT))

    def constants(self, reference: float, more_db: float) -> Vector:
        """For kernels: log2 θ over the reference as lines in log2 d², then the rest in order."""
        lines = [
            (-start * BITS_PER_DB - np.log2(reference), -slope / 20)
            for start, slope in (*self.in_sight, self.hidden)
        ]
        spreads = BITS_PER_DB * np.array([*self.shadowing_db, more_db])
        squares = np.square([self.height_m, self.nearest_m, self.shadowed_beyond_m])
        return np.concatenate([np.ravel(lines), spreads, squares, self.sight_m])
