"""The networks, pilots and small cells of Björnson and Sanguinetti (2020)."""

import json
import sys

import numpy as np

import pipeline
import sere

SIDE_M, CELLS = 1000, 4
FLAT = {"M": 1, "pathloss": sere.pathloss.LogDistance(), "wrap_m": SIDE_M}
SHADOWED = FLAT | {"shadowing_db": 4, "shadowing_distance_m": 9}


def grid(count: int) -> np.ndarray:
    across = round(count**0.5)
    ticks = (np.arange(across) + 0.5) * SIDE_M / across
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def drop(K: int, seed: int, cellular: bool = False, antennas: int = 400) -> sere.Network:
    """Each of four cells has K / 4 users, listed cell by cell. Both kinds of network share them."""
    rng, bases = np.random.default_rng(seed), grid(CELLS)
    chosen = []
    while len(chosen) < K:
        users = rng.uniform(0, SIDE_M, (4 * K, 2))
        gains = sere.Network.from_positions(users, bases, seed=seed, **SHADOWED).gains()
        members = (np.flatnonzero(gains.argmax(axis=1) == cell) for cell in range(CELLS))
        chosen = np.concatenate([one[: -(-K // CELLS)] for one in members])[:K]
    if not cellular:
        return sere.Network.from_positions(
            users[chosen], grid(antennas), seed=rng.integers(2**32), **SHADOWED
        )
    arrays = {
        "antennas": antennas // CELLS,
        "correlation": sere.LocalScattering(15, azimuth_only=True),
    }
    matrices = sere.Network.from_positions(users[chosen], bases, **arrays, **FLAT).correlation()
    return sere.Network.from_gains(gains[chosen], **arrays | {"correlation": matrices})


def rank_in_cell(net: sere.Network, count: int) -> np.ndarray:
    return np.arange(net.K) % count


def best_rate(
    net: sere.Network, rng: np.random.Generator, context: sere.Context, candidates: int = 6
) -> np.ndarray:
    """Each user takes the station that gives it most. The others' choices do not affect it."""
    stations, seed = np.arange(len(net.antennas)), rng.integers(2**32)
    choices = np.argsort(-net.gains(), axis=1)[:, :candidates]
    rates = [
        sere.simulate(net, 300, seed, **context.model | {"serving": one[:, None] == stations}).rate
        for one in choices.T
    ]
    return choices[np.arange(net.K), np.argmax(rates, axis=0), None] == stations


if __name__ == "__main__":
    ds = pipeline.run(["examples/gallery/cells.yaml", *sys.argv[1:]])
    folder = json.loads(ds.attrs["config"])["output"]
    figure = pipeline.plots.rate_cdf_by(pipeline.open_results(folder, "users"), "scheme")
    figure.savefig(f"{folder}/cells.pdf")
    figure.savefig(f"{folder}/cells.png", dpi=200)
