"""How much one subnetwork's precoder fluctuates around its fixed point (docs/correction.md).

Everything follows from the coupling a_ij = φ_i T_ij p_j, the response R = (I - [0 A; Aᵀ 0])⁻¹ and
d = ∂ ln(φ, p) / ∂α = (-λ/φ, μ/p). Here d and α are scaled by t = Σ μ, the trace of F Fᴴ.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sere._estimators.clustered.fixed_point import FixedPoint
from sere._estimators.clustered.fluctuation_kernels import (
    column_energy,
    edge_sums,
    power_sums,
    row_energy,
    scale_in_place,
    scaled,
)
from sere._estimators.quadrature import LARGEST_LOG_VARIANCE
from sere._propagation.gains import tiles
from sere._types import Array, Block, Indices, Vector

# A pair of user and foreign subnetwork that adds less than this to the relative variance of the
# user's interference gets a cheap formula. It trades time for at most 0.002 nat a pair.
_NEGLIGIBLE_VARIANCE = 2e-3
# In a large, lightly loaded subnetwork R is costly and close to I, so first-order forms stand in.
_MOST_SMALL_USERS = 64
_MOST_LIGHT_LOAD = 1 / 3

Cross = Callable[[Indices], Block]
"""Gives a new block of padded gains from a subnetwork's stations to some foreign users."""


class OwnStatistics(NamedTuple):
    """The law of t, and per user that of X, its channel's gain against all the other users'."""

    log_t_shift: float
    """E ln t - ln t̄."""
    log_t_variance: float
    t_on_x: Vector
    """∂ ln t / ∂ ln X."""
    x_mean: Vector
    """In units of 1/φ."""
    x_relative_variance: Vector
    leakage: Vector
    """Σ_{i≠k} |Q_ki|² / φ_k², which makes the intra-subnetwork interference."""


