"""One transmitter under correlated fading. `matrix_kernels` has the equations.

*Whitened* matrices are times each station's F, for which F X Fᴴ = I.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sere._errors import SizeError
from sere._estimators import newton
from sere._estimators.general import line_of_sight, matrix_passes, own_gain
from sere._estimators.general import matrix_kernels as kernels
from sere._estimators.general.limit import (
    NO_ERROR,
    Limit,
    require_solved,
    solve_response,
)
from sere._estimators.general.line_of_sight import Columns
from sere._estimators.general.own_gain import OwnGain
from sere._estimators.general.products import Products, products_for
from sere._estimators.general.scalar_kernels import block_starts
from sere._model.precoders import Transmitter
from sere._model.system import SystemModel
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._numerics.hermitian import Size
from sere._types import Array, Indices, Vector

MAX_ENTRIES = 2**28
_CRAWLING_TOLERANCE = 1e-9
LAST_STEP = 3  # tolerances; what a step leaves is mostly under a tenth of it


class Whitening(NamedTuple):
    """By station; both are lower triangular."""

    F: Array
    inverse: Array
    products: Products

    def undone(self, q: Vector, size: Size) -> Vector:
        """Fᴴ q F, for rows of packed matrices."""
        return self.products.congruent(np.conjugate(self.F.mT, order="C"), q, size)


class Solution(NamedTuple):
    limit: Limit
    size: Size
    whitening: Whitening
    V: Array
    """(beam, station, N, W), whitened, as are q and A."""
    q: Vector
    A: Array
    phi: Vector
    """Per beam, Φ_ii; under MR that is 1."""
    load: Vector
    """The packed I - X⁻¹ Z, whitened: the antennas that suppressing takes."""
    in_sight: Columns | None

    def unexplained(self, covariance: Vector) -> Vector:
        """Per beam, the variance of vᴴ C v that its Y leaves, for C with these components."""
        Q, N = hermitian.unpacked(self.q, len(self.size)), len(self.size)
        F, _, products = self.whitening
        C = hermitian.unpacked(products.congruent(F, covariance[None], self.size), N)
        CQ, of_gain = C @ Q, np.vecdot(self.q, self.q)
        variance, with_gain = (np.einsum("slab,slba->s", CQ, one).real for one in (CQ, Q))
        if sight := self.in_sight:
            steady = np.einsum("sla,lab,slb->sl", sight.own.conj(), C[0], sight.own).real
            variance = variance - np.vecdot(steady, steady)
            with_gain = with_gain - np.vecdot(steady, sight.power())
            of_gain = of_gain - sight.steady_gain()
        return np.asarray(variance - ratio(with_gain**2, of_gain))

    def corrected(self) -> tuple[Limit, OwnGain]:
        """Each beam's norm, gain and leakage, averaged over its own Y. This spoils `limit`."""
        after, gain = self._corrected(with_columns=False)
        return after.limit, gain

    def ergodic_terms(self) -> tuple[Limit, OwnGain, Callable[[Vector], Vector]]:
        """Likewise for the ergodic rate, with `unexplained`."""
        if self.in_sight is None:
            return *self.corrected(), self.unexplained
        after, gain = self._corrected(with_columns=True)
        assert after.in_sight
        limit = after.limit
        shares = ratio(after.in_sight.steady_interference(), limit.q @ limit.y_squared.T)
        shares[np.arange(len(shares)), limit.transmitter.streams] = 0
        return limit, gain._replace(steady_shares=np.minimum(shares, 1)), after.unexplained

    def _corrected(self, with_columns: bool) -> tuple["Solution", OwnGain]:
        limit, (S, L, N, _), size, sight = self.limit, self.V.shape, self.size, self.in_sight
        products = self.whitening.products
        if sight is None:
            norms, in_sight = products.to_modes(modes := self.V.copy(), size), None
        else:
            modes, norms, coordinates = line_of_sight.modes_of(self.V, sight.own, size)
            in_sight = line_of_sight.shares_of(coordinates)
        one, shares, after = limit.transmitter, norms / self.phi[:, None], self
        beams = self.phi, one.offset, not len(one.suppressed), one.streams, limit.u
        law, growth = own_gain.law_of(shares, np.ones(L * N), *beams, in_sight)
        if len(one.suppressed):
            inverted = kernels.inverted_share(self.A, self.V, self.load, size)
            direct = products.mode_squares(modes, size)
            kernels.grow(modes, growth, size)
            grown = products.mode_squares(modes, size)
            q, diffuse, together, amplified = kernels.reweight(
                direct, grown, inverted, self.q, growth, one.offset, size
            )
            grown = products.congruent(self.whitening.inverse, grown, size)
            limit.y_squared[one.streams] = one.offset * grown
            limit = limit._replace(q=self.whitening.undone(q, size))
            if sight:  # q holds the beam's own part several times, and a phase fades in none
                steady = np.vecdot(np.maximum(amplified - 1, 0), sight.power() ** 2)
                diffuse = np.maximum(diffuse - one.offset * growth.overall * steady, 0)
            if sight and with_columns:  # the line of sight's part of the new q
                own = np.einsum("slab,slb,sl->sla", modes, coordinates, np.sqrt(amplified))
                sight = sight._replace(own=own)
            after = self._replace(limit=limit, q=q, in_sight=sight)
        else:  # MR's moments are exact already
            diffuse, together = np.zeros(S), np.ones(S)
        if in_sight is None:
            each, counts = kernels.as_equal_modes(law.t, size)
        else:
            each, counts = line_of_sight.as_equal_modes(law.t, in_sight)
        own_gain.add_unknown(diffuse, one.streams, limit.q, limit.error)
        return after, OwnGain(law, each, counts, diffuse, together)


