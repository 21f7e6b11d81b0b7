"""Stage 5: each sample's SINRs. With x_ki receiver k's gain from stream i, and s its scale:

    downlink    s_k |x_kk|² / (Σ_{i≠k} s_i |x_ki|² + 1)
    uplink      s_k |x_kk|² / (Σ_{i≠k} s_i |x_ik|² + Σ_i s_i p_i v_kᴴ C_i v_k + σ² ‖v_k‖²)

C counts only under the bound `estimated`, where x is that of the estimates (the book's 5.5). The
hardening bound has no SINR for one sample; see `SystemModel.hardening_rates`.
"""

from collections.abc import Iterator

import numpy as np

from sere._model.beams import Beams
from sere._model.system import SystemModel
from sere._monte_carlo.samples import Samples
from sere._numerics.arrays import ratio, sums_by
from sere._types import Array, Vector


def stream_gains(beams: Beams, x: Array, weights: Array) -> Iterator[tuple[int, Array]]:
    """Each stream, and the weighted sum of its beams' x by (sample, control, other stream)."""
    for i in np.unique(beams.stream).tolist():
        own = beams.of_stream(i)
        by_beam = x[:, own].swapaxes(0, 1).copy()
        summed = weights[:, own].astype(x.dtype) @ by_beam.reshape(len(by_beam), -1)
        yield i, summed.reshape(len(weights), len(x), -1).swapaxes(0, 1)


def sinr(system: SystemModel, samples: Samples, weights: Array, scales: Vector) -> Vector:
    """(sample, control, stream), from `weights` by (control, beam) and `scales` likewise by stream.

    One row of `weights` may serve all controls.
    """
    beams, squares = system.beams, weights.real**2 + weights.imag**2
    if not beams.has_one_each:
        return _of_several_beams(system, samples, weights, scales)
    power = _squared(samples.x if samples.estimated is None else samples.estimated)
    own = slice(None), np.arange(len(beams.stream)), beams.stream
    sent, signal = squares * scales[:, beams.stream], np.zeros((len(power), *scales.shape))
    signal[:, :, beams.stream] = sent * power[own][:, None]
    power[own] = 0
    if not system.model.is_uplink:
        return np.asarray(signal / (sent @ power + 1))
    floor, noise = np.zeros(signal.shape), samples.energy
    if samples.error is not None and samples.error.shape[2] == 1:
        noise = noise + samples.error[:, :, 0]
    elif samples.error is not None:
        power += samples.error
    floor[:, :, beams.stream] = squares * (scales @ power.mT + noise[:, None])
    return ratio(signal, floor)


def _of_several_beams(
    system: SystemModel, samples: Samples, weights: Array, scales: Vector
) -> Vector:
    beams, squares = system.beams, weights.real**2 + weights.imag**2
    signal, floor = np.zeros((2, len(samples.x), *scales.shape))
    for i, x in stream_gains(beams, samples.x, weights):
        power, own = x.real**2 + x.imag**2, beams.of_stream(i)
        signal[:, :, i], power[:, :, i] = scales[:, i] * power[:, :, i], 0
        if system.model.is_uplink:
            heard = np.vecdot(power, scales.astype(power.dtype))
            floor[:, :, i] = heard + samples.energy[:, own] @ squares[:, own].T
        else:
            floor += scales[:, i, None] * power
    return ratio(signal, floor if system.model.is_uplink else floor + 1)


def _squared(x: Array) -> Vector:
    return np.asarray(x.real**2 + x.imag**2, float)


def joint_rule(system: SystemModel, samples: Samples) -> tuple[Vector, Vector, Vector]:
    """Stages 4 and 5 under the paper's rule, which scales a subnetwork to P in every sample.

    Returns the rate and the watts of signal, intra and inter by (sample, these four, stream), and
    the watts sent by (sample, stream) and by (sample, station).
    """
    beams, labels, streams = system.beams, system.subnetwork, system.streams.size
    norm = sums_by(beams.link_stream, samples.energy, streams)
    scales = ratio(system.limits.watts, sums_by(labels, norm, system.net.M))[:, labels]
    power = np.zeros((len(samples.x), streams, streams))
    power[:, beams.stream] = scales[:, beams.stream, None] * _squared(samples.x)
    own = slice(None), system.everyone, system.everyone
    signal, power[own] = power[own], 0
    intra = power.sum(axis=1, where=system.same_subnetwork)
    inter = power.sum(axis=1, where=~system.same_subnetwork)
    received = np.stack([system.rate(signal / (1 + intra + inter)), signal, intra, inter], axis=1)
    received[:, 1:] *= system.model.noise
    by_link = samples.energy * scales[:, beams.link_stream]
    return received, scales * norm, sums_by(beams.link_station, by_link, beams.stations)
