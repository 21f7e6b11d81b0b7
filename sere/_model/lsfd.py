"""Large-scale fading decoding: the weights with which the uplink adds its stations' estimates.

With m_ki the means of user i at k's beams, and S the users that count (the book's 5.30 and 5.41):

    a = B⁻¹ m_kk        B = Σ_{i in S} E x_ki x_kiᴴ + diag(E‖v_b‖²)

Between independent stations, E x_ki x_kiᴴ is m_ki m_kiᴴ plus a diagonal of variances.
"""

import numpy as np

from sere._model.beams import BeamMoments, Beams, JointMoments
from sere._numerics import hermitian
from sere._numerics.jit import kernel
from sere._types import Array, Vector

RULES = ("optimal", "partial", "none")


def weights(beams: Beams, of: BeamMoments | JointMoments, counted: Vector) -> Array:
    """What multiplies each beam's x: the conjugate of a. `counted` is 1 for each user's S."""
    K, most = beams.copilots.shape
    if isinstance(of, BeamMoments) and (most < K or np.diff(beams.starts).max() >= K):
        return _of_independent_stations(beams, of, counted)
    by_beam = np.zeros(len(beams.stream), complex)
    for k in range(K):
        own = beams.of_stream(k)
        floor = of.energy[own]
        if isinstance(of, BeamMoments):  # with means at all users, solving among beams is quicker
            means, floor = of.mean[own], floor + of.variance[own] @ counted[k]
            second, signal = (
                (means * counted[k, beams.copilots[k]]) @ means.conj().T,
                means[:, 0],
            )
        else:
            second, signal = of.second[k][: of.counted].sum(axis=0), of.mean[own, k]
        floor = np.where(floor > 0, floor, 1)  # a beam of 0 gets the weight 0
        by_beam[own] = np.linalg.solve(second + np.diag(floor), signal).conj()
    return by_beam


@kernel
def _of_independent_stations(beams: Beams, of: BeamMoments, counted: Vector) -> Array:
    """B is diagonal but for k's co-pilot users, so solve among those."""
    K, most = beams.copilots.shape
    out = np.zeros(len(beams.stream), np.complex128)
    coupling = np.empty((most, most), np.complex128)
    inverse, places = np.zeros(len(out)), np.empty(most, np.int64)
    for k in range(K):
        first, end, n = beams.starts[k], beams.starts[k + 1], 0
        for b in range(first, end):
            floor = of.energy[b]
            for i in range(K):
                floor += counted[k, i] * of.variance[b, i]
            inverse[b] = 1 / floor if floor > 1e-290 else 0.0
        for place in range(most - 1, -1, -1):  # k comes last
            if place == 0 or (
                beams.copilots[k, place] >= 0 and counted[k, beams.copilots[k, place]]
            ):
                places[n] = place
                n += 1
        for i in range(n):
            for j in range(i + 1):
                entry = 1.0 * (i == j) + 0j
                for b in range(first, end):
                    entry += of.mean[b, places[i]].conjugate() * of.mean[b, places[j]] * inverse[b]
                coupling[i, j] = entry
        # With k among them the weights only change by a factor: they are a column of the inverse.
        hermitian.factorize(coupling, n)
        hermitian.invert_lower(coupling, n)
        for b in range(first, end):
            weight = 0j
            for j in range(n):
                weight += coupling[n - 1, j] * of.mean[b, places[j]].conjugate()
            out[b] += weight * inverse[b]
    return out
