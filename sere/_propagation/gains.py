"""Sources of large-scale gains. They give blocks on demand: the whole matrix is never formed."""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from sere import _checks
from sere._numerics.jit import aligned_empty, kernel
from sere._numerics.random import draw_normals, stream_key, subkey
from sere._propagation import laws
from sere._propagation.simple import LogDistance, ThreeSlope
from sere._propagation.standard import StandardModel
from sere._types import Block, Indices, PathLoss, Positions, Vector

_f32 = np.float32
_NO_WRAP_M = 1e15
# The network's shadowing, a model's own, and its line of sight. Fading samples count from 0 up.
_STREAMS = (-2, -4, -5)


class GainSource(Protocol):
    reference: float
    """A typical strong gain. Blocks are divided by it, which keeps single precision in range."""

    def block(
        self, users: Indices, stations: Indices, dtype: DTypeLike, fine: bool = False
    ) -> Block:
        """With `fine`, no time is saved by rounding the positions to single precision."""


class MatrixGains:
    """Gains given as a (user, station) matrix."""

    def __init__(self, gains: Vector) -> None:
        self.reference = float(gains.max()) or 1.0
        self._gains = gains

    def block(
        self, users: Indices, stations: Indices, dtype: DTypeLike, fine: bool = False
    ) -> Block:
        return (self._gains[np.ix_(users, stations)] / self.reference).astype(dtype, copy=False)


class ModelGains:
    """Gains from positions: path loss, on a plane or a torus, times log-normal shadowing."""

    def __init__(
        self,
        users_m: Positions,
        stations_m: Positions,
        pathloss: PathLoss | None,
        shadowing_db: float,
        wrap_m: float | None,
        seed: int,
    ) -> None:
        self._pathloss = ThreeSlope() if pathloss is None else pathloss
        if not callable(self._pathloss):
            raise ValueError(f"pathloss must be a function of distance in metres, not {pathloss!r}")
        self._shadowing_db = _checks.number("shadowing_db", shadowing_db, 0, 30)
        self._users_m, self._stations_m = users_m, stations_m
        self._wrap_m = _NO_WRAP_M
        if wrap_m is not None:
            self._wrap_m = _checks.number("wrap_m", wrap_m, 1e-3, _checks.MAX_COORDINATE_M)
            self._users_m, self._stations_m = users_m % wrap_m, stations_m % wrap_m
        unshadowed = type(self._pathloss) is ThreeSlope and not self._shadowing_db
        self._law = None if unshadowed else _law_of(self._pathloss)  # that has a kernel of its own
        if self._shadowing_db or self._law:
            key = stream_key(seed)
            self._keys = np.array([subkey(key, stream) for stream in _STREAMS], np.uint64)
        self._three_slope = self._pathloss if type(self._pathloss) is ThreeSlope else None
        if self._three_slope:
            self.reference = self._three_slope.d1_m**-3.5
        else:
            self.reference = float(self._evaluate(np.array([[10.0, 100.0, 1000.0]])).max()) or 1.0
        if self._law:
            self._constants = self._law.constants(self.reference, self._shadowing_db)

    @property
    def depends_on_distance_alone(self) -> bool:
        """On the plane, with nothing drawn per link."""
        law = self._law
        is_drawn = law is not None and (any(law.shadowing_db) or law.sight > laws.ALL_SIGHT)
        return self._wrap_m == _NO_WRAP_M and not self._shadowing_db and not is_drawn

    def at(self, distance_m: Vector) -> Vector:
        """The path loss alone, over the reference."""
        return self._evaluate(distance_m) / self.reference

    def block(
        self, users: Indices, stations: Indices, dtype: DTypeLike, fine: bool = False
    ) -> Block:
        plain = type(self._pathloss) in (ThreeSlope, LogDistance)  # in double these have a formula
        if self._law and (dtype is np.float32 or not plain):
            u, s = _gather(self._users_m, users, 1.0), _gather(self._stations_m, stations, 1.0)
            law = (self._law.sight, self._constants, self._keys, np.empty(0, dtype))
            return laws.gains(u, s, users, stations, self._wrap_m, *law)
        geometry = (self._users_m, self._stations_m, users, stations, self._wrap_m)
        shape = (len(users), len(stations))
        if self._three_slope:
            d0_m, d1_m = float(self._three_slope.d0_m), float(self._three_slope.d1_m)
            if dtype is np.float32:
                gains = _three_slope_single(*geometry, d0_m, d1_m, fine)
            else:
                gains = _three_slope_double(*geometry, d0_m, d1_m)
        else:
            distance_m = np.empty(shape)
            _distances(*geometry, distance_m)
            gains = self.at(distance_m).astype(dtype, copy=False)
        if self._shadowing_db:
            normals = np.empty(shape)
            draw_normals(self._keys[0], users, stations, normals)
            gains *= np.exp(normals * (self._shadowing_db * np.log(10) / 10))
        return gains

    def range_doubts(self) -> list[str]:
        if not isinstance(model := self._pathloss, StandardModel):
            return []
        from scipy.spatial import KDTree

        (low, high), name = model.distances_m(), type(model).__name__
        box = None if self._wrap_m == _NO_WRAP_M else self._wrap_m
        stations, users = (
            KDTree(one if box is None else one % box, boxsize=box)
            for one in (self._stations_m, self._users_m)
        )
        near = int((stations.query(users.data)[0] < low).sum())
        far = users.n * stations.n - int(users.count_neighbors(stations, high))
        doubts = [
            f"{name} holds from {low:g} m, and {near:,} of {users.n:,} "
            "users are nearer to a station"
        ] * bool(near)
        doubts += [f"{name} holds up to {high:,.0f} m, and {far:,} links are longer"] * bool(far)
        return [
            f"{doubt}; its formulas are used there too"
            for doubt in (*model.range_doubts(), *doubts)
        ]

    def _evaluate(self, distance_m: Vector) -> Vector:
        name = "pathloss(distance_m)"
        gains = _checks.finite(name, self._pathloss(distance_m), low=0.0)
        if gains.shape != distance_m.shape:
            raise ValueError(f"{name} must keep the shape {distance_m.shape}, not {gains.shape}")
        return gains


