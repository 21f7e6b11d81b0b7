"""`matrix.solve` and its correction for many single stations, in one compiled loop.

A station's matrices are so small that calling each kernel from Python would take most of the time.
This takes the usual course alone, and leaves any station that needs Newton's method to `matrix`.
"""

from typing import NamedTuple

import numpy as np

from sere._estimators.general import grouped, line_of_sight, matrix, matrix_passes, own_gain
from sere._estimators.general import matrix_kernels as kernels
from sere._estimators.general.limit import place_moments
from sere._estimators.general.scalar_kernels import block_starts
from sere._model.beams import BeamMoments, Beams
from sere._model.system import SystemModel
from sere._numerics import hermitian
from sere._numerics.arrays import Ragged
from sere._numerics.hermitian import Size
from sere._numerics.jit import dot, kernel
from sere._types import Array, Indices, Vector

_MOST_ANTENNAS = 8  # with more, the response is better solved by BLAS


class _Stations(NamedTuple):
    """As in `Transmitters`, `Spatial` and `ChannelStatistics`."""

    beams: Ragged
    suppressed: Ragged
    station: Indices
    Z: Vector
    offsets: Vector
    amplitude: Array
    error: Vector
    pilot: Indices
    identity: Vector
    column: Indices
    """As in `line_of_sight.Columns`; empty under Rayleigh fading."""


def applies(system: SystemModel) -> bool:
    spatial = system.statistics.spatial
    if not (system.has_local_beams and spatial and spatial.N <= _MOST_ANTENNAS):
        return False
    return (
        system.model.precoder != "mr"
        and (system.streams.size * spatial.N) ** 2 <= matrix.MAX_ENTRIES
    )


def solve(
    system: SystemModel, tolerance: float, plain: BeamMoments, corrected: BeamMoments | None
) -> tuple[Indices, Vector]:
    """Fills in the moments. Returns each transmitter's passes, and its residual or else NaN."""
    spatial, each = system.statistics.spatial, system.transmitters
    assert spatial
    error = np.zeros((len(system.antennas), 0, 0)) if spatial.error is None else spatial.error
    stations = _Stations(
        *(each.beams, each.suppressed, each.stations.values, each.Z, each.offsets),
        *(spatial.wide_amplitude, error, system.statistics.pilot),
        hermitian.packed_identity(spatial.N),
        np.zeros(0, np.int64) if spatial.places is None else spatial.N + spatial.places,
    )
    moments = plain, corrected or plain, corrected is not None
    return _solve_all(stations, system.beams, *moments, tolerance, (0,) * spatial.N)


@kernel
def _solve_all(
    of: _Stations,
    beams: Beams,
    plain: BeamMoments,
    corrected: BeamMoments,
    corrects: bool,
    tolerance: float,
    size: Size,
) -> tuple[Indices, Vector]:
    K, N, count = len(of.pilot), len(size), len(of.station)
    passes, residuals = np.zeros(count, np.int64), np.full(count, np.nan)
    place_of, ones, unchanged = np.empty(K, np.int64), np.ones(N), np.zeros(0)
    for t in range(count):
        own = of.beams.values[of.beams.starts[t] : of.beams.starts[t + 1]]
        users = of.suppressed.values[of.suppressed.starts[t] : of.suppressed.starts[t + 1]]
        S, Z, offset, error = len(own), of.Z[t], of.offsets[t], of.error[of.station[t]]
        streams, places = np.empty(S, np.int64), np.empty(S, np.int64)
        for i in range(len(users)):
            place_of[users[i]] = i
        for s in range(S):
            streams[s] = beams.stream[own[s]]
            places[s] = place_of[streams[s]]
        starts = block_starts(of.pilot, users)
        A = grouped.grouped(of.amplitude, of.station[t : t + 1], size)
        W = matrix_passes.pair_rows(A, users, starts, 1, size)
        X, passes[t] = matrix_passes.iterate(
            W, starts, Z, offset, matrix.LAST_STEP * tolerance, size
        )
        if passes[t] == matrix_passes.MOST_PASSES:
            continue
        F, inverse, Y, V, phi, W, load, step = kernels.equations(
            X, Z, A, users, starts, offset, size
        )
        q, residual = grouped.squares(grouped.rows_of(V, places), 1, size), _largest(step)
        if not (residual <= tolerance and _respond(W, q)):
            continue
        residuals[t] = residual
        H, directions = grouped.ungrouped(Y, streams, 1), grouped.ungrouped(V, places, 1)
        u = _columns(kernels.receive(Y, of.pilot, users, starts, V, phi, offset), places)
        y_squared = grouped.squares(kernels.by_factors(inverse, Y, size), 1, size)
        adjoint = _adjoint(F)
        seen = kernels.congruent(adjoint, q, size)
        variance = _variance(seen, y_squared, error)
        in_sight, steady = _in_sight(directions, of.column, streams)
        for s in range(S):
            variance[s, streams[s]] -= offset * steady[s]
        place_moments(own, streams, beams, (u, variance, seen, of.identity), unchanged, plain)
        if not corrects:
            continue
        own_phi = _diagonal(phi, starts, places)
        if len(of.column):
            modes, norms, coordinates = line_of_sight.modes_of(directions, in_sight, size)
            shares, sight = _over(norms, own_phi), line_of_sight.shares_of(coordinates)
            law, growth = own_gain.law_of(shares, ones, own_phi, offset, False, streams, u, sight)
        else:
            modes = directions.copy()
            shares = _over(kernels.to_modes(modes, size), own_phi)
            law, growth = own_gain.law_of(shares, ones, own_phi, offset, False, streams, u, None)
        inverted = kernels.inverted_share(H, directions, load, size)
        direct = kernels.squares(modes, size)
        kernels.grow(modes, growth, size)
        grown = kernels.squares(modes, size)
        q, diffuse, _, times = kernels.reweight(direct, grown, inverted, q, growth, offset, size)
        for s in range(S):
            repeated = max(times[s, 0] - 1, 0.0) * steady[s]
            diffuse[s] = max(diffuse[s] - offset * growth.overall[s] * repeated, 0.0)
        grown, seen = kernels.congruent(inverse, grown, size), kernels.congruent(adjoint, q, size)
        own_gain.add_unknown(diffuse, streams, seen, error)
        for s in range(S):
            diffuse[s] += law.variance[s]
            for c in range(N * N):
                y_squared[streams[s], c] = offset * grown[s, c]
        found = u, _variance(seen, y_squared, error), seen, of.identity
        place_moments(own, streams, beams, found, diffuse, corrected)
    return passes, residuals


