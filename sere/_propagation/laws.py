"""Path loss that is piecewise linear in the logarithm of distance.

In every such model the slope only steepens, so the gain in dB is the lowest of a few lines.
"""

from typing import Any, NamedTuple

import numpy as np

from sere._types import Array, Vector

BITS_PER_DB = np.log2(10) / 10
NO_SIGHT, ALL_SIGHT, URBAN_SIGHT, INDOOR_SIGHT = range(4)


class Line(NamedTuple):
    at_one_metre_db: float
    db_per_decade: float


class Law(NamedTuple):
    """Losses over d = √(distance² + height²), which counts as at least `nearest_m`.

    Where nodes have heights of their own, what depends on those is an array over the links.
    """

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
    los_height_factor: float = 0.0
    """UMa's C'(h), for users above 13 m."""
    raised_db: tuple[float, ...] = ()
    """Where the far line in sight starts over higher surroundings; each is as likely.

    It is NaN for a link that is too low to pass over them.
    """

    def loss_db(self, squared_m2: Vector, hidden: Array | bool, far_db: Any = None) -> Vector:
        """`far_db` replaces the start of the far line in sight."""
        decades = np.log10(np.maximum(squared_m2 + self.height_m**2, self.nearest_m**2)) / 2
        near, far, worse = (at + slope * decades for at, slope in (*self.in_sight, self.hidden))
        if far_db is not None:
            far = far_db + self.in_sight[1].db_per_decade * decades
        in_sight = np.maximum(near, far)
        return np.where(hidden, np.maximum(in_sight, worse), in_sight)

    def spread_db(self, squared_m2: Vector, hidden: Array | bool) -> Vector:
        """The edge is found in single precision, so that both precisions agree on it."""
        shadowed = squared_m2.astype(np.float32) >= np.float32(self.shadowed_beyond_m**2)
        return np.asarray(shadowed * np.where(hidden, self.shadowing_db[1], self.shadowing_db[0]))

    def _high_user_term(self, distance_m: Vector) -> Vector:
        """TR 38.901's C(d, h)."""
        reach = 1.25 * (distance_m / 100) ** 3 * np.exp(-distance_m / 150)
        return np.asarray(self.los_height_factor * reach * (distance_m > self.sight_m[0]))

    def chance_of_low_surroundings(self, distance_m: Vector) -> Vector:
        return 1 / (1 + self._high_user_term(distance_m))

    def far_db(self, distance_m: Vector, uniform: Vector) -> Vector:
        """Each link's start of the far line, from a uniform draw of its own."""
        low = self.chance_of_low_surroundings(distance_m)
        count = sum(np.isfinite(start) for start in self.raised_db)
        choice = np.ceil(count * (uniform - low) / np.maximum(1 - low, 1e-300)).clip(0, count)
        found = np.full(choice.shape, self.in_sight[1].at_one_metre_db)
        for place, start in enumerate(self.raised_db, 1):
            np.copyto(found, start, where=choice == place)
        return found

    def chance_of_sight(self, distance_m: Vector) -> Vector:
        sure, decay, change, share, far_decay = self.sight_m
        d = np.maximum(distance_m, sure)
        if self.sight == URBAN_SIGHT:
            low_users = sure / d + (1 - sure / d) * np.exp(-d / decay)
            return np.asarray(np.minimum(low_users * (1 + self._high_user_term(d)), 1))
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
        return np.concatenate(
            [np.ravel(lines), spreads, squares, self.sight_m, [self.los_height_factor]]
        )
