"""The paper's stabilised equations for one subnetwork, with p = -ψ̂ and μ = μ̂.

    φ = 1 / (α + T p)        p = 1 / (1 + Tᵀ φ)
    λ = φ² (1 + T μ)         μ = p² Tᵀ λ

Here T is θ over the reference gain and α is `RateRequest.regularizer`; that rescales φ, λ and μ and
changes no power. A station's antennas share a column, which carries their count as a weight.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sere._errors import ConvergenceError, InfeasibleError
from sere._estimators import newton
from sere._estimators.clustered.solver_kernels import (
    conjugate_gradients,
    first_moments,
    second_moments,
)
from sere._model.precision import SINGLE_TOLERANCE
from sere._model.precoders import separable
from sere._model.request import RateRequest
from sere._numerics.jit import kernel
from sere._numerics.threads import single_threaded_blas
from sere._types import Block, Vector

DOUBLE_TOLERANCE = 1e-12
ACCEPTED_RESIDUAL = 1e-9
MOST_LINEAR_PASSES = 5000

# Slow convergence means poor conditioning, which single precision cannot afford.
_MOST_SINGLE_LOAD = 0.8
_MOST_SINGLE_PASSES = 20
_SINGLE_RANGE = 1e10
_MOST_ANDERSON_PASSES = 60


class FixedPoint(NamedTuple):
    padded_gains: Block
    weights: Vector
    alpha: float
    phi: Vector
    p: Vector
    mu: Vector
    """Summed over each station's antennas."""
    t_p: Vector
    t_mu: Vector
    iterations: int
    residual: float

    @property
    def gains(self) -> Block:
        return self.padded_gains[:, : len(self.p)]

    def linear_solve(self, rhs: Vector) -> tuple[Vector, Vector]:
        """x and T x from the linearised equations, which are their own adjoint."""
        diagonal = 1 / (self.weights * self.p**2)
        tolerance = SINGLE_TOLERANCE if self.gains.dtype == np.float32 else DOUBLE_TOLERANCE
        return conjugate_gradients(
            self.padded_gains,
            self.phi**2,
            diagonal,
            1 / diagonal,
            rhs,
            tolerance,
            MOST_LINEAR_PASSES,
        )[:2]


def solve(request: RateRequest, m: int) -> FixedPoint:
    """Solve to tolerance, in single precision where that is allowed and safe."""
    if request.dtype is np.float32:
        gains = request.own_gains(m, np.float32, padded=True)
        weights, alpha = request.antennas(m), request.regularizer(m)
        point = FixedPoint(
            gains, weights, alpha, *both_systems(gains, weights, alpha, request.tolerance)
        )
        if point.residual <= request.tolerance:
            return point
        del gains, point  # or a large subnetwork would be held in both precisions
    return solve_in_double(request, m)


def solve_in_double(request: RateRequest, m: int) -> FixedPoint:
    gains = request.own_gains(m, np.float64, padded=True)
    return solve_double(gains, request.antennas(m), request.regularizer(m), m)


@kernel
def both_systems(
    gains: Block, weights: Vector, alpha: float, tolerance: float
) -> tuple[Vector, Vector, Vector, Vector, Vector, int, float]:
    """`FixedPoint`'s fields from φ on. A residual of inf asks for a retry in double precision."""
    antennas = 0.0
    for j in range(len(weights)):
        antennas += weights[j]
    if len(gains) / antennas > _MOST_SINGLE_LOAD:
        return weights, weights, weights, weights, weights, 0, np.inf
    start = 1 - len(gains) / antennas
    p, t_p, passes, error = first_moments(
        gains, weights, alpha, start, tolerance, _MOST_SINGLE_PASSES
    )
    phi = np.empty(len(t_p))
    for i in range(len(phi)):
        phi[i] = 1 / (alpha + t_p[i])
        if not (t_p[i] > 1 / _SINGLE_RANGE and phi[i] > 1 / _SINGLE_RANGE):
            error = np.inf
    if not error <= tolerance:
        return phi, p, p, t_p, t_p, passes, np.inf
    mu, t_mu, more, second_error = second_moments(
        gains, weights, phi, p, tolerance, _MOST_SINGLE_PASSES
    )
    residual = error if second_error <= error else second_error
    return phi, p, mu, t_p, t_mu, passes + more, residual