def _respond(W: Vector, rhs: Vector, L: int) -> Vector | None:
    """(I - Wᵀ W)⁻¹ for each row; among stations or among pairs of users, whichever are fewer."""
    rhs = rhs.reshape(len(rhs), L, -1).mT.reshape(rhs.shape)
    if len(W) >= W.shape[1]:
        response = solve_response(1.0, W.T @ W, rhs)
    elif (response := solve_response(1.0, W @ W.T, rhs @ W.T)) is not None:
        response = rhs + response @ W
    return None if response is None else response.reshape(len(rhs), -1, L).mT.reshape(rhs.shape)


class _Point(NamedTuple):
    """The equations at one X, whitened."""

    F: Array
    inverse: Array
    H: Vector
    """Every user's A; grouped, as is V."""
    V: Vector
    phi: Array
    W: Vector
    load: Vector
    step: Vector
    """What a plain pass would add to X."""


def _fixed_point(
    A: Vector,
    starts: Indices,
    one: Transmitter,
    places: Indices,
    tolerance: float,
    products: Products,
) -> tuple[_Point, Vector, int, float]:
    """The point and its whitened q. Newton's method takes over where plain passes crawl or stall.

    The map is monotone and concave, so from above the solution Newton's steps never overshoot.
    """
    size, Z, L, before = (0,) * A.shape[2], one.Z.ravel(), len(one.stations), np.inf
    W = products.pair_rows(A, one.suppressed, starts, L, size)
    X, passes = matrix_passes.iterate(W, starts, Z, one.offset, LAST_STEP * tolerance, size)
    # Where the passes crawl, a small residual hides a large error.
    if passes == matrix_passes.MOST_PASSES:
        tolerance = min(tolerance, _CRAWLING_TOLERANCE)
    del W  # the next can then have its memory, which is in the cache
    for _ in range(newton.MOST_STEPS):
        point = _Point(*products.equations(X, Z, A, one.suppressed, starts, one.offset, size))
        direct = products.squares(point.V[places], L, size)
        residual = float(np.abs(point.step).max())
        if len(direct) == 1 and residual <= tolerance:  # one right side is worth no factorisation
            q, is_solved = matrix_passes.conjugate_gradients(point.W, direct[0], L, tolerance)
            if is_solved:
                return point, q[None], passes, residual
        response = _respond(point.W, np.vstack([point.step, direct]), L)
        if response is not None and (residual <= tolerance or before <= residual < 1e-6):
            break
        passes, before = passes + 1, residual
        if response is None and one.offset:
            X = Z + products.squares(A[one.suppressed], L, size).sum(axis=0)
        else:
            step = point.step if response is None else response[0]
            X = X + products.congruent(point.inverse, step[None], size)[0]
    return point, require_solved(response, residual)[1:], passes, residual


