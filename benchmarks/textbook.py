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


def book_monte_carlo(gains: Array, antennas: int, noise_w: float, samples: int) -> Array:
    """The book's setting with P-MMSE, by one solve per user in the smaller dimension."""
    theta, (K, L), tau, generator = gains / noise_w, gains.shape, 10, np.random.default_rng(0)
    pilot, serving = np.arange(K), np.zeros((K, L), bool)
    for k in range(tau, K):
        pilot[k] = np.bincount(pilot[:k], theta[:k, theta[k].argmax()]).argmin()
    serving[np.arange(K), theta.argmax(axis=1)] = True
    for t in range(tau):
        serving[np.where(pilot[:, None] == t, theta, 0).argmax(axis=0), np.arange(L)] = True
    received = (pilot[:, None] == pilot) @ theta + 1 / (tau * 0.1)
    known, error = (
        np.repeat(part, antennas, axis=1)
        for part in (theta**2 / received, theta - theta**2 / received)
    )
    streams = []
    for k in range(K):
        mine, users = (
            np.flatnonzero(np.repeat(serving[k], antennas)),
            np.flatnonzero(serving[:, serving[k]].any(axis=1)),
        )
        streams.append(
            (
                mine,
                np.ix_(users, mine),
                users.searchsorted(k),
                10 + error[np.ix_(users, mine)].sum(axis=0),
            )
        )

    def fading(rows: int) -> NDArray[np.complex128]:
        return generator.standard_normal((rows, 2 * L * antennas)).view(complex) / np.sqrt(2)

    own, power, energy = np.zeros(K, complex), np.zeros((K, K)), np.zeros((K, L * antennas))
    known, error = np.sqrt(known), np.sqrt(error)
    for _ in range(samples):
        estimate, V = known * fading(tau)[pilot], np.zeros((K, L * antennas), complex)
        for k, (mine, block, place, z) in enumerate(streams):
            G = estimate[block]
            if len(G) <= len(mine):
                adjoint, unit = G.conj().T / z[:, None], np.eye(len(G))
                V[k, mine] = adjoint @ np.linalg.solve(G @ adjoint + unit, unit[place])
            else:
                V[k, mine] = np.linalg.solve(G.conj().T @ G + np.diag(z), G[place].conj())
        x = (estimate + error * fading(K)) @ V.T
        own, power, energy = own + x.diagonal(), power + np.abs(x) ** 2, energy + np.abs(V) ** 2
    norm = energy.sum(axis=1)
    largest = energy.reshape(K, L, antennas).sum(axis=2).max(axis=1) / norm
    weights = (largest * (theta * serving).sum(axis=1)) ** -0.5
    scale = weights * 0.2 / (serving * ((largest * weights) @ serving)).max(axis=1) / norm
    signal = np.abs(own) ** 2 / samples * scale
    return (1 - tau / 200) * np.log2(1 + signal / (power @ scale - signal + 1))
