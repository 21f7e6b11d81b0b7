"""MR's exact moments under any linear estimate ĥ = G y, with Rayleigh fading or random phases.

With R_k a channel's second moment, b_k its line of sight and A Aᴴ = E ĥ ĥᴴ, each station adds

    E x_ki = tr(G_iᴴ R_k)        Var x_ki = tr(A_i A_iᴴ R_k) - |b_kᴴ G_i b_k|²

for a user k on stream i's pilot. For another user the mean is 0, and so is the last term.
"""

import numpy as np

from sere._model.beams import BeamMoments
from sere._model.system import SystemModel


def moments_of(system: SystemModel) -> BeamMoments:
    statistics, beams = system.statistics, system.beams
    law, (A, F), moments = statistics.law, statistics.estimator_matrices(), BeamMoments.zeros(beams)
    beam_of_link = np.repeat(np.arange(len(beams.stream)), np.diff(beams.link_starts))
    for j in range(len(system.antennas)):
        links = np.flatnonzero(beams.link_station == j)
        own, streams = beam_of_link[links], beams.link_stream[links]
        R, amplitude = law.second_moment(slice(j, j + 1))[0], A[j, streams]
        G = amplitude @ F[j, statistics.pilot[streams]]
        copies = 1.0 if statistics.spatial else system.antennas[j]  # of each 1 × 1 matrix
        q, copilots = copies * amplitude @ amplitude.conj().mT, beams.copilots[streams]
        moments.energy[links] = np.trace(q, axis1=1, axis2=2).real
        moments.variance[own] += np.tensordot(q.conj(), R, ([1, 2], [1, 2])).real
        mean = copies * np.einsum("sab,skab->sk", G.conj(), R[copilots])
        moments.mean[own] += mean * (copilots >= 0)
        if law.mean is not None:
            link, place = (copilots >= 0).nonzero()
            others = copilots[link, place]
            b = law.mean[j, others]
            steady = np.einsum("sa,sab,sb->s", b.conj(), G[link], b)
            moments.variance[own[link], others] -= np.abs(steady) ** 2
    mean = moments.mean * np.sqrt(system.watts[beams.copilots[beams.stream]])
    return BeamMoments(mean, moments.variance.clip(0) * system.watts, moments.energy)