def solve_double(
    gains: Block, weights: Vector, alpha: float, m: int, tolerance: float = DOUBLE_TOLERANCE
) -> FixedPoint:
    """From padded gains."""
    if alpha == 0:
        require_separable(gains[:, : len(weights)], weights, m)
    start = max(1 - len(gains) / weights.sum(), 0.1)
    p, t_p, passes, error = first_moments(
        gains, weights, alpha, start, tolerance, _MOST_ANDERSON_PASSES
    )
    if not error <= tolerance:
        with single_threaded_blas(), np.errstate(all="ignore"):
            point_at, p = partial(_point, gains, weights, alpha), np.full(len(p), start)
            p, t_p, more, error = newton.solve(point_at, weights, p, tolerance)
        passes += more
    phi = 1 / (alpha + t_p)
    mu, t_mu, more, second_error = second_moments(
        gains, weights, phi, p, tolerance, MOST_LINEAR_PASSES
    )
    accepted = max(tolerance, ACCEPTED_RESIDUAL)
    if not (error <= accepted and second_error <= accepted):
        raise ConvergenceError(
            f"the fixed point of subnetwork {m} stopped at a residual of "
            f"{max(error, second_error):.1e}; its channel is nearly singular, so raise alpha"
        )
    residual = max(error, second_error)
    return FixedPoint(gains, weights, alpha, phi, p, mu, t_p, t_mu, passes + more, residual)


def require_separable(gains: Block, weights: Vector, m: int) -> None:
    if not separable(gains, weights):
        raise InfeasibleError(
            f"zero-forcing is impossible in subnetwork {m}: zero gains leave some of its users "
            "without an antenna of their own; use precoder='rzf'"
        )


def _point(padded_gains: Block, weights: Vector, alpha: float, p: Vector) -> newton.Point:
    gains = padded_gains[:, : len(p)]
    t_p = gains @ (weights * p)
    phi = 1 / (alpha + t_p)

    def solve(diagonal: Vector, rhs: Vector, residual: float) -> tuple[Vector, int]:
        system = padded_gains, phi**2, diagonal, 1 / diagonal
        x, _, passes, _ = conjugate_gradients(*system, rhs, min(residual, 1e-3), MOST_LINEAR_PASSES)
        return x, passes

    return newton.Point(phi @ gains, np.log(alpha + t_p).sum(), solve, t_p)


@single_threaded_blas()
def iterate(request: RateRequest, m: int, count: int) -> FixedPoint:
    """Algorithm 1 to the letter: `count` plain iterations of each system, started from ones."""
    padded_gains, weights = request.own_gains(m, np.float64, padded=True), request.antennas(m)
    gains, alpha = padded_gains[:, : len(weights)], request.regularizer(m)
    if alpha == 0:
        require_separable(gains, weights, m)
    one = request.gains.reference / weights.sum()  # the paper's φ = 1, in these units
    phi, lam = np.full(len(gains), one), np.full(len(gains), one**2)
    for _ in range(count):
        p = 1 / (1 + phi @ gains)
        t_p = gains @ (weights * p)
        phi, last_phi = 1 / (alpha + t_p), phi
    for _ in range(count):
        mu = weights * p**2 * (lam @ gains)
        t_mu = gains @ mu
        lam, last_lam = phi**2 * (1 + t_mu), lam
    residual = float(max(np.abs(last_phi / phi - 1).max(), np.abs(last_lam / lam - 1).max()))
    return FixedPoint(padded_gains, weights, alpha, phi, p, mu, t_p, t_mu, 2 * count, residual)
