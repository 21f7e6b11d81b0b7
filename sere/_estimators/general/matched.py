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
    fading, spatial = statistics.fading, statistics.spatial
    assert fading
    assert statistics.estimator is not None
    R, found = fading.statistics(system.gains).second_moment, BeamMoments.zeros(beams)
    beam_of_link = np.repeat(np.arange(len(beams.stream)), np.diff(beams.link_starts))
    for j in range(len(system.antennas)):
        links = np.flatnonzero(beams.link_station == j)
        own, streams = beam_of_link[links], beams.link_stream[links]
        G = statistics.estimator[streams, j] * np.sqrt(system.watts[streams, None, None])
        A = (
            spatial.amplitude[j, streams]
            if spatial
            else statistics.amplitude[streams, j, None, None]
        )
        copies = 1.0 if spatial else system.antennas[j]  # of each 1 × 1 matrix
        q, copilots = copies * A @ A.conj().mT, beams.copilot_users[streams]
        found.energy[links] = np.trace(q, axis1=1, axis2=2).real
        found.variance[own] += np.tensordot(q.conj(), R[:, j], ([1, 2], [1, 2])).real
        mean = copies * np.einsum("sab,skab->sk", G.conj(), R[copilots, j])
        found.mean[own] += mean * (copilots >= 0)
        if fading.mean is not None:
            link, place = (copilots >= 0).nonzero()
            users = copilots[link, place]
            b = np.sqrt(system.gains[users, j, None]) * fading.mean[users, j]
            steady = np.einsum("sa,sab,sb->s", b.conj(), G[link], b)
            found.variance[own[link], users] -= np.abs(steady) ** 2
    root_p = np.sqrt(system.watts[beams.copilot_users[beams.stream]])
    return BeamMoments(found.mean * root_p, found.variance.clip(0) * system.watts, found.energy)
