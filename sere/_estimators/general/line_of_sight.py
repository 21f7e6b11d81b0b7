"""A beam's own gain Y where its user has a line of sight of random phase.

The beam's amplitude V then has one column o whose variable is a phase, and does not fade. At one
station, mode j of V has the weight t_j, and the *share* λ_j = |entry o of its right eigenvector|².
With q(s) = 1 - Σ_j λ_j s t_j / (1 + s t_j), the station's factor of Y's Laplace transform is

    Π_j (1 + s t_j)⁻¹ · exp(1 - 1/q) / q

Shares go by (beam, station, mode). With λ = 0 all is as in `own_gain`.
"""

from typing import NamedTuple

import numpy as np

from sere._estimators.general import grouped, matrix_kernels
from sere._model.channel_statistics import Spatial
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.hermitian import Size
from sere._numerics.jit import kernel, summed
from sere._types import Array, Indices, Vector

_LEAST_FADING = 1e-9  # of a station's shares, so that q stays positive


class Columns(NamedTuple):
    """The lines of sight at one transmitter, whitened as in `matrix`."""

    own: Array
    """(beam, station, N): V's column o."""
    stack: Array
    """What suppressing leaves of every user's amplitude; grouped, unless it is complex."""
    column: Indices
    """Each user's own column in that."""

    @classmethod
    def of(cls, spatial: Spatial, V: Array, streams: Indices, stack: Array) -> "Columns | None":
        if spatial.places is None:
            return None
        column = spatial.N + spatial.places
        return cls(V[np.arange(len(V)), :, :, column[streams]], stack, column)

    def power(self) -> Vector:
        """By (beam, station)."""
        return np.asarray(np.vecdot(self.own, self.own).real)

    def steady_gain(self) -> Vector:
        """Per beam, what the variance of its own gain loses because a phase does not fade."""
        return np.asarray((self.power() ** 2).sum(axis=1))

    def steady_interference(self) -> Vector:
        """(beam, user): the coherent power of a Rician x with the same fourth moment as x_kb.

        At each station the product of two lines of sight has a constant size, and a random phase.
        """
        stack, L = self.stack, self.own.shape[1]
        users = np.arange(len(stack))
        heard = (stack if stack.dtype.kind == "c" else grouped.ungrouped(stack, users, L))[
            users, :, :, self.column
        ]
        products = self.own.conj().swapaxes(0, 1) @ heard.transpose(1, 2, 0)
        return np.asarray(np.linalg.norm(products.real**2 + products.imag**2, axis=0))


@kernel
def modes_of(V: Array, column: Array, size: Size) -> tuple[Array, Vector, Array]:
    """Square matrices with V's V Vᴴ and orthogonal columns, and their squared norms.

    The third is `column` in terms of those modes; `shares_of` takes it.
    """
    S, L, N = len(V), V.shape[1], len(size)
    lower, F = hermitian.factors(matrix_kernels.squares(V, size).reshape((S * L, N * N)), N)
    modes, coordinates = lower.reshape((S, L, N, N)), np.zeros((S, L, N), np.complex128)
    norms = matrix_kernels.to_modes(modes, size)
    # Through (V Vᴴ)⁻¹ = Fᴴ F, since weak modes are not orthogonal enough to project on.
    solved = np.empty(N, np.complex128)
    for s in range(S):
        for j in range(L):
            for a in range(N):
                whitened = solved[a] = 0j
                for b in range(a + 1):
                    whitened += F[s * L + j, a, b] * column[s, j, b]
                for b in range(a + 1):
                    solved[b] += F[s * L + j, a, b].conjugate() * whitened
            for a in range(N):
                for b in range(N):
                    coordinates[s, j, b] += modes[s, j, a, b].conjugate() * solved[a]
    return modes, norms, coordinates


@kernel
def shares_of(coordinates: Array) -> Vector:
    shares = np.empty(coordinates.shape)
    for s in range(len(shares)):
        for j in range(coordinates.shape[1]):
            row = shares[s, j]
            for a in range(len(row)):
                row[a] = coordinates[s, j, a].real ** 2 + coordinates[s, j, a].imag ** 2
            total = max(summed(row) + _LEAST_FADING, 1.0)
            for a in range(len(row)):
                row[a] /= total
    return shares


def as_equal_modes(t: Vector, shares: Vector) -> tuple[Vector, Vector]:
    """As `matrix_kernels.as_equal_modes`. The less a station fades, the more modes it has."""
    t = t.reshape(shares.shape)
    mean = t.sum(axis=2)
    variance = np.maximum(np.vecdot(t, t) - np.vecdot(t, shares) ** 2, _LEAST_FADING * mean**2)
    return ratio(variance, mean), ratio(mean**2, variance, 1.0)