class Fluctuations:
    """To first order in R - I. `ExactFluctuations` keeps all of R."""

    def __init__(self, point: FixedPoint) -> None:
        self._point = point
        self._t = float(point.mu.sum())
        self._d_users = -point.phi * (1 + point.t_mu) / self._t
        self._d_stations = point.mu / (point.weights * point.p * self._t)

    @cached_property
    def _antenna_variance(self) -> Vector:
        """The variance of one antenna's share of the power: Σ_i b_ij², b = λ T p² / t."""
        point = self._point
        return column_energy(point.padded_gains, -self._d_users * point.phi, point.p**2)

    @cached_property
    def _shares(self) -> Vector:
        return self._point.mu / (self._point.weights * self._t)

    @cached_property
    def _stream_concentration(self) -> float:
        point = self._point
        streams = point.phi**2 * (point.t_p - point.alpha * point.t_mu) / self._t
        return float(streams @ streams)

    @cached_property
    def concentration(self) -> float:
        """The relative variance of its interference, at a user who hears all its antennas alike."""
        weights = self._point.weights
        of_antennas = max(float(weights @ self._shares**2), self._stream_concentration)
        return of_antennas + float(weights @ self._antenna_variance)

    def leakage_sums(self, cross: Cross, users: Indices) -> Vector:
        """`power_sums` of these foreign users."""
        columns = (self._point.weights, self._shares, self._antenna_variance)
        sums = np.empty((len(users), 4))
        for part in tiles(len(users), len(self._shares)):
            power_sums(cross(users[part]), *columns, sums[part])
        return sums

    def interference(
        self, cross: Cross, users: Indices, sums: Vector, scale: Vector
    ) -> tuple[Vector, ...]:
        """Variance, Σ (θ q)² and Σ (θ q)³ of those users' interference, each user's θ scaled."""
        mean = sums[:, 0] * scale
        squared = mean * mean
        squares = sums[:, 1] * squared
        fading = np.maximum(squares, squared * self._stream_concentration)  # exact if θ is flat
        near = (fading > _NEGLIGIBLE_VARIANCE).nonzero()[0]
        for some in (near[part] for part in tiles(len(near), len(self._shares) // 4)):
            least = squares[some]
            closer = self._fading_variance(cross(users[some]), scale[some], least)
            fading[some] = np.minimum(np.maximum(closer, least), squared[some])
        return fading + sums[:, 3] * squared, squares, sums[:, 2] * squared * mean

    def _fading_variance(self, cross: Block, scale: Vector, squares: Vector) -> Array:
        """E tr(Θ C Θ C) for the transmit covariance C: the antennas' terms, and the streams'."""
        point = self._point
        scale_in_place(cross, scale, point.weights * point.p**2)
        streams = cross.astype(point.padded_gains.dtype, copy=False) @ point.padded_gains.T
        return np.asarray(squares + row_energy(streams, self._d_users * point.phi))

    def _variance_gain(self, first_order_of_q: float) -> float:
        """Var t over its first-order term; this form is exact for equal gains under ZF."""
        return float(self._point.weights.sum() / (self._point.p @ self._point.weights)) ** 2

    def _leakage(self, own_energy: Vector) -> Vector:
        """λ / φ² - R_kk, with R_kk from the user's own row Σ_j a²."""
        return np.asarray(1 + self._point.t_mu - 1 / np.maximum(1 - own_energy, 1e-4))

    def own(self) -> OwnStatistics:
        point = self._point
        phi = self._point.phi
        d_users = self._d_users
        d_stations = self._d_stations
        through_phi = (phi * d_users**2).astype(point.padded_gains.dtype) @ point.padded_gains
        slopes = point.linear_solve(2 * (d_stations**2 / point.p - through_phi[: len(point.p)]))
        bias, first_order, first_order_of_q, rows = edge_sums(
            point.padded_gains,
            point.weights,
            phi,
            point.p,
            d_users,
            d_stations,
            *slopes,
            point.alpha * self._t,
        )
        variance = float(np.log1p(first_order * self._variance_gain(first_order_of_q)))
        variance = min(variance, LARGEST_LOG_VARIANCE)
        t_on_x, x_mean, x_variance, own_energy = rows
        leakage = np.maximum(self._leakage(own_energy), 0)
        relative = np.divide(x_variance, x_mean**2, out=np.zeros(len(phi)), where=x_variance > 0)
        shift = max(min(bias, 1.0), -1.0) - variance / 2  # a bias past 1 is no expansion
        return OwnStatistics(shift, variance, t_on_x.clip(-1, 1), x_mean, relative, leakage)


class ExactFluctuations(Fluctuations):
    @cached_property
    def _coupling(self) -> Block:
        """A, with each station's column scaled by the root of its antenna count."""
        point = self._point
        return scaled(point.padded_gains, point.phi, point.p * np.sqrt(point.weights))

    @cached_property
    def _response(self) -> Block:
        """The users' block of R: (I - A Aᵀ)⁻¹."""
        from scipy.linalg import get_blas_funcs, get_lapack_funcs

        A = self._coupling
        (syrk,) = get_blas_funcs(("syrk",), (A,))
        potrf, potri = get_lapack_funcs(("potrf", "potri"), (A,))
        system = syrk(-1.0, A.T, 1.0, np.eye(len(A), dtype=A.dtype, order="F"), trans=1, lower=1)
        factor, failed = potrf(system, lower=1)
        if failed:  # K = N at a tiny α is singular to rounding
            values, vectors = np.linalg.eigh(system)
            return np.asarray((vectors / np.maximum(values, 1e-9)) @ vectors.T)
        lower = potri(factor, lower=1, overwrite_c=1)[0]
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        return np.asarray(full)

    def _fading_variance(self, cross: Block, scale: Vector, squares: Vector) -> Array:
        """E tr(Θ C Θ C) = xᵀ (2 R D R D R - R D² R) x per row x = θ p, by users' blocks of R."""
        A, R = self._coupling, self._response
        x = scaled(cross, scale, self._point.p * np.sqrt(self._point.weights))
        x = x.astype(A.dtype, copy=False)
        users = (x @ A.T) @ R
        stations = users @ A
        stations += x
        stations *= self._d_stations.astype(A.dtype)
        users *= self._d_users.astype(A.dtype)
        both = users + stations @ A.T
        return np.asarray(
            np.vecdot(stations, stations) - np.vecdot(users, users) + 2 * np.vecdot(both @ R, both)
        )

    def _trace_variance(self) -> float:
        """Var(tr Q) / t² = dᵀ (R ∘ R) d - Σ d² R_uu, from the central limit theorem."""
        A, R = self._coupling, self._response
        d_users, d_stations = self._d_users.astype(A.dtype), self._d_stations.astype(A.dtype)
        mixed = R @ A
        weighted = mixed * d_stations
        loop = weighted @ A.T
        return float(
            d_users @ (R * R) @ d_users
            - d_users**2 @ R.diagonal()
            + 2 * d_users @ np.vecdot(weighted, mixed)
            + np.vdot(weighted, A * d_stations)
            + np.vdot(loop, loop.T)
        )

    def _variance_gain(self, first_order_of_q: float) -> float:
        """The theorem is for tr Q; its ratio to the first-order term carries over to t."""
        return max(1.0, self._trace_variance() / first_order_of_q) if first_order_of_q > 0 else 1.0

    def _leakage(self, own_energy: Vector) -> Vector:
        R, phi = self._response, self._point.phi
        return np.asarray(R @ phi.astype(R.dtype) / phi - R.diagonal())


def fluctuations_of(point: FixedPoint) -> Fluctuations:
    K = len(point.phi)
    light = K > _MOST_SMALL_USERS and K / point.weights.sum() <= _MOST_LIGHT_LOAD
    return Fluctuations(point) if light else ExactFluctuations(point)
