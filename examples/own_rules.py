"""A pilot rule, a serving rule and a power rule, which own_rules.yaml sets against the book's."""

import numpy as np

import sere


def assign(net: sere.Network, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each user in turn takes the pilot whose users are heard least at its own stations."""
    share = net.gains() / net.gains().sum(axis=1, keepdims=True)
    overlap, pilot = np.sqrt(share) @ np.sqrt(share).T, np.full(net.K, -1)
    for _ in range(3):  # later rounds let early users give way to later ones
        for k in range(net.K):
            pilot[k] = -1
            pilot[k] = np.argmin([overlap[k, pilot == t].sum() for t in range(count)])
    return pilot


def serve(
    net: sere.Network, pilot: np.ndarray, rng: np.random.Generator, threshold: float = 0.99
) -> np.ndarray:
    """A user's strongest stations, until they make up this share of its gain."""
    order = np.argsort(-net.gains(), axis=1)
    gains = np.take_along_axis(net.gains(), order, axis=1)
    is_needed = gains.cumsum(axis=1) - gains < threshold * gains.sum(axis=1, keepdims=True)
    return np.take_along_axis(is_needed, np.argsort(order, axis=1), axis=1)


def control(net: sere.Network, moments: sere.Moments, rng: np.random.Generator) -> np.ndarray:
    """Turn down the users whose rates are high, a little at a time."""
    watts = moments.power_w
    for _ in range(5):
        watts = watts / np.sqrt(moments.rate(watts))
        watts = watts / moments.load(watts).max()
    return watts


def random_stations(net: sere.Network, pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.random(net.gains().shape) < 0.25


def random_powers(net: sere.Network, moments: sere.Moments, rng: np.random.Generator) -> np.ndarray:
    watts = rng.random(net.K)
    return watts / moments.load(watts).max()