@kernel
def _in_sight(V: Array, column: Indices, streams: Indices) -> tuple[Array, Vector]:
    """`Columns.own` and `Columns.steady_gain`; zeros under Rayleigh fading."""
    own, steady = np.zeros(V.shape[:3], np.complex128), np.zeros(len(V))
    for s in range(len(V) if len(column) else 0):
        power = 0.0
        for a in range(V.shape[2]):
            own[s, 0, a] = entry = V[s, 0, a, column[streams[s]]]
            power += entry.real**2 + entry.imag**2
        steady[s] = power**2
    return own, steady


@kernel
def _over(rows: Vector, divisors: Vector) -> Vector:
    """In place."""
    for s in range(len(rows)):
        for c in range(rows.shape[1]):
            rows[s, c] /= divisors[s]
    return rows


@kernel
def _largest(values: Vector) -> float:
    """In size; NaN if any is."""
    found = 0.0
    for value in values:
        found = found if abs(value) <= found or np.isnan(found) else abs(value)
    return found


@kernel
def _respond(W: Vector, rows: Vector) -> bool:
    """Each row times (I - Wᵀ W)⁻¹ in place, by Cholesky. False unless that is definite."""
    D = W.shape[1]
    lower = np.zeros((D, D))
    for r in range(len(W)):
        for a in range(D):
            for b in range(D):
                lower[a, b] -= W[r, a] * W[r, b]
    for a in range(D):
        lower[a, a] += 1
        for b in range(a + 1):
            entry = lower[a, b] - dot(lower[a, :b], lower[b, :b])
            if a == b and not entry > 0:
                return False
            lower[a, b] = np.sqrt(entry) if a == b else entry / lower[b, b]
    for x in rows:
        for a in range(D):
            x[a] = (x[a] - dot(lower[a, :a], x[:a])) / lower[a, a]
        for a in range(D - 1, -1, -1):
            x[a] /= lower[a, a]
            for b in range(a):
                x[b] -= lower[a, b] * x[a]
    return True


@kernel
def _columns(u: Array, places: Indices) -> Array:
    out = np.empty((len(u), len(places)), np.complex128)
    for k in range(len(u)):
        for s in range(len(places)):
            out[k, s] = u[k, places[s]]
    return out


@kernel
def _adjoint(F: Array) -> Array:
    out = np.empty(F.shape, np.complex128)
    for a in range(F.shape[1]):
        for b in range(F.shape[1]):
            out[0, a, b] = F[0, b, a].conjugate()
    return out


@kernel
def _diagonal(phi: Array, starts: Indices, places: Indices) -> Vector:
    """Φ_ii at those places, from each user's column within its pilot."""
    out = np.empty(len(places))
    for s in range(len(places)):
        t = 0
        while starts[t + 1] <= places[s]:
            t += 1
        out[s] = phi[places[s], places[s] - starts[t]].real
    return out


@kernel
def _variance(q: Vector, y_squared: Vector, error: Vector) -> Vector:
    """As `Limit.variance`."""
    out = np.empty((len(q), len(y_squared)))
    for s in range(len(q)):
        for k in range(len(y_squared)):
            out[s, k] = dot(q[s], y_squared[k]) + (dot(q[s], error[k]) if len(error) else 0.0)
    return out
