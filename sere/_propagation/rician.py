"""Rician fading: g = e^(iφ) b + S^½ z, with b = √(κ / (1 + κ)) a and S = correlation / (1 + κ)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._numerics.random import fading as standard_normals
from sere._numerics.random import stream_key
from sere._propagation.correlation import MAX_APERTURE, check_size
from sere._propagation.fading import FIXED_PHASE_STREAM, Antennas, Draws, Fading, times, to_unit
from sere._propagation.gains import GainSource
from sere._propagation.geometry import Geometry
from sere._types import Array, Indices, Vector

PHASES = ("random", "fixed")
MAX_K_DB = 100.0  # beyond it, rounding would swallow the scattered part
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Rician:
    """A line of sight beside the scattered paths. Each link keeps its gain.

    Where the path-loss model says that a link has no line of sight, that link stays Rayleigh.

    Attributes:
        k_db: the K-factor κ in dB, which is the line of sight's power over the scattered paths';
            a scalar, or (user, station). `-np.inf` makes a link Rayleigh.
        k_db_per_m: added to `k_db` for each metre of a link's length; many studies take -0.03.
        phase: "random" gives each link's line of sight a new phase in every sample. Under "fixed"
            it stays: at 0 for a given `steering`, and otherwise as the network's seed draws it.
        steering: complex (user, station, N), with entries of size 1: each line of sight as the
            station's antennas see it. By default it follows from the positions.
        spacing: of the antennas in wavelengths, for that default. It is that of
            `LocalScattering`, or else 0.5.
    """

    k_db: ArrayLike = 13.0
    k_db_per_m: float = 0.0
    phase: str = "random"
    steering: ArrayLike | None = None
    spacing: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k_db", _checked_k_db(self.k_db))
        _checks.number("k_db_per_m", self.k_db_per_m, -10, 10)
        object.__setattr__(self, "phase", _checks.choice("phase", self.phase, PHASES))
        if self.steering is not None:
            object.__setattr__(self, "steering", _checked_steering(self.steering))
        if self.spacing is not None:
            _checks.number("spacing", self.spacing, 0, MAX_APERTURE)


def features_of(model: Rician) -> dict[str, Any]:
    return {"fading": "Rician"} | ({"rician_phase": "fixed"} if model.phase == "fixed" else {})


def _checked_k_db(given: Any) -> Any:
    is_off = np.asarray(given, object) == -np.inf
    k_db = _checks.finite(
        "k_db", np.where(is_off, 0, given) if is_off.any() else given, high=MAX_K_DB
    )
    k_db[is_off] = -np.inf
    if k_db.ndim not in (0, 2):
        raise ValueError(f"k_db must be a scalar or (user, station), not shape {k_db.shape}")
    return k_db if k_db.ndim else float(k_db)


def _checked_steering(given: ArrayLike) -> Array:
    steering = np.asarray(given)
    if steering.ndim != 3 or steering.dtype.kind not in "iufc":
        raise ValueError(
            f"steering must be complex (user, station, N), not {steering.dtype} of shape "
            f"{steering.shape}"
        )
    check_size(*steering.shape)
    return np.array(steering, complex)


class RicianFading(Fading):
    def __init__(
        self,
        model: Rician,
        gains: GainSource,
        geometry: Geometry | None,
        K: int,
        per_station: Indices,
        seed: int,
    ) -> None:
        self._model, self._gains, self._geometry, self._seed = model, gains, geometry, seed
        self._shape = K, len(per_station), int(per_station.max())
        self._exists = np.arange(self._shape[2]) < per_station[:, None]
        self._spacing = 0.5 if model.spacing is None else model.spacing
        self.has_random_phases = model.phase == "random"
        self.has_fixed_phases = model.phase == "fixed"
        check_size(*self._shape, self._spacing)
        self._check_fit()

    def _check_fit(self) -> None:
        model, (K, L, N) = self._model, self._shape
        if np.shape(model.k_db) not in ((), (K, L)):
            raise ValueError(
                f"k_db must be a scalar or (user, station) = {K, L}, not {np.shape(model.k_db)}"
            )
        if self._geometry is None and model.k_db_per_m:
            raise ValueError(
                "k_db_per_m needs the positions of users and stations; with gains alone, give "
                "each link's k_db"
            )
        if model.steering is None:
            if self._geometry is None and N > 1:
                raise ValueError(
                    "line of sight at several antennas needs its direction: give the positions of "
                    "users and stations, or Rician(steering=...)"
                )
        elif (shape := np.shape(model.steering)) != self._shape:
            raise ValueError(f"steering must be (user, station, N) = {self._shape}, not {shape}")
        elif (is_bad := ~(np.abs(np.abs(model.steering) - 1) <= _ROUNDING) & self._exists).any():
            where = np.argwhere(is_bad)[0].tolist()
            raise ValueError(f"steering{where} must have the size 1, as np.exp(1j * angle) has")

    @property
    def features(self) -> dict[str, Any]:
        return features_of(self._model)

    def couples_antennas(self, with_pilots: bool) -> bool:
        return True

    @cached_property
    def k_factor(self) -> Vector:
        """κ, by (user, station)."""
        model, (K, L, _) = self._model, self._shape
        k_db = np.broadcast_to(model.k_db, (K, L))
        if model.k_db_per_m and self._geometry:
            k_db = np.minimum(k_db + model.k_db_per_m * self._geometry.distances_m(), MAX_K_DB)
        return np.where(self._gains.hidden(np.arange(K), np.arange(L)), 0.0, 10 ** (k_db / 10))

    def _steering(self) -> Array:
        """a, with any fixed phase."""
        K, L, N = self._shape
        if self._model.steering is not None:
            return np.asarray(self._model.steering)
        steering = np.ones(self._shape, complex)
        if self._geometry:
            azimuth, elevation = self._geometry.angles(slice(None))
            step = -2 * np.pi * self._spacing * np.sin(azimuth) * np.cos(elevation)
            steering = np.exp(1j * step.T[:, :, None] * np.arange(N))
        if not self.has_random_phases:
            key = stream_key(self._seed)
            normals = standard_normals(key, FIXED_PHASE_STREAM, np.arange(K), np.arange(L))
            steering *= to_unit(normals)[:, :, None]
        return steering

    @cached_property
    def _line_of_sight(self) -> Array:
        b = np.sqrt(self.k_factor / (1 + self.k_factor))[:, :, None] * self._steering()
        return np.where(self._exists, b, 0).reshape(len(b), -1)

    def mean(self, antennas: Antennas) -> Array:
        return self._line_of_sight

    def covariance(self, antennas: Antennas) -> Array:
        return np.asarray(antennas.correlation() / (1 + self.k_factor)[:, :, None, None])

    def draw(self, draws: Draws) -> Array:
        scattered = times(draws.antennas.correlation_root, draws.normals())
        scattered /= np.sqrt(1 + self.k_factor)[:, draws.antennas.station_of]
        phases = draws.phases() if self.has_random_phases else 1
        return np.asarray(scattered + self._line_of_sight * phases)
