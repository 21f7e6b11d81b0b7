"""Spatial correlation: each link's matrix R / θ, whose trace is its station's antenna count.

Matrices are N × N for the network's largest station. A smaller station's are padded with zeros.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._numerics.jit import kernel
from sere._propagation.geometry import Geometry
from sere._types import Array, Indices, Vector

MAX_ANTENNAS, MAX_ENTRIES, MAX_APERTURE = 128, 2**27, 128
_SLACK = 1e-5  # of a matrix's scale: what single precision, or six printed digits, may leave
ENTRIES_AT_ONCE = 2**20
_LIFT = 1e-13
_NEGLIGIBLE_SPREADS = 8.5  # e^(-x²/2) is then under the rounding


@dataclass(frozen=True)
class LocalScattering:
    """Scatterers around each user, seen from a uniform linear array along y (the book's 2.18).

    Attributes:
        azimuth_deg, elevation_deg: standard deviations of the Gaussian angles of arrival.
        spacing: between neighbouring antennas, in wavelengths.
        azimuth_only: take every ray as horizontal, as many studies do. Heights and
            `elevation_deg` then change no angle.
    """

    azimuth_deg: float = 15.0
    elevation_deg: float = 15.0
    spacing: float = 0.5
    azimuth_only: bool = False

    def __post_init__(self) -> None:
        _checks.number("azimuth_deg", self.azimuth_deg, 0, 360)
        _checks.number("elevation_deg", self.elevation_deg, 0, 360)
        _checks.number("spacing", self.spacing, 0, MAX_APERTURE)
        if not isinstance(self.azimuth_only, bool | np.bool_):
            raise ValueError(f"azimuth_only must be True or False, not {self.azimuth_only!r}")


def check_size(K: int, stations: int, N: int, spacing: float = 0) -> None:
    if N > MAX_ANTENNAS:
        raise ValueError(
            f"with correlation or line of sight a station has at most {MAX_ANTENNAS} antennas, "
            f"not {N}"
        )
    if K * stations * N * N > MAX_ENTRIES:
        raise ValueError(
            f"with correlation or line of sight, users x stations x antennas² may be at most "
            f"{MAX_ENTRIES:,}; this network has {K:,} users and {stations:,} stations of {N} "
            "antennas"
        )
    if spacing * (N - 1) > MAX_APERTURE:
        raise ValueError(
            f"an array may be {MAX_APERTURE} wavelengths long, and {N} antennas at a spacing of "
            f"{spacing:g} are longer"
        )


class Correlation(ABC):
    def __init__(self, K: int, antennas: Indices) -> None:
        self.N = int(antennas.max())
        self._K, self._antennas = K, antennas

    @abstractmethod
    def block(self, stations: slice) -> Array:
        """(station, user, N, N), positive semi-definite to within rounding."""

    def definite(self, stations: slice) -> Array:
        """`block`, lifted a little: R may be singular, and rounding must not make it indefinite."""
        R = self.block(stations)
        np.einsum("lkaa->lka", R)[:] += _LIFT * (
            np.arange(self.N) < self._antennas[stations, None, None]
        )
        return R

    @property
    def matters(self) -> bool:
        """False if the fading is uncorrelated after all."""
        return self.N > 1

    def pieces(self) -> list[slice]:
        """Runs of stations whose blocks are small."""
        step = max(1, ENTRIES_AT_ONCE // (self._K * self.N**2))
        return [slice(first, first + step) for first in range(0, len(self._antennas), step)]

    def whole(self) -> Array:
        """(user, station, N, N)."""
        out = np.empty((self._K, len(self._antennas), self.N, self.N), complex)
        for piece in self.pieces():
            out[:, piece] = self.block(piece).swapaxes(0, 1)
        return out

    def identity(self, stations: slice) -> Array:
        """(station, 1, N, N), on the antennas that exist."""
        return np.asarray(np.eye(self.N) * self._exists(stations))

    def _exists(self, stations: slice) -> Array:
        exists = np.arange(self.N) < self._antennas[stations, None]
        return np.asarray(exists[:, None, :, None] & exists[:, None, None, :])


class Uncorrelated(Correlation):
    """The identity, for a fading that needs a matrix for each station all the same."""

    def block(self, stations: slice) -> Array:
        return self.identity(stations).repeat(self._K, axis=1).astype(complex)


class Tabulated(Correlation):
    """Matrices of any trace, by (user, station), which the library has made itself."""

    def __init__(self, matrices: Array, antennas: Indices) -> None:
        super().__init__(len(matrices), antennas)
        self._matrices = matrices

    def block(self, stations: slice) -> Array:
        return np.array(self._matrices[:, stations].swapaxes(0, 1), complex, order="C")

    def definite(self, stations: slice) -> Array:
        """They are lifted already, and a second lift would change a singular one's factor."""
        return self.block(stations)


class Scattered(Correlation):
    def __init__(self, model: LocalScattering, geometry: Geometry, antennas: Indices) -> None:
        super().__init__(len(geometry.users_m), antennas)
        check_size(self._K, len(antennas), self.N, model.spacing)
        self._model, self._geometry = model, geometry

    def block(self, stations: slice) -> Array:
        angles = map(np.ravel, self._geometry.angles(stations))
        row = _first_rows(self._model, self.N, *angles).reshape(-1, self._K, self.N)
        both_ways, n = np.concatenate([row, row[..., :0:-1].conj()], axis=-1), np.arange(self.N)
        matrices = both_ways.take(n - n[:, None], axis=-1)
        return matrices if self._antennas.min() == self.N else matrices * self._exists(stations)


def _first_rows(model: LocalScattering, N: int, azimuth: Vector, elevation: Vector) -> Array:
    """r_n = E exp(2πi spacing n sin(azimuth + u) cos(elevation + v)), as a Fourier series."""
    series = _series(model, N)
    turns, (cosines, _) = _waves(azimuth, series.shape[1]), _waves(elevation, series.shape[2])
    even, odd = turns[0, ::2], turns[1, 1::2]
    rows = np.ones((len(azimuth), N), complex)
    for n in range(1, N):
        rows.real[:, n] = np.einsum("sk,sk->k", even, series[n, ::2, ::2] @ cosines[::2])
        rows.imag[:, n] = np.einsum("sk,sk->k", odd, series[n, 1::2, 1::2] @ cosines[1::2])
    return rows


@kernel
def _waves(angle: Vector, count: int) -> Vector:
    """cos(s angle) and sin(s angle) for s from 0, each by a rotation of the one before."""
    waves = np.empty((2, max(count, 2), len(angle)))
    for j in range(len(angle)):
        waves[0, 0, j], waves[1, 0, j] = 1.0, 0.0
        waves[0, 1, j], waves[1, 1, j] = np.cos(angle[j]), np.sin(angle[j])
    for s in range(2, count):
        cos, sin, last_cos, last_sin = waves[0, 1], waves[1, 1], waves[0, s - 1], waves[1, s - 1]
        next_cos, next_sin = waves[0, s], waves[1, s]
        for j in range(len(angle)):
            next_cos[j] = last_cos[j] * cos[j] - last_sin[j] * sin[j]
        for j in range(len(angle)):
            next_sin[j] = last_sin[j] * cos[j] + last_cos[j] * sin[j]
    return waves[:, :count]


@lru_cache(4)
def _series(model: LocalScattering, N: int) -> Vector:
    """(n, s, d): J_m J_q (π spacing n) for m + q = ±s and m - q = ±d, damped by the spreads."""
    from scipy.special import jv

    argument = np.pi * model.spacing * np.arange(N)
    most = math.ceil(argument[-1] + 10 * argument[-1] ** (1 / 3) + 8)
    bessel = jv(np.arange(-2 * most, 2 * most + 1), argument[:, None])

    def damping(spread_deg: float) -> Vector:
        spreads = np.arange(2 * most) * math.radians(spread_deg)
        kept = spreads[spreads < _NEGLIGIBLE_SPREADS]
        return np.asarray(np.exp(-(kept**2) / 2) * np.where(np.arange(len(kept)), 2, 1))

    across = damping(model.azimuth_deg)
    down = damping(0.0 if model.azimuth_only else model.elevation_deg)
    s, d = np.ogrid[: len(across), : len(down)]
    pairs = bessel[:, 2 * most + (s + d) // 2] * bessel[:, 2 * most + (s - d) // 2]
    return np.asarray(pairs * np.outer(across, down))


def shape_of(matrices: ArrayLike) -> tuple[int, ...]:
    try:
        shape = np.shape(matrices)
    except ValueError:
        shape = ()
    if len(shape) != 4 or shape[2] != shape[3] or 0 in shape:
        given = f"shape {shape}" if shape else f"a {type(matrices).__name__}"
        raise ValueError(
            "correlation must be sere.LocalScattering(...), or matrices of shape "
            f"(user, station, N, N), not {given}"
        )
    check_size(*shape[:3])
    return shape


class Given(Correlation):
    """The user's own matrices."""

    def __init__(self, matrices: ArrayLike, K: int, antennas: Indices) -> None:
        super().__init__(K, antennas)
        if (shape := shape_of(matrices)) != (wanted := (K, len(antennas), self.N, self.N)):
            raise ValueError(
                f"correlation must have the shape (user, station, N, N) = {wanted}, with N the "
                f"most antennas of a station, not {shape}"
            )
        if (kind := np.asarray(matrices).dtype).kind not in "iufc":
            raise ValueError(f"correlation must hold numbers, not {kind}")
        self._matrices = np.array(matrices, complex)
        self._lift = np.concatenate([self._checked(piece) for piece in self.pieces()])
        self._matters = not all(
            (self.block(piece) == self.identity(piece)).all() for piece in self.pieces()
        )

    def _checked(self, stations: slice) -> Vector:
        """How far each matrix's least eigenvalue is under 0."""
        R, antennas = self._matrices[:, stations].swapaxes(0, 1), self._antennas[stations, None]

        def require(good: Array, otherwise: str) -> None:
            if not good.all():
                station, user = np.argwhere(~good)[0]
                raise ValueError(f"correlation[{user}, {stations.start + station}] {otherwise}")

        require(np.isfinite(R).all(axis=(2, 3)), "is not finite")
        size = np.abs(R).max(axis=(2, 3))
        skew = np.abs(R - R.conj().swapaxes(2, 3)).max(axis=(2, 3))
        require(skew <= _SLACK * size, "is not Hermitian")
        lowest = np.linalg.eigvalsh(_hermitian(R))[..., 0]
        require(lowest >= -_SLACK * size * antennas, "is not positive semi-definite")
        require(
            np.abs(np.trace(R, axis1=2, axis2=3) - antennas) <= 10 * _SLACK * antennas,
            "must have its station's count of antennas as its trace; divide each matrix by its "
            "gain, which is its trace over that count",
        )
        beyond = (R * ~self._exists(stations)).any(axis=(2, 3))
        require(~beyond, "must be 0 beyond its station's antennas")
        return np.maximum(-lowest, 0)

    @property
    def matters(self) -> bool:
        return self.N > 1 and self._matters

    def block(self, stations: slice) -> Array:
        lift = self._lift[stations, :, None, None] * self.identity(stations)
        return np.ascontiguousarray(_hermitian(self._matrices[:, stations].swapaxes(0, 1)) + lift)

    def whole(self) -> Array:
        return self._matrices.copy()


def _hermitian(R: Array) -> Array:
    return np.asarray((R + R.conj().swapaxes(2, 3)) / 2)
