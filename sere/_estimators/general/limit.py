"""What the large-system limit of one transmitter holds, and its part of the beams' moments.

A station has `width` *components*: one number without correlation, and a packed matrix with it.
Either way a trace over a transmitter's antennas is a dot product over its components.
"""

from typing import NamedTuple

import numpy as np

from sere._errors import ConvergenceError
from sere._model.beams import BeamMoments, Beams
from sere._model.precoders import Transmitter
from sere._numerics.jit import inlined_kernel, kernel
from sere._types import Array, Indices, Vector

NO_ERROR, _UNCHANGED = np.zeros((0, 0)), np.zeros(0)
_ACCEPTED_RESIDUAL = 1e-5


class Limit(NamedTuple):
    transmitter: Transmitter
    u: Array
    """(user, beam): E x_kb."""
    q: Vector
    """(beam, component): E v vᴴ."""
    y_squared: Vector
    """(user, component): what is left of each user's estimate after its pilot's suppression."""
    error: Vector
    """(user, component): the covariance of what is not known; `NO_ERROR` if all is."""
    identity: Vector
    """Per component, so that E‖v‖² = q @ identity."""
    suppression: Vector
    """Per user, the share 1 - Φ_kk of its channel that the precoder inverts."""
    passes: int
    residual: float
    steady: Vector | None = None
    """Per beam, what a line of sight takes off the variance of its own gain, by not fading."""

    def per_station(self, components: Vector) -> Vector:
        """Sums along the last axis."""
        stations = len(self.transmitter.stations)
        if components.shape[-1] == stations:
            return components
        return np.asarray(components.reshape(*components.shape[:-1], stations, -1).sum(axis=-1))

    def variance(self) -> Vector:
        """(beam, user): Var x_kb."""
        variance = self.q.dot(self.y_squared.T)
        if len(self.error):
            variance += self.q.dot(self.error.T)
        if self.steady is not None:
            variance[np.arange(len(variance)), self.transmitter.streams] -= self.steady
        return np.asarray(variance)

    def place(self, beams: Beams, into: BeamMoments, own_variance: Vector = _UNCHANGED) -> None:
        """`own_variance` replaces that of each beam's own gain."""
        one, moments = self.transmitter, (self.u, self.variance(), self.q, self.identity)
        _place(
            one.beams,
            one.streams,
            beams.link_starts,
            beams.copilots,
            *moments,
            own_variance,
            *into,
        )


@inlined_kernel
def place_moments(
    own: Indices,
    streams: Indices,
    beams: Beams,
    moments: tuple[Array, Vector, Vector, Vector],
    own_variance: Vector,
    into: BeamMoments,
) -> None:
    """`Limit.place` for a kernel. `moments` is u, the variance, q and the identity."""
    _place(
        own,
        streams,
        beams.link_starts,
        beams.copilots,
        moments[0],
        moments[1],
        moments[2],
        moments[3],
        own_variance,
        into.mean,
        into.variance,
        into.energy,
    )


@kernel
def _place(
    own: Indices,
    streams: Indices,
    link_starts: Indices,
    copilots: Indices,
    u: Array,
    variance: Vector,
    q: Vector,
    identity: Vector,
    own_variance: Vector,
    means: Array,
    variances: Vector,
    energies: Vector,
) -> None:
    for s in range(len(own)):
        b, first = own[s], link_starts[own[s]]
        for k in range(len(u)):
            variances[b, k] = max(variance[s, k], 0.0)
        if len(own_variance):
            variances[b, streams[s]] = own_variance[s]
        for place in range(copilots.shape[1]):
            k = copilots[streams[s], place]
            means[b, place] = u[k, s] if k >= 0 else 0.0
        width = len(identity) // (link_starts[b + 1] - first)
        for j in range(len(identity) // width):
            energy = 0.0
            for c in range(j * width, (j + 1) * width):
                energy += q[s, c] * identity[c]
            energies[first + j] = max(energy, 0.0)


def solve_response(diagonal: Vector | float, coupling: Vector, rhs: Vector) -> Vector | None:
    """(diag - coupling) x = each row of `rhs`; None unless that is definite. Spoils `coupling`."""
    np.negative(coupling, out=coupling).flat[:: len(coupling) + 1] += diagonal
    from scipy.linalg.lapack import dposv

    _, solution, failed = dposv(coupling.T, rhs.T, overwrite_a=True)
    return None if failed else np.ascontiguousarray(solution.T)


def require_solved(solution: Vector | None, residual: float = 0.0) -> Vector:
    if not residual <= _ACCEPTED_RESIDUAL:
        raise ConvergenceError(
            f"a transmitter's fixed point stopped at a residual of {residual:.1e}; its channel is "
            "nearly singular, so raise the regularizer"
        )
    if solution is None:
        raise ConvergenceError("a transmitter's channel is nearly singular; raise the regularizer")
    return solution
