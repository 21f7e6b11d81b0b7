"""Path loss that is piecewise linear in the logarithm of distance, and its compiled form.

In every such model the slope only steepens, so the gain in dB is the lowest of a few lines.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from sere._numerics.jit import aligned_empty, exact_kernel, kernel
from sere._numerics.random import complex_normal, subkey
from sere._types import Array, Block, Indices, Vector

_f32 = np.float32
NEPERS_PER_DB = np.log(10) / 10
_SQRT_HALF_BITS = 0x3F3504F3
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

    def loss_db(self, distance_m: Vector, in_sight: bool) -> Vector:
        decades = np.log10(np.maximum(np.hypot(distance_m, self.height_m), self.nearest_m))
        lines = self.in_sight if in_sight else (*self.in_sight, self.hidden)
        return np.asarray(np.max([start + slope * decades for start, slope in lines], axis=0))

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
        """For `gains`: ln θ over the reference as lines in ln d², and then the rest in order."""
        lines = [
            (-start * NEPERS_PER_DB - np.log(reference), -slope / 20)
            for start, slope in (*self.in_sight, self.hidden)
        ]
        spreads = NEPERS_PER_DB * np.array([*self.shadowing_db, more_db])
        squares = np.square([self.height_m, self.nearest_m, self.shadowed_beyond_m])
        return np.concatenate([np.ravel(lines), spreads, squares, self.sight_m])


@exact_kernel
def _log32(x: np.float32) -> np.float32:
    """A series that the compiler can vectorise, to 1e-7."""
    offset = np.int32(_f32(x).view(np.int32) - _SQRT_HALF_BITS)
    mantissa = np.int32((offset & 0x7FFFFF) + _SQRT_HALF_BITS).view(np.float32)
    s = (mantissa - _f32(1)) / (mantissa + _f32(1))
    z = s * s
    twice_atanh = s * (_f32(2) + z * (_f32(2 / 3) + z * (_f32(2 / 5) + z * _f32(2 / 7))))
    return _f32(_f32(np.int32(offset >> 23)) * _f32(np.log(2)) + twice_atanh)


@exact_kernel
def _exp32(x: np.float32) -> np.float32:
    """Likewise; 0 under the range of single precision, and infinite over it."""
    twos = _f32(x) * _f32(1 / np.log(2))
    twos = twos if twos > _f32(-127) else _f32(-127)
    twos = twos if twos < _f32(128) else _f32(128)
    whole = np.int32(twos + _f32(127.5))
    r = (twos - _f32(whole - np.int32(127))) * _f32(np.log(2))
    series = _f32(1 / 6) + r * (_f32(1 / 24) + r * (_f32(1 / 120) + r * _f32(1 / 720)))
    series = _f32(1) + r * (_f32(1) + r * (_f32(1 / 2) + r * series))
    return _f32(series * np.int32(whole << np.int32(23)).view(np.float32))


def _log(x: Any) -> Any:
    """In kernels only, as `_exp`: the series in single precision, and libm in double."""


def _exp(x: Any) -> Any: ...


overload(_log)(lambda x: (lambda x: _log32(x)) if x == types.float32 else (lambda x: np.log(x)))
overload(_exp)(lambda x: (lambda x: _exp32(x)) if x == types.float32 else (lambda x: np.exp(x)))


@exact_kernel
def _normals(key: np.uint64, stations: Indices, out: Array) -> None:
    for j in range(len(stations)):
        out[j] = out.dtype.type(np.sqrt(2.0)) * complex_normal(subkey(key, stations[j]))[0]


@exact_kernel
def _hidden(
    key: np.uint64, stations: Indices, squared: Vector, kind: int, c: Vector, out: Array
) -> None:
    """Always in single precision and as written, so that no link's state depends on the call."""
    sure, decay = _f32(c[0]), _f32(c[1])
    change, share, far_decay = _f32(c[2]), _f32(c[3]), _f32(c[4])
    for j in range(len(stations)):
        d = np.sqrt(_f32(squared[j]))
        d = d if d > sure else sure
        if kind == URBAN_SIGHT:
            chance = sure / d + (_f32(1) - sure / d) * _exp32(-d / decay)
        else:
            chance = (
                _exp32((sure - d) / decay)
                if d <= change
                else share * _exp32((change - d) / far_decay)
            )
        uniform = _f32(np.int32(subkey(key, stations[j]) >> np.uint64(40))) * _f32(2.0**-24)
        out[j] = uniform >= chance


@exact_kernel
def _squared_distances(
    x: float, y: float, xs: Vector, ys: Vector, wrap: float, out: Vector
) -> None:
    for j in range(len(out)):
        dx, dy = abs(x - xs[j]), abs(y - ys[j])
        dx = dx if dx < wrap - dx else wrap - dx
        dy = dy if dy < wrap - dy else wrap - dy
        out[j] = dx * dx + dy * dy


@kernel
def gains(
    u: Vector,
    s: Vector,
    users: Indices,
    stations: Indices,
    wrap_m: float,
    sight: int,
    c: Vector,
    keys: Array,
    like: Array,
) -> Block:
    """A block, from the two rows of coordinates `u` and `s` and from `Law.constants`.

    `keys` are those of the network's shadowing, the model's own, and its line of sight.
    """
    real, K, L = like.dtype.type, len(users), len(stations)
    out, squared = aligned_empty(K * L, like.dtype).reshape(K, L), np.empty(L)
    more, own = np.zeros(L, like.dtype), np.zeros(L, like.dtype)
    hidden = np.full(L, sight == NO_SIGHT, like.dtype)
    a0, b0, a1, b1, a2, b2 = real(c[0]), real(c[1]), real(c[2]), real(c[3]), real(c[4]), real(c[5])
    in_sight_spread, hidden_spread, more_spread = real(c[6]), real(c[7]), real(c[8])
    height, nearest, unshadowed = real(c[9]), real(c[10]), c[11]
    for i in range(K):
        _squared_distances(u[0, i], u[1, i], s[0], s[1], wrap_m, squared)
        if more_spread:
            _normals(subkey(keys[0], users[i]), stations, more)
        if hidden_spread:
            _normals(subkey(keys[1], users[i]), stations, own)
        if sight > ALL_SIGHT:
            _hidden(subkey(keys[2], users[i]), stations, squared, sight, c[12:], hidden)
        row = out[i]
        for j in range(L):
            far = real(squared[j]) + height
            x = _log(far if far > nearest else nearest)
            level, second, third = a0 + b0 * x, a1 + b1 * x, a2 + b2 * x
            level = level if level < second else second
            level = third if hidden[j] and third < level else level
            spread = hidden_spread if hidden[j] else in_sight_spread
            spread = spread if squared[j] >= unshadowed else real(0)
            row[j] = _exp(level + spread * own[j] + more_spread * more[j])
    return out
