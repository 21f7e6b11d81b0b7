"""Sources of large-scale gains. They give blocks on demand: the whole matrix is never formed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from sere import _checks
from sere._numerics.arrays import ordinary
from sere._numerics.jit import dot, kernel
from sere._numerics.lanes import padded
from sere._numerics.random import normals, stream_key, subkey
from sere._propagation import gain_kernels, laws
from sere._propagation.gain_kernels import NO_WRAP_M, Recipe
from sere._propagation.geometry import Heights
from sere._propagation.law_kernels import Terms, hidden_links
from sere._propagation.shadowing import SharedShadowing, TwoTermShadowing
from sere._propagation.simple import LogDistance, ThreeSlope
from sere._propagation.standard import StandardModel
from sere._types import Array, Block, Indices, PathLoss, Positions, Vector

# The network's shadowing, and a model's own, its line of sight, and the height of its surroundings.
# Fading samples count from 0 up, and `fading` has further streams.
_STREAMS = (-2, -4, -5, -6)
_TILE_ENTRIES = 2**17  # a tile stays in the L2 cache
_STEP = 2.5e-7  # of the distance within which the loss is flat


def tiles(rows: int, columns: int) -> Iterator[slice]:
    size = max(8, _TILE_ENTRIES // max(1, columns))
    return (slice(first, first + size) for first in range(0, rows, size))


@kernel
def _multiply(gains: Block, vector: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = dot(vector, gains[i])


class GainSource(ABC):
    reference: float
    """A typical strong gain. Blocks are divided by it, which keeps single precision in range."""
    recipe: Recipe | None = None
    """If kernels can make the gains themselves, in single precision."""
    name = "given gains"
    """For a printed result."""
    draws_line_of_sight = False
    heights = Heights(0.0, 0.0)
    """As angles and distances in space go by them."""

    @abstractmethod
    def _in_double(self, users: Indices, stations: Indices) -> Block: ...

    def hidden(self, users: Indices, stations: Indices) -> Array:
        """The links to which the path-loss model gives no line of sight; it broadcasts."""
        return np.array(False)

    def block(self, users: Indices, stations: Indices, dtype: DTypeLike) -> Block:
        if self.recipe and dtype is np.float32:
            return self.padded_block(users, stations, dtype)[:, : len(stations)]
        if len(parts := list(tiles(len(users), len(stations)))) == 1:
            return self._in_double(users, stations).astype(dtype, copy=False)
        out = np.empty((len(users), len(stations)), dtype)
        for part in parts:
            out[part] = self._in_double(users[part], stations)
        return out

    def padded_block(self, users: Indices, stations: Indices, dtype: DTypeLike) -> Block:
        """The last station repeats until a row fills whole lanes; kernels give it no weight."""
        if self.recipe and dtype is np.float32:
            return gain_kernels.block(self.recipe, users, stations)
        columns = np.arange(padded.py_func(len(stations)))  # type: ignore[attr-defined]
        return self.block(users, stations.take(columns, mode="clip"), dtype)

    def received(
        self, users: Indices, stations: Indices, shares: Vector, dtype: DTypeLike
    ) -> Vector:
        """Each user's Σ θ share over these stations. `shares` has all stations'."""
        sums = np.zeros(len(users))
        if self.recipe and dtype is np.float32:
            gain_kernels.add_received(self.recipe, users, stations, shares, sums)
        elif len(stations):
            chosen = shares[stations]
            for part in tiles(len(users), len(stations)):
                _multiply(self._in_double(users[part], stations), chosen, sums[part])
        return sums


class MatrixGains(GainSource):
    """Gains given as a (user, station) matrix."""

    def __init__(self, gains: Vector, heights: Heights) -> None:
        self.heights = heights.or_else(self.heights)
        self.reference = float(gains.max()) or 1.0
        self._gains = gains

    def _in_double(self, users: Indices, stations: Indices) -> Block:
        return self._gains[np.ix_(users, stations)] / self.reference


class ModelGains(GainSource):
    """Gains from positions: path loss, on a plane or a torus, times log-normal shadowing."""

    def __init__(
        self,
        users_m: Positions,
        stations_m: Positions,
        pathloss: PathLoss | None,
        shadowing_db: float | None,
        wrap_m: float | None,
        seed: int,
        shadowing_distance_m: float | None = None,
        shadowing_station_share: float | None = None,
    ) -> None:
        self._pathloss = LogDistance() if pathloss is None else pathloss
        if not callable(self._pathloss):
            raise ValueError(f"pathloss must be a function of distance in metres, not {pathloss!r}")
        self._shadowing_db = 0.0
        if shadowing_db is not None:
            self._shadowing_db = _checks.number("shadowing_db", shadowing_db, 0, 30)
            if isinstance(self._pathloss, StandardModel):  # it takes the place of the law's own
                self._pathloss = replace(self._pathloss, shadowing=False)  # type: ignore[type-var]
        self.name = _name_of(self._pathloss, self._shadowing_db)
        self._users_m, self._stations_m = users_m, stations_m
        self._wrap_m = NO_WRAP_M
        if wrap_m is not None:
            self._wrap_m = _checks.number("wrap_m", wrap_m, 1e-3, _checks.MAX_COORDINATE_M)
            self._users_m, self._stations_m = users_m % wrap_m, stations_m % wrap_m
        self._three_slope = self._pathloss if type(self._pathloss) is ThreeSlope else None
        # Without shadowing the paper's model has a formula of its own, with no logarithm.
        self._law = (
            None if self._three_slope and not self._shadowing_db else _law_of(self._pathloss)
        )
        if self._shadowing_db or self._law:
            key = stream_key(seed)
            self._keys = np.array([subkey(key, stream) for stream in _STREAMS], np.uint64)
        if self._three_slope:
            self.reference = self._three_slope.d1_m**-3.5
        else:
            self.reference = float(self._evaluate(np.array([[10.0, 100.0, 1000.0]])).max()) or 1.0
        self._terms = None
        if law := self._law:
            self.draws_line_of_sight = law.sight > laws.ALL_SIGHT
            self.heights = Heights(0.0, law.height_m)
            constants = law.constants(self.reference, self._shadowing_db)
            self._terms = Terms(law.sight, constants, self._keys)
        self.recipe = None if law and law.raised_db else self._recipe()
        self._shadowing = normals
        shared: SharedShadowing | TwoTermShadowing | None = None
        if shadowing_station_share is not None:
            nodes = self._users_m, self._stations_m
            shared = TwoTermShadowing(nodes, shadowing_station_share, shadowing_distance_m, wrap_m)
        elif shadowing_distance_m is not None:
            shared = SharedShadowing(self._users_m, len(stations_m), shadowing_distance_m, wrap_m)
        if shared and (self._shadowing_db or (law and any(law.shadowing_db))):
            self.recipe, self._shadowing = None, shared.normals

    def _recipe(self) -> Recipe | None:
        d0_m, d1_m = 0.0, 0.0
        if law := self._law:
            has_edges = self.draws_line_of_sight or law.shadowed_beyond_m
            step_m = 0.0 if has_edges else _STEP * max(abs(law.height_m), law.nearest_m)
        elif model := self._three_slope:
            d0_m, d1_m, step_m = float(model.d0_m), float(model.d1_m), _STEP * model.d0_m
        else:
            return None
        if self._wrap_m != NO_WRAP_M:
            step_m = self._wrap_m / 2**32 if self._wrap_m / 2**32 <= step_m else 0.0
        nodes = ordinary(self._users_m), ordinary(self._stations_m)
        return Recipe(*nodes, self._wrap_m, float(step_m), d0_m, d1_m, self._terms)

    @property
    def depends_on_distance_alone(self) -> bool:
        """On the plane, with nothing drawn per link."""
        law = self._law
        is_drawn = law is not None and any(
            (*law.shadowing_db, *law.raised_db, self.draws_line_of_sight)
        )
        return self._wrap_m == NO_WRAP_M and not self._shadowing_db and not is_drawn

    def at(self, distance_m: Vector) -> Vector:
        """The path loss alone, over the reference."""
        return self._evaluate(distance_m) / self.reference

    def _squared_distances(self, users: Indices, stations: Indices) -> Block:
        """Along the ground."""
        xs, ys = self._stations_m.take(stations, axis=0).T.copy()
        points = self._users_m.take(users, axis=0)
        return gain_kernels.squared_distances(points, xs, ys, self._wrap_m)

    def _in_double(self, users: Indices, stations: Indices) -> Block:
        gains = self._of_the_path(users, stations, self._squared_distances(users, stations))
        if self._shadowing_db:
            spread = self._shadowing_db * np.log(10) / 10
            gains *= np.exp(spread * self._shadowing(self._keys[0], users, stations))
        return gains

    def _of_the_path(self, users: Indices, stations: Indices, squared: Block) -> Block:
        """This spoils `squared`."""
        if model := self._three_slope:
            gain_kernels.three_slope_in_place(squared.ravel(), float(model.d0_m), float(model.d1_m))
            return squared
        if isinstance(self._pathloss, StandardModel):
            return self._drawn(users, stations, squared)
        return self.at(np.sqrt(squared, out=squared))

    def _law_between(self, users: Indices, stations: Indices) -> laws.Law:
        assert self._law
        return self._law

    def hidden(self, users: Indices, stations: Indices) -> Array:
        if not isinstance(self._pathloss, StandardModel) or not self._pathloss.models_sight:
            return np.array(False)
        law = self._law_between(users, stations)
        return self._hidden(law, users, stations, self._squared_distances(users, stations))

    def _hidden(self, law: laws.Law, users: Indices, stations: Indices, squared: Block) -> Array:
        if not self.draws_line_of_sight:
            return np.array(law.sight == laws.NO_SIGHT)
        assert self._terms
        los_height_factor = np.zeros(len(users)) + np.ravel(law.los_height_factor)
        return hidden_links(self._terms, los_height_factor, users, stations, squared) > 0

    def _drawn(self, users: Indices, stations: Indices, squared: Block) -> Block:
        """A standard model's, with its own line of sight and shadowing."""
        law = self._law_between(users, stations)
        hidden = self._hidden(law, users, stations, squared)
        far_db = None
        if law.raised_db:
            from scipy.special import ndtr

            far_db = law.far_db(np.sqrt(squared), ndtr(normals(self._keys[3], users, stations)))
        gain_db = -law.loss_db(squared, hidden, far_db)
        if any(law.shadowing_db):
            gain_db += law.spread_db(squared, hidden) * self._shadowing(
                self._keys[1], users, stations
            )
        return np.asarray(np.exp2(laws.BITS_PER_DB * gain_db - np.log2(self.reference)))

    def range_doubts(self) -> list[str]:
        if not isinstance(model := self._pathloss, StandardModel):
            return []
        from scipy.spatial import KDTree

        (low, high), name = model.distances_m(), type(model).__name__
        box = None if self._wrap_m == NO_WRAP_M else self._wrap_m
        stations, users = (
            KDTree(one if box is None else one % box, boxsize=box)
            for one in (self._stations_m, self._users_m)
        )
        near = int((stations.query(users.data)[0] < low).sum())
        far = users.n * stations.n - int(users.count_neighbors(stations, high))
        doubts = []
        if near:
            doubts.append(
                f"{name} holds from {low:g} m, and {near:,} of {users.n:,} "
                "users are nearer to a station"
            )
        if far:
            doubts.append(f"{name} holds up to {high:,.0f} m, and {far:,} links are longer")
        doubts = self._parameter_doubts() + doubts
        return [f"{doubt}; its formulas are used there too" for doubt in doubts]

    def _parameter_doubts(self) -> list[str]:
        assert isinstance(self._pathloss, StandardModel)
        return list(self._pathloss.range_doubts())

    def _evaluate(self, distance_m: Vector) -> Vector:
        name = "pathloss(distance_m)"
        gains = _checks.finite(name, self._pathloss(distance_m), low=0.0)
        if gains.shape != distance_m.shape:
            raise ValueError(f"{name} must keep the shape {distance_m.shape}, not {gains.shape}")
        return gains


def _name_of(law: PathLoss, shadowing_db: float) -> str:
    plain = getattr(law, "func", law)  # inside a partial
    name = f"{getattr(plain, '__name__', type(plain).__name__)} path loss"
    return f"{name} with {shadowing_db:g} dB of shadowing" if shadowing_db else name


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
