"""A precoder, which own_precoder.yaml sets against the built-in ones."""

import numpy as np

import sere


def nearest_rzf(
    net: sere.Network, estimates: np.ndarray, rng: np.random.Generator, suppressed: int = 4
) -> np.ndarray:
    """RZF against only the few users who are heard most at a user's own stations."""
    amplitudes = np.sqrt(net.gains() / net.gains().sum(axis=1, keepdims=True))
    directions = np.empty_like(estimates)
    for k in range(net.K):
        ranked = np.argsort(-(amplitudes @ amplitudes[k]))
        H = estimates[:, [k, *ranked[ranked != k][:suppressed]]]
        # The estimates are over the noise, so 1 W for K users makes the regulariser K.
        gram = H.conj() @ H.mT + net.K * np.eye(H.shape[1])
        directions[:, k] = (np.linalg.inv(gram)[:, None, :, 0] @ H)[:, 0]
    return directions