@lru_cache(128)
def _identity(N: int, stations: int) -> Vector:
    return np.tile(hermitian.packed_identity(N), stations)


def solve(system: SystemModel, transmitter: Transmitter, tolerance: float) -> Solution:
    _, streams, stations, users, Z, offset = transmitter
    spatial, pilot, K = system.statistics.spatial, system.statistics.pilot, system.streams.size
    assert spatial is not None
    N, size, identity = spatial.N, (0,) * spatial.N, _identity(spatial.N, len(stations))
    products = products_for(spatial)
    L, suppression, amplitude = len(stations), np.zeros(K), spatial.wide_amplitude
    error = NO_ERROR if spatial.error is None else kernels.gathered(spatial.error, stations)
    if not len(users):  # MR suppresses nobody, so X = I and V = A
        parts = amplitude.reshape(len(amplitude), K, -1).view(float)
        flat = kernels.gathered(parts, stations).view(complex)
        amplitudes = flat.reshape(K, L, N, -1)
        u = flat.conj() @ flat[streams].T * (pilot[:, None] == pilot[streams])
        Y = kernels.squares(amplitudes, size)
        V = amplitudes[streams]
        inverse, F = hermitian.factors(Z, N)
        in_sight = Columns.of(spatial, V, streams, amplitudes)
        steady = in_sight.steady_gain() if in_sight else None
        limit = Limit(transmitter, u, Y[streams], Y, error, identity, suppression, 0, 0.0, steady)
        ones = np.ones(len(streams))
        return Solution(
            limit,
            size,
            Whitening(F, inverse, products),
            V,
            limit.q,
            V,
            ones,
            0 * identity,
            in_sight,
        )
    starts, places = block_starts(pilot, users), np.empty(K, np.int64)
    check_size(int((sizes := starts[1:] - starts[:-1]) @ sizes), len(identity))
    places[users] = each = np.arange(len(users))
    places = places[streams]
    A = products.stacked(amplitude, stations, size)
    point, q, passes, residual = _fixed_point(A, starts, transmitter, places, tolerance, products)
    whitening, Y = Whitening(point.F, point.inverse, products), point.H
    H, V = products.ungrouped(point.H, streams, L), products.ungrouped(point.V, places, L)
    u = kernels.receive(Y, pilot, users, starts, point.V, point.phi, offset)
    suppression[users] = u[users, each].real
    in_sight = Columns.of(spatial, V, streams, Y)
    limit = Limit(
        transmitter,
        u.take(places, axis=1),
        whitening.undone(q, size),
        products.squares(products.by_factors(point.inverse, Y, size), L, size),
        error,
        identity,
        suppression,
        passes,
        residual,
        offset * in_sight.steady_gain() if in_sight else None,
    )
    phi = point.phi[places, places - starts[starts.searchsorted(places, "right") - 1]].real.copy()
    return Solution(limit, size, whitening, V, q, H, phi, point.load, in_sight)


def check_size(pairs: int, components: int) -> None:
    if pairs * components > MAX_ENTRIES:
        raise SizeError(
            "with correlation, a transmitter's pairs of users on one pilot times its stations x "
            f"antennas² may be at most {MAX_ENTRIES:,}, and one has {pairs:,} x {components:,}; "
            "let fewer stations serve each user, or use more pilots"
        )
