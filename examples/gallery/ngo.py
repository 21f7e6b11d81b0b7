"""Pilots and powers of Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017)."""

import json
import sys
from dataclasses import replace

import numpy as np

import pipeline
import sere


def full_power(context: sere.Context) -> np.ndarray:
    """Each station shares all of its watts by the strength of its estimates."""
    strength = context.estimate_gain
    return context.model["station_power_w"] * strength / strength.sum(axis=0)


def greedy(
    net: sere.Network, count: int, rng: np.random.Generator, context: sere.Context, steps: int = 4
) -> np.ndarray:
    """From random pilots, move the weakest user to the least contaminated one, a few times."""
    pilot, heard, model = rng.integers(count, size=net.K), net.gains().sum(axis=1), context.model
    for _ in range(steps):
        now = {"pilots": replace(model["pilots"], assignment=pilot), "allocation": full_power}
        weakest = sere.estimate(net, **model | now).rate.argmin()
        others = np.arange(net.K) != weakest
        pilot[weakest] = np.bincount(pilot[others], heard[others], count).argmin()
    return pilot


if __name__ == "__main__":
    ds = pipeline.run(["examples/gallery/ngo.yaml", *sys.argv[1:]])
    folder = json.loads(ds.attrs["config"])["output"]
    users = pipeline.open_results(folder, "users")
    figure = pipeline.plots.rate_cdf_by(users, "scheme", quantity="least_rate")
    figure.savefig(f"{folder}/ngo.pdf")
    figure.savefig(f"{folder}/ngo.png", dpi=200)
