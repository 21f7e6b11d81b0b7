"""MMSE estimates of spatially correlated channels. Gains are over the noise power.

Ψ_t = Σ_{i on t} R_i + I / (τ power)      ĥ_k = A_k w_t      A_k A_iᴴ = R_k Ψ_t⁻¹ R_i

With a line of sight, R is the scattered part, and ĥ_k also has the known e^(iφ) b_k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sere._errors import SizeError
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.jit import kernel, maximum
from sere._propagation.correlation import Correlation
from sere._types import Array, Indices, Vector

MAX_WIDE_ENTRIES = 2**28
FEWEST_FOR_BLAS = 24
"""From so many antennas a station, BLAS multiplies their matrices faster than our loops."""


@dataclass(frozen=True, eq=False)
class Spatial:
    """By (station, user), so that a transmitter reads whole blocks."""

    amplitude: Array
    """(station, user, N, N): A."""
    error: Vector | None
    """(station, user, N²): the packed covariance C = R - A Aᴴ. None under perfect knowledge."""
    diversity: Vector
    """(user, station): (tr R)² / tr R², how many antennas fade independently, in effect."""
    mean: Array | None = None
    """(station, user, N): b."""
    places: Indices | None = None
    """With b: each user's place among those of its pilot."""
    is_toeplitz: bool = False
    """Whether every R is, and there is no b."""

    @classmethod
    def of_estimates(cls, A: Array, C: Array) -> "Spatial":
        """From A and C by (user, station), for another estimator than MMSE."""
        K, L, N, _ = A.shape
        amplitude = np.ascontiguousarray(A.swapaxes(0, 1), complex)
        error = np.ascontiguousarray(hermitian.packed(C).swapaxes(0, 1))
        return cls(amplitude, error, np.full((K, L), float(N)))

    @property
    def N(self) -> int:
        return int(self.amplitude.shape[-1])

    @cached_property
    def wide_amplitude(self) -> Array:
        """A, and b in a column of the user's own: to second order a phase is an entry of w."""
        if self.mean is None or self.places is None:
            return self.amplitude
        (L, K, N), columns = self.mean.shape, self.N + int(self.places.max()) + 1
        check_wide_size(K, L, N, columns - N)
        wide = np.zeros((L, K, N, columns), complex)
        wide[..., :N] = self.amplitude
        wide[:, np.arange(K), :, N + self.places] = self.mean.swapaxes(0, 1)
        return wide


def check_wide_size(K: int, stations: int, N: int, copilots: int) -> None:
    if K * stations * N * (N + copilots) > MAX_WIDE_ENTRIES:
        raise SizeError(
            "with line of sight, the estimators allow users x stations x antennas x (antennas + "
            f"users on a pilot) of at most {MAX_WIDE_ENTRIES:,}, not {K:,} x {stations:,} x {N} x "
            f"({N} + {copilots:,}); use more pilots, or sere.rates"
        )


def covariances(correlation: Correlation, gains: Vector, stations: slice) -> Array:
    """R, by (station, user)."""
    R = correlation.definite(stations)
    R *= gains.T[stations, :, None, None]
    return np.ascontiguousarray(R)


def spatial_of(
    correlation: Correlation,
    mean: Array | None,
    gains: Vector,
    pilot: Indices,
    noise: float | None,
    watts: Vector,
) -> Spatial:
    """`noise` is 1 / (τ power), or None for perfect knowledge. Channels are times √`watts`."""
    (K, L), N = gains.shape, correlation.N
    amplitude, diversity = np.empty((L, K, N, N), complex), np.empty((K, L))
    error = None if noise is None else np.empty((L, K, N * N))
    b = None if mean is None else (np.sqrt(gains)[:, :, None] * mean).swapaxes(0, 1)
    for piece in correlation.pieces():
        R = covariances(correlation, gains, piece)
        diversity[:, piece] = _diversity(R) if b is None else _diversity_in_sight(R, b[piece])
        if error is None:
            hermitian.to_factors(R.reshape(-1, N, N))
            amplitude[piece] = R * np.sqrt(watts)[:, None, None]
        else:
            whitening = pilot_whitening(R, pilot, noise or 0.0)
            estimates = _estimates if N < FEWEST_FOR_BLAS else _estimates_by_blas
            estimates(R, pilot, whitening, watts, amplitude[piece], error[piece])
    if b is None:
        return Spatial(amplitude, error, diversity, is_toeplitz=correlation.is_toeplitz)
    places = np.tril(pilot[:, None] == pilot, -1).sum(axis=1)
    return Spatial(amplitude, error, diversity, b * np.sqrt(watts)[:, None], places)


def _diversity_in_sight(R: Array, b: Array) -> Vector:
    """The squared mean of ‖h‖² over its variance."""
    mean = np.trace(R, axis1=2, axis2=3).real + np.vecdot(b, b).real
    variance = (
        np.vecdot(R, R).real.sum(axis=2) + 2 * np.vecdot(b, np.vecdot(b[:, :, None].conj(), R)).real
    )
    return ratio(mean**2, variance, 1.0).T


@kernel
def _diversity(R: Array) -> Vector:
    L, K, N, _ = R.shape
    out = np.ones((K, L))
    for j in range(L):
        for k in range(K):
            trace = squares = 0.0
            for a in range(N):
                trace += R[j, k, a, a].real
                for b in range(N):
                    squares += R[j, k, a, b].real ** 2 + R[j, k, a, b].imag ** 2
            if squares > 0:
                out[k, j] = trace * trace / squares
    return out


@kernel
def pilot_whitening(R: Array, pilot: Indices, noise: float) -> Array:
    """(station, pilot, N, N): the lower F with F Ψ Fᴴ = I."""
    L, K, N, _ = R.shape
    out = np.zeros((L, maximum(pilot) + 1, N, N), np.complex128)
    for j in range(L):
        for k in range(K):
            for a in range(N):
                for b in range(a + 1):
                    out[j, pilot[k], a, b] += R[j, k, a, b]
        for t in range(out.shape[1]):
            one = out[j, t]
            for a in range(N):
                one[a, a] += noise
            hermitian.factorize(one, N)
            hermitian.invert_lower(one, N)
    return out


def _estimates_by_blas(
    R: Array, pilot: Indices, whitening: Array, watts: Vector, A: Array, error: Vector
) -> None:
    from scipy.linalg.blas import ztrmm

    for j, k in np.ndindex(R.shape[:2]):  # BLAS sees each matrix transposed
        factor = whitening[j, pilot[k]].conj().T
        A[j, k] = known = ztrmm(np.sqrt(watts[k]), factor, R[j, k].T, trans_a=1).T
        unknown = watts[k] * R[j, k] - known @ known.conj().T
        error[j, k] = hermitian.packed(unknown)


@kernel
def _estimates(
    R: Array, pilot: Indices, whitening: Array, watts: Vector, A: Array, error: Vector
) -> None:
    L, K, N, _ = R.shape
    for j in range(L):
        for k in range(K):
            t, root = pilot[k], np.sqrt(watts[k])
            for a in range(N):
                for b in range(N):
                    entry = 0j
                    for c in range(b + 1):
                        entry += R[j, k, a, c] * whitening[j, t, b, c].conjugate()
                    A[j, k, a, b] = complex(root * entry.real, root * entry.imag)
            for a in range(N):
                for b in range(a + 1):
                    entry = watts[k] * R[j, k, a, b]
                    for c in range(N):
                        entry -= A[j, k, a, c] * A[j, k, b, c].conjugate()
                    error[j, k, a * N + b] = entry.real + entry.imag
                    error[j, k, b * N + a] = entry.real - entry.imag
