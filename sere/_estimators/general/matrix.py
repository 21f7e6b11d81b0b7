"""One transmitter under correlated fading. `matrix_kernels` has the equations.

*Whitened* matrices are times each station's F, for which F X Fᴴ = I.
"""

from typing import NamedTuple

import numpy as np

from sere._estimators.general import matrix_kernels as kernels
from sere._estimators.general import own_gain
from sere._estimators.general.limit import MOST_NEWTON_STEPS, Limit, require_solved, solve_response
from sere._estimators.general.matrix_kernels import Size
from sere._estimators.general.own_gain import Growth, OwnGain
from sere._estimators.general.scalar_kernels import block_starts
from sere._model.plan import Plan
from sere._model.precoders import Transmitter
from sere._numerics import hermitian
from sere._numerics.arrays import ratio
from sere._types import Array, Indices, Vector

MAX_ENTRIES = 2**28


class Whitening(NamedTuple):
    """By station."""

    F: Array
    adjoint: Array
    inverse: Array

    @classmethod
    def of(cls, X: Vector, N: int) -> "Whitening":
        inverse, F = hermitian.factors(X.reshape(-1, N * N), N)
        return cls(F, np.ascontiguousarray(F.conj().swapaxes(1, 2)), inverse)


class Solution(NamedTuple):
    limit: Limit
    size: Size
    whitening: Whitening
    V: Array
    """(beam, station, N, N), whitened, as are q and A."""
    q: Vector
    A: Array
    phi: Vector
    """Per beam, Φ_ii; under MR that is 1."""
    load: Vector
    """(station,): tr(I - X⁻¹ Z), the antennas that suppressing takes."""

    def unexplained(self, hearing: Vector) -> Vector:
        """Per beam, the variance of vᴴ C v that its Y leaves, for C with these components."""
        Q, N = hermitian.unpacked(self.q, len(self.size)), len(self.size)
        CQ = (
            hermitian.unpacked(kernels.congruent(self.whitening.F, hearing[None], self.size), N) @ Q
        )
        variance, with_gain = (np.einsum("slab,slba->s", CQ, one).real for one in (CQ, Q))
        return np.asarray(variance - ratio(with_gain**2, np.vecdot(self.q, self.q)))

    def corrected(self) -> tuple[Limit, OwnGain]:
        """Each beam's norm, gain and leakage, averaged over its own Y. This spoils `limit`."""
        limit, (S, L, N, _), modes = self.limit, self.V.shape, self.V.copy()
        shares = kernels.to_modes(modes, self.size) / self.phi[:, None]
        law, growth = own_gain.law_of(limit, shares, np.ones(L * N), self.phi)
        diffuse, together = np.zeros(S), np.ones(S)
        if len(limit.transmitter.users):  # MR's moments are exact already
            limit, diffuse, together = self._reweighted(modes, growth)
        t = law.t.reshape(S, L, N)
        total = t.sum(axis=2)
        each = ratio(np.vecdot(t, t), total)
        return limit, own_gain.completed(
            limit, law, each, ratio(total, each, 1.0), diffuse, together
        )

    def _reweighted(self, modes: Array, growth: Growth) -> tuple[Limit, Vector, Vector]:
        """As `scalar_kernels.reweight`, with the direct part of q grown along each mode."""
        limit, (S, L, N, _), overall = self.limit, modes.shape, growth.overall[:, None, None]
        one, identity = limit.transmitter, hermitian.packed_identity(N)
        direct = kernels.squares(modes, self.size).reshape(S, L, -1)
        modes *= np.sqrt(growth.by_mode).reshape(S, L, 1, N)
        grown, q = kernels.squares(modes, self.size).reshape(S, L, -1), self.q.reshape(S, L, -1)
        diffuse = (
            one.offset * growth.overall * np.maximum(np.vecdot(direct, q - direct), 0).sum(axis=1)
        )
        direct_trace = direct @ identity
        own = np.minimum(ratio(q @ identity, direct_trace), 1 / growth.feedback[:, None])[..., None]
        q = own * (grown - overall * direct) + overall * q
        limit.y_squared[one.streams] = one.offset * kernels.congruent(
            self.whitening.inverse, grown.reshape(S, -1), self.size
        )
        trace, inverted = q @ identity, np.einsum("slab,slab->l", self.A.conj(), self.V).real
        added = np.maximum(ratio(trace.sum(axis=1), direct_trace.sum(axis=1)) - 1, 0)
        shared = ratio(trace @ ratio(inverted, self.load).clip(0, 1), trace.sum(axis=1))
        limit = limit._replace(
            q=kernels.congruent(self.whitening.adjoint, q.reshape(S, -1), self.size)
        )
        return limit, diffuse, 1 + added * shared


def _respond(W: Vector, rhs: Vector) -> Vector | None:
    """(I - Wᵀ W)⁻¹ for each row; among stations or among pairs of users, whichever are fewer."""
    if len(W) >= W.shape[1]:
        return solve_response(1.0, W.T @ W, rhs)
    among_pairs = solve_response(1.0, W @ W.T, rhs @ W.T)
    return None if among_pairs is None else rhs + among_pairs @ W


