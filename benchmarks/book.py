"""Every scheme of the cell-free book against Monte Carlo, for `make bench-accuracy`."""

import itertools
import sys
import warnings
from typing import Any

import numpy as np

import sere
from benchmarks.general import BOOK, book_network
from benchmarks.measure import estimate_anyway, table

SEEDS, SAMPLES = range(100, 103), 3000  # the corrections were developed on seeds under 10
PRECODERS = ("mmse", "p_mmse", "rzf", "mr")
SIDES = [
    (link, processing, bound)
    for link, processing in itertools.product(("uplink", "downlink"), ("central", "local"))
    for bound in ("hardening", "ergodic", "estimated")
    if bound != "estimated" or (link, processing) == ("uplink", "central")
]


def errors(nets: list[sere.Network], model: dict[str, Any]) -> list[float]:
    """In percent, over all users: both means and the corrected 5th percentile; and warnings."""
    simulated = [sere.simulate(net, SAMPLES, **model) for net in nets]
    true = np.concatenate([one.rate - one.bias for one in simulated])
    plain = np.concatenate([estimate_anyway(net, "sere", **model)[0] for net in nets])
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = np.concatenate([sere.estimate(net, "sere_corrected", **model).rate for net in nets])
    fifth = np.percentile(ours, 5) / np.percentile(true, 5)
    ratios = plain.mean() / true.mean(), ours.mean() / true.mean(), fifth
    return [*(100 * (one - 1) for one in ratios), len(caught)]


def row(antennas: int, link: str, processing: str, bound: str) -> list[object]:
    channel = {"correlation": sere.LocalScattering() if antennas > 1 else None}
    nets = [book_network(antennas, seed, shadowing_distance_m=9, **channel) for seed in SEEDS]
    model = BOOK | {"link": link, "processing": processing, "bound": bound}
    model["allocation"] = "fractional" if link == "downlink" else "equal"
    found = np.array([errors(nets, model | {"precoder": one}) for one in PRECODERS])
    print(antennas, link, processing, bound, found.round(2).tolist(), file=sys.stderr)
    spans = (f"{column.min():+.1f} to {column.max():+.1f}" for column in found.T[:3])
    name = f"{400 // antennas} × {antennas}"
    return [name, f"{processing} {link}", bound, *spans, int(found[:, 3].sum())]


if __name__ == "__main__":
    head = ["stations", "", "bound", "`sere`, %", "corrected, %", "its 5th percentile, %", "warned"]
    rows = [row(antennas, *side) for antennas in (4, 1) for side in SIDES]
    table("The book's schemes against Monte Carlo", head, rows)
