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
from sere._model.spatial import Spatial
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.hermitian import Size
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


def modes_of(V: Array, column: Array, size: Size) -> tuple[Array, Vector, Array]:
    """Square matrices with V's V Vᴴ and orthogonal columns, and their squared norms.

    The third is `column` in terms of those modes; `shares_of` takes it.
    """
    (S, L, N), squares = column.shape, matrix_kernels.squares(V, size)
    modes, F = (one.reshape(S, L, N, N) for one in hermitian.factors(squares.reshape(S * L, -1), N))
    norms = matrix_kernels.to_modes(modes, size)
    # Through (V Vᴴ)⁻¹, since weak modes are not orthogonal enough to project on.
    whitened = np.einsum("slab,slb->sla", F, column)
    solved = np.einsum("slab,sla->slb", F.conj(), whitened)
    return modes, norms, np.einsum("slab,sla->slb", modes.conj(), solved)


def shares_of(coordinates: Array) -> Vector:
    shares = coordinates.real**2 + coordinates.imag**2
    return np.asarray(shares / np.maximum(shares.sum(axis=2, keepdims=True) + _LEAST_FADING, 1))


def as_equal_modes(t: Vector, shares: Vector) -> tuple[Vector, Vector]:
    """As `matrix_kernels.as_equal_modes`. The less a station fades, the more modes it has."""
    t = t.reshape(shares.shape)
    mean = t.sum(axis=2)
    variance = np.maximum(np.vecdot(t, t) - np.vecdot(t, shares) ** 2, _LEAST_FADING * mean**2)
    return ratio(variance, mean), ratio(mean**2, variance, 1.0)
