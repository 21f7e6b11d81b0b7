"""Linear channel estimators. A new one is a function, and its line in `CHANNEL_ESTIMATORS`.

After despreading, a station hears on pilot t the sum y_t of its streams' channels and of noise.
With R each channel's covariance, and F the lower triangular matrix that whitens y:

    Ψ_t = Σ_{i on t} R_i + noise I        F_t Ψ_t F_tᴴ = I        ĥ_k = A_k F_t y_t

So an estimator is its *amplitude* A, with E ĥ_k ĥ_iᴴ = A_k A_iᴴ, and the covariance C of its error.
Gains are over the noise power. A is times the root of the stream's `watts`, and C times those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sere._numerics import hermitian
from sere._numerics.jit import exact_kernel, inlined_kernel, kernel, maximum
from sere._types import Array, Indices, Vector


class PilotPhase(NamedTuple):
    """What some stations know before they estimate."""

    R: Array
    """(station, stream, N, N). An estimator may overwrite it."""
    pilot: Indices
    """(stream,)."""
    whitening: Array
    """(station, pilot, N, N): F."""
    watts: Vector
    """(stream,)."""


class LinearEstimator(NamedTuple):
    fill: Callable[[PilotPhase, Array, Vector], None]
    """Writes A by (station, stream, N, N), and the packed C by (station, stream, N²)."""
    knows_means: bool = False
    """Then it takes each line of sight b off y, and adds its own to ĥ. If not, R has b bᴴ."""


def wiener(phase: PilotPhase, A: Array, C: Vector) -> None:
    """The least mean square error (the book's 4.5 and 4.9): A = R Fᴴ, and C = R - A Aᴴ."""
    by_size = _wiener_by_loops if A.shape[-1] < hermitian.FEWEST_FOR_BLAS else _wiener_by_blas
    by_size(*phase, A, C)


def least_squares(phase: PilotPhase, A: Array, C: Vector) -> None:
    """It knows nothing, so ĥ = y, and precoders allow for no error."""
    A[:] = np.linalg.inv(phase.whitening)[:, phase.pilot] * np.sqrt(phase.watts)[:, None, None]
    C[:] = 0


CHANNEL_ESTIMATORS = {
    "mmse": LinearEstimator(wiener, knows_means=True),
    "lmmse": LinearEstimator(wiener),
    "ls": LinearEstimator(least_squares),
}


def whitening_of(R: Array, pilot: Indices, noise: Vector) -> Array:
    """F, for each station's `noise`. The shapes are those of `PilotPhase`."""
    received = _received(R, pilot, noise)
    hermitian.to_whitening(received.reshape(-1, *R.shape[2:]))
    return received


@kernel
def _received(R: Array, pilot: Indices, noise: Vector) -> Array:
    """The lower triangles of Ψ."""
    stations, streams, N, _ = R.shape
    out = np.zeros((stations, maximum(pilot) + 1, N, N), np.complex128)
    for j in range(stations):
        for k in range(streams):
            for a in range(N):
                for b in range(a + 1):
                    out[j, pilot[k], a, b] += R[j, k, a, b]
        for t in range(out.shape[1]):
            for a in range(N):
                out[j, t, a, a] += noise[j]
    return out


@inlined_kernel
def _pack_entry(entry: complex, a: int, b: int, N: int, packed: Vector) -> None:
    packed[a * N + b] = entry.real + entry.imag
    packed[b * N + a] = entry.real - entry.imag


@kernel
def _wiener_by_loops(
    R: Array, pilot: Indices, F: Array, watts: Vector, A: Array, C: Vector
) -> None:
    stations, streams, N, _ = R.shape
    for j in range(stations):
        for k in range(streams):
            t, root = pilot[k], np.sqrt(watts[k])
            for a in range(N):
                for b in range(N):
                    entry = 0j
                    for c in range(b + 1):
                        entry += R[j, k, a, c] * F[j, t, b, c].conjugate()
                    A[j, k, a, b] = complex(root * entry.real, root * entry.imag)
            for a in range(N):
                for b in range(a + 1):
                    entry = watts[k] * R[j, k, a, b]
                    for c in range(N):
                        entry -= A[j, k, a, c] * A[j, k, b, c].conjugate()
                    _pack_entry(entry, a, b, N, C[j, k])


def _wiener_by_blas(R: Array, pilot: Indices, F: Array, watts: Vector, A: Array, C: Vector) -> None:
    """BLAS sees each matrix transposed, and works in place."""
    from scipy.linalg.blas import zherk, ztrmm

    A[:], conjugates = R, F.conj()
    for j, k in np.ndindex(R.shape[:2]):
        ztrmm(np.sqrt(watts[k]), conjugates[j, pilot[k]].T, A[j, k].T, trans_a=1, overwrite_b=True)
        zherk(-1.0, A[j, k].T, watts[k], R[j, k].T, trans=2, overwrite_c=True)
        _pack_lower(R[j, k], C[j, k])


@kernel
def _pack_lower(matrix: Array, packed: Vector) -> None:
    for a in range(len(matrix)):
        for b in range(a + 1):
            _pack_entry(matrix[a, b], a, b, len(matrix), packed)


@exact_kernel
def scalar_wiener(
    gains: Vector, pilot: Indices, noise: Vector, watts: Vector
) -> tuple[Vector, Vector]:
    """`wiener` for independent antennas. The gains, A and C are by (stream, station).

    Here C = θ (Ψ - θ) / Ψ, with Ψ - θ added up from the streams before and after. Nothing is
    subtracted, so it holds at any SNR.
    """
    streams, stations = gains.shape
    others, A = np.zeros(gains.shape), np.empty(gains.shape)
    for first, end, step in ((0, streams, 1), (streams - 1, -1, -1)):
        so_far = np.zeros((maximum(pilot) + 1, stations))
        for k in range(first, end, step):
            for j in range(stations):
                others[k, j] += so_far[pilot[k], j]
                so_far[pilot[k], j] += gains[k, j]
    C = others  # each entry is replaced as it is read
    for k in range(streams):
        root, own, rest, amplitude = np.sqrt(watts[k]), gains[k], others[k], A[k]
        for j in range(stations):
            contamination = rest[j] + noise[j]
            received = contamination + own[j]
            amplitude[j] = own[j] * root / np.sqrt(received)
            rest[j] = own[j] * watts[k] * (contamination / received)
    return A, C
