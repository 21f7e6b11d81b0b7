"""The textbook simulation on Sionna's precoder, in single precision on one thread.

Sionna gives every stream equal power, where the paper scales the precoder as a whole. That is left
so: undoing it would add to this baseline's time.
"""

import numpy as np
import torch
from sionna.phy.mimo import rzf_precoding_matrix

import sere
from benchmarks import textbook
from benchmarks.textbook import NOISE_W, Array, Labels
from sere._numerics import random

torch.set_num_threads(1)
_UNIT = 50**-3.5  # keeps single precision in range


@torch.inference_mode()
def monte_carlo(
    users_m: Array,
    stations_m: Array,
    user_labels: Labels,
    station_labels: Labels,
    chosen: Labels,
    samples: int,
    batch: int,
) -> Array:
    signal, interference = torch.zeros((2, samples, len(chosen)))
    for theta, cross, own in textbook.blocks(
        users_m, stations_m, user_labels, station_labels, chosen
    ):
        K, mine = len(theta), torch.from_numpy(own)
        amplitudes = [torch.from_numpy(np.sqrt(gains / _UNIT)).float() for gains in (theta, cross)]
        for start in range(0, samples, batch):
            part = slice(start, min(start + batch, samples))
            G, G_cross = (
                torch.randn((part.stop - start, *amplitude.shape), dtype=torch.complex64).mul_(
                    amplitude
                )
                for amplitude in amplitudes
            )
            W = rzf_precoding_matrix(G, alpha=K * NOISE_W / _UNIT, precision="single")
            interference[part, ~mine] += torch.view_as_real(G_cross @ W).square().sum((2, 3)) / K
            if own.any():
                received = torch.view_as_real(G @ W).square().sum(3) / K
                signal[part, mine] = received.diagonal(dim1=1, dim2=2)
                interference[part, mine] += received.sum(2) - signal[part, mine]
    return torch.log2(1 + signal / (NOISE_W / _UNIT + interference)).mean(0).numpy()


def direction_error() -> float:
    """How far our rates lie from those of Sionna's directions, on the same channel.

    Our kernels never form the precoder, so the comparison is of what each direction delivers. Only
    the columns' lengths are taken from the paper's formula.
    """
    net = sere.Network.random(4, 3, 60)
    ours = sere.simulate(net, 1, precision="double")
    fading = random.fading(random.stream_key(0), 0, np.arange(net.K), np.arange(net.N))
    channel, W = np.sqrt(net.gains()) * fading, np.zeros((net.N, net.K), complex)
    for m in range(net.M):
        users, antennas = net.user_subnetwork == m, net.station_subnetwork == m
        G, a = channel[np.ix_(users, antennas)], antennas.sum() * ours.alpha[m]
        directions = rzf_precoding_matrix(torch.from_numpy(G), alpha=a, precision="double").numpy()
        lengths = np.linalg.norm(np.linalg.solve(G @ G.conj().T + a * np.eye(len(G)), G), axis=1)
        W[np.ix_(antennas, users)] = directions * lengths / np.linalg.norm(lengths)
    power = np.abs(channel @ W) ** 2
    rate = np.log2(1 + power.diagonal() / (NOISE_W + power.sum(axis=1) - power.diagonal()))
    return float(np.abs(rate - ours.rate).max())
