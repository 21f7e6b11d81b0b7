"""The basis in which Hermitian Toeplitz matrices are real, so that their products cost less.

With J the matrix that reverses the antennas, such an R has J R J = conj R. So have the sums,
products and inverses that the equations make of them. For each, Qᴴ R Q = Re R - Im R J is real,
where Q = (I + i J) / √2 is unitary. No rate depends on the basis of a station's antennas.
"""

import numpy as np

from sere._numerics.jit import kernel
from sere._types import Array, Vector


def amplitudes(A: Array) -> Array:
    """Qᴴ A, for matrices in the last two axes. It stays complex, but A_k A_iᴴ becomes real."""
    return np.asarray(np.sqrt(0.5) * (A - 1j * A[..., ::-1, :]))


@kernel
def covariances(rows: Vector, N: int) -> Vector:
    """Qᴴ R Q, for rows of packed matrices."""
    out = np.empty(rows.shape)
    given, turned = rows.reshape((-1, N, N)), out.reshape((-1, N, N))
    for m in range(len(given)):
        R = given[m]
        for a in range(N):
            for b in range(a + 1):
                real = 0.5 * (R[a, b] + R[b, a])
                imaginary = 0.5 * (R[a, N - 1 - b] - R[N - 1 - b, a])
                turned[m, a, b] = turned[m, b, a] = real - imaginary
    return out