def _law_of(model: PathLoss) -> laws.Law | None:
    if isinstance(model, StandardModel):
        return model.law()
    if type(model) is LogDistance:
        line = laws.Line(-model.intercept_db, model.slope_db)
        return laws.Law((line, line), line, model.height_m)
    if type(model) is ThreeSlope:
        far = laws.Line(0, 35)
        return laws.Law((laws.Line(15 * np.log10(model.d1_m), 20), far), far, 0.0, model.d0_m)
    return None


@kernel
def _squared_distance(dx: float, dy: float, wrap: float) -> float:
    dx, dy = abs(dx), abs(dy)
    dx = dx if dx < wrap - dx else wrap - dx
    dy = dy if dy < wrap - dy else wrap - dy
    return dx * dx + dy * dy


@kernel
def _gather(points_m: Positions, chosen: Indices, unit_m: float) -> Vector:
    """x and y as two contiguous rows, for vector loads."""
    rows = np.empty((2, len(chosen)))
    for j in range(len(chosen)):
        rows[0, j] = points_m[chosen[j], 0] / unit_m
        rows[1, j] = points_m[chosen[j], 1] / unit_m
    return rows


@kernel
def _distances(
    users_m: Positions,
    stations_m: Positions,
    users: Indices,
    stations: Indices,
    wrap_m: float,
    out: Vector,
) -> None:
    u, s = _gather(users_m, users, 1.0), _gather(stations_m, stations, 1.0)
    for i in range(len(users)):
        x, y, row = u[0, i], u[1, i], out[i]
        for j in range(len(stations)):
            row[j] = np.sqrt(_squared_distance(x - s[0, j], y - s[1, j], wrap_m))


@kernel
def _three_slope_double(
    users_m: Positions,
    stations_m: Positions,
    users: Indices,
    stations: Indices,
    wrap_m: float,
    d0_m: float,
    d1_m: float,
) -> Block:
    """θ d1^3.5 by one division and two roots, since `pow` does not vectorise."""
    u, s = _gather(users_m, users, d1_m), _gather(stations_m, stations, d1_m)
    wrap, nearest = wrap_m / d1_m, (d0_m / d1_m) ** 2
    out = np.empty((len(users), len(stations)))
    for i in range(len(users)):
        x, y, row = u[0, i], u[1, i], out[i]
        for j in range(len(stations)):
            squared = _squared_distance(x - s[0, j], y - s[1, j], wrap)
            inverse = 1 / (squared if squared > nearest else nearest)
            far = np.sqrt(inverse if inverse < 1 else 1.0)
            row[j] = inverse * far * np.sqrt(far)
    return out


@kernel
def _from_squared_distance(squared: np.float32, nearest: np.float32) -> np.float32:
    """The divider is the bottleneck, so 1/d comes from a bit-level guess and a series (to 1e-7)."""
    squared = _f32(squared if squared > nearest else nearest)
    guess = np.int32(0x5F3759DF - (squared.view(np.int32) >> 1)).view(np.float32)
    e = _f32(1) - squared * guess * guess
    series = _f32(1 / 2) + e * (_f32(0.3749987) + e * (_f32(0.3136) + e * _f32(0.2745)))
    inverse = guess + guess * e * series
    far = inverse if inverse < _f32(1) else _f32(1)
    return _f32(inverse * inverse * far * np.sqrt(far))


@kernel
def _three_slope_single(
    users_m: Positions,
    stations_m: Positions,
    users: Indices,
    stations: Indices,
    wrap_m: float,
    d0_m: float,
    d1_m: float,
    fine: bool,
) -> Block:
    """As `_three_slope_double`, to about 1e-5.

    Coordinates are taken from the first station, so that map coordinates of millions of metres
    lose nothing. If `fine`, on a torus, or where the stations spread widely, distances stay in
    double.
    """
    K, L = len(users), len(stations)
    u, s = _gather(users_m, users, d1_m), _gather(stations_m, stations, d1_m)
    wrap, nearest = wrap_m / d1_m, _f32((d0_m / d1_m) ** 2)
    out = aligned_empty(K * L, np.dtype(np.float32)).reshape(K, L)
    xs, ys, outlying = np.empty(L, np.float32), np.empty(L, np.float32), 0
    for j in range(L):
        xs[j], ys[j] = s[0, j] - s[0, 0], s[1, j] - s[1, 0]
        outlying += abs(xs[j]) + abs(ys[j]) > 300 * d0_m / d1_m
    for i in range(K):
        row = out[i]
        if fine or outlying or wrap_m != _NO_WRAP_M:
            x, y = u[0, i], u[1, i]
            for j in range(L):
                squared = _squared_distance(x - s[0, j], y - s[1, j], wrap)
                row[j] = _from_squared_distance(_f32(squared), nearest)
        else:
            near_x, near_y = _f32(u[0, i] - s[0, 0]), _f32(u[1, i] - s[1, 0])
            for j in range(L):
                dx, dy = near_x - xs[j], near_y - ys[j]
                row[j] = _from_squared_distance(dx * dx + dy * dy, nearest)
    return out
