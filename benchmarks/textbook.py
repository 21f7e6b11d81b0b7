"""The baseline: what a careful researcher writes in double-precision NumPy.

It does only the work that is needed: each subnetwork's own block, and the chosen users' cross
blocks. Both functions start from positions and labels, with single-antenna stations.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

Array = NDArray[np.float64]
Labels = NDArray[np.int64]
NOISE_W = 1e-12


def gains(users_m: Array, stations_m: Array) -> Array:
    distance = cdist(users_m, stations_m)
    theta = distance**-3.5
    near = distance <= 50
    theta[near] = 50**-1.5 * np.maximum(distance[near], 10) ** -2
    return theta


def blocks(
    users_m: Array, stations_m: Array, user_labels: Labels, station_labels: Labels, chosen: Labels
) -> Iterator[tuple[Array, Array, Labels]]:
    """Per subnetwork: its own gains, those to the chosen foreign users, and who is its own."""
    for m in np.unique(user_labels):
        stations, own = stations_m[station_labels == m], user_labels[chosen] == m
        yield (
            gains(users_m[user_labels == m], stations),
            gains(users_m[chosen[~own]], stations),
            own,
        )


def sere(
    users_m: Array, stations_m: Array, user_labels: Labels, station_labels: Labels, chosen: Labels
) -> Array:
    signal, interference = np.zeros((2, len(chosen)))
    for theta, cross, own in blocks(users_m, stations_m, user_labels, station_labels, chosen):
        K, N = theta.shape
        T, alpha = theta / N, NOISE_W * K / N
        phi, lam = np.ones((2, K))
        for _ in range(50):
            p = 1 / (1 + phi @ T)
            phi = 1 / (alpha + T @ p)
        for _ in range(50):
            mu = p**2 * (lam @ T)
            lam = phi**2 * (1 + T @ mu)
        interference[~own] += cross @ mu / mu.sum()
        if own.any():
            signal[own] = (1 - alpha * phi) ** 2 / mu.mean()
            interference[own] += alpha**2 * (lam - phi**2) / mu.mean()
    return np.log2(1 + signal / (NOISE_W + interference))


def monte_carlo(
    users_m: Array,
    stations_m: Array,
    user_labels: Labels,
    station_labels: Labels,
    chosen: Labels,
    samples: int,
    seed: int = 0,
) -> Array:
    generator = np.random.default_rng(seed)

    def fade(amplitude: Array) -> NDArray[np.complex128]:
        shape = amplitude.shape
        return amplitude * (
            generator.standard_normal(shape) + 1j * generator.standard_normal(shape)
        )

    signal, interference = np.zeros((2, samples, len(chosen)))
    for theta, cross, own in blocks(users_m, stations_m, user_labels, station_labels, chosen):
        K = len(theta)
        own_amplitude, cross_amplitude = np.sqrt(theta / 2), np.sqrt(cross / 2)
        for s in range(samples):
            G = fade(own_amplitude)
            adjoint = G.conj().T
            F = adjoint @ np.linalg.inv(G @ adjoint + K * NOISE_W * np.eye(K))
            scale = 1 / np.vdot(F, F).real
            interference[s, ~own] += scale * (np.abs(fade(cross_amplitude) @ F) ** 2).sum(axis=1)
            if own.any():
                received = scale * np.abs(G @ F) ** 2
                signal[s, own] = received.diagonal()
                interference[s, own] += received.sum(axis=1) - received.diagonal()
    return np.log2(1 + signal / (NOISE_W + interference)).mean(axis=0)