class _Point(NamedTuple):
    """The equations at one X, whitened."""

    whitening: Whitening
    H: Array
    V: Array
    phi: Array
    W: Vector
    load: Vector
    step: Vector
    """What a plain pass would add to X."""


def _at(X: Vector, A: Array, starts: Indices, one: Transmitter, size: Size) -> _Point:
    """By Gram-Schmidt, which does not square the conditioning of nearly parallel estimates."""
    whitening = Whitening.of(X, len(size))
    H = kernels.times(whitening.F, A, size)
    G = H.reshape(len(A), -1).copy()
    V, phi = kernels.unmixed(G, kernels.orthonormalize(G, starts, one.offset), starts)
    W = kernels.pair_rows(G.reshape(A.shape), starts, size)
    load = kernels.diagonal_sum(W, starts)
    step = load + kernels.congruent(whitening.F, (one.Z.ravel() - X)[None], size)[0]
    return _Point(whitening, H, V.reshape(A.shape), phi, W, load, step)


def _fixed_point(
    A: Array, starts: Indices, one: Transmitter, places: Indices, tolerance: float
) -> tuple[_Point, Vector, int, float]:
    """The point and its whitened q. Newton's method takes over where plain passes crawl or stall.

    The map is monotone and concave, so from above the solution Newton's steps never overshoot.
    """
    size, Z = (0,) * A.shape[-1], one.Z.ravel()
    X, passes = kernels.iterate(
        kernels.pair_rows(A, starts, size), starts, Z, one.offset, tolerance, size
    )
    before = np.inf
    for _ in range(MOST_NEWTON_STEPS):
        point = _at(X, A, starts, one, size)
        direct, residual = kernels.squares(point.V[places], size), float(np.abs(point.step).max())
        if (
            len(direct) == 1 and residual <= tolerance
        ):  # one right side is not worth a factorisation
            q, is_solved = kernels.conjugate_gradients(point.W, direct[0], tolerance / 10)
            if is_solved:
                return point, q[None], passes, residual
        found = _respond(point.W, np.vstack([point.step, direct]))
        if found is not None and (residual <= tolerance or before <= residual < 1e-6):
            break
        passes, before = passes + 1, residual
        if found is None and one.offset:
            X = Z + kernels.squares(A, size).sum(axis=0)
        else:
            step = point.step if found is None else found[0]
            X = X + kernels.congruent(point.whitening.inverse, step[None], size)[0]
    return point, require_solved(found, residual)[1:], passes, residual


def solve(plan: Plan, transmitter: Transmitter, tolerance: float) -> Solution:
    _, streams, stations, users, Z, offset = transmitter
    spatial, pilot, K = plan.knowledge.spatial, plan.knowledge.number, plan.net.K
    assert spatial is not None
    size, identity = (0,) * spatial.N, np.tile(hermitian.packed_identity(spatial.N), len(stations))
    parts = spatial.amplitude.reshape(-1, K, spatial.N**2).view(float)
    flat, suppression = kernels.gathered(parts, stations).view(complex), np.zeros(K)
    heard = flat.reshape(K, len(stations), spatial.N, spatial.N)
    error = None if spatial.error is None else kernels.gathered(spatial.error, stations)
    if not len(users):  # MR suppresses nobody, so X = I and V = A
        u, Y = (
            flat.conj() @ flat[streams].T * (pilot[:, None] == pilot[streams]),
            kernels.squares(heard, size),
        )
        limit = Limit(transmitter, u, Y[streams], Y, error, identity, suppression, 0, 0.0)
        V, ones = heard[streams], np.ones(len(streams))
        return Solution(
            limit, size, Whitening.of(Z, spatial.N), V, limit.q, V, ones, np.zeros(len(Z))
        )
    starts, places = block_starts(pilot, users), np.empty(K, np.int64)
    _check_size(starts, len(identity))
    places[users] = each = np.arange(len(users))
    places = places[streams]
    point, q, passes, residual = _fixed_point(heard[users], starts, transmitter, places, tolerance)
    V, directions = (
        kernels.times(factor, point.V, size).reshape(len(users), -1)
        for factor in (point.whitening.inverse, point.whitening.adjoint)
    )
    u = kernels.receive(flat, pilot, users, starts, (V, directions, point.phi), offset)
    suppression[users] = u[users, each].real
    limit = Limit(
        transmitter,
        np.ascontiguousarray(u[:, places]),
        kernels.congruent(point.whitening.adjoint, q, size),
        kernels.squares(heard, size),
        error,
        identity,
        suppression,
        passes,
        residual,
    )
    phi = point.phi[places, places - starts[starts.searchsorted(places, "right") - 1]].real.copy()
    load = limit.per_station(point.load * identity)
    return Solution(limit, size, point.whitening, point.V[places], q, point.H[places], phi, load)


def _check_size(starts: Indices, components: int) -> None:
    if (pairs := int((np.diff(starts) ** 2).sum())) * components > MAX_ENTRIES:
        raise ValueError(
            "with correlation, a transmitter's pairs of users on one pilot times its stations x "
            f"antennas² may be at most {MAX_ENTRIES:,}, and one has {pairs:,} x {components:,}; "
            "let fewer stations serve each user, or use more pilots"
        )
