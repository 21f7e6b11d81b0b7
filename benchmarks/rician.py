"""Rician fading: `speed` for `make bench`, and `accuracy` for `make bench-accuracy`."""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

import sere
from benchmarks.book import SIDES
from benchmarks.general import BOOK, book_network
from benchmarks.measure import estimate_anyway, machine, side_by_side, table
from benchmarks.textbook import Array
from benchmarks.uplink import SAMPLES, WATTS, Baseline

USUAL = sere.Rician(13, -0.03)
FIRST_SEED, TRUE_SAMPLES = 100, 8000  # the estimators were developed on seeds under 20
# The K-factor, the path loss in dB a decade, the side in metres, and the spread of the angles.
SETTINGS = [
    (USUAL, 36.7, 700, 15),
    (USUAL, 26, 1000, None),
    (USUAL, 30, 400, 30),
    (sere.Rician(10), 36.7, 700, None),
    (sere.Rician(10), 26, 1000, 15),
    (sere.Rician(25), 36.7, 700, 15),
    (sere.Rician(25), 30, 1000, None),
]
_REPEATS = 20


def network(antennas: int, setting: int, seed: int) -> sere.Network:
    """20 users, and 200 antennas."""
    rician, slope_db, side_m, spread_deg = SETTINGS[setting]
    return sere.Network.random(
        1,
        10,
        20,
        seed,
        antennas=antennas,
        side_m=side_m,
        pathloss=sere.pathloss.LogDistance(slope_db=slope_db),
        shadowing_db=4,
        wrap_around=True,
        correlation=spread_deg and sere.LocalScattering(spread_deg, spread_deg),
        rician=rician,
    )


def _errors(case: tuple[int, int, int, dict[str, Any]]) -> list[float]:
    """In percent: both estimators' and Monte Carlo's own; and whether the corrected one warned."""
    net, model = network(*case[:3]), case[3]
    with warnings.catch_warnings(action="ignore"):
        true = sere.simulate(net, TRUE_SAMPLES, **model)
    plain, _ = estimate_anyway(net, "sere", **model)
    ours, has_warned = estimate_anyway(net, "sere_corrected", **model)
    mean = (true.rate - true.bias).mean()
    shares = plain.mean() / mean - 1, ours.mean() / mean - 1, true.mean_stderr / mean
    return [*(100 * share for share in shares), has_warned]


def accuracy(first_seed: int = FIRST_SEED) -> None:
    def row(precoder: str, antennas: int, link: str, processing: str, bound: str) -> list[object]:
        model = BOOK | {"link": link, "processing": processing, "bound": bound}
        model |= {"precoder": precoder, "pilots": sere.Pilots(5)}
        model["allocation"] = "fractional" if link == "downlink" else "equal"
        cases = [(antennas, i, first_seed + i, model) for i in range(len(SETTINGS))]
        found = np.array(list(pool.map(_errors, cases)))
        spans = (f"{column.min():+.1f} to {column.max():+.1f}" for column in found.T[:2])
        name, noise = f"{200 // antennas} × {antennas}", f"{found[:, 2].max():.2f}"
        return [name, f"{processing} {link}", bound, *spans, noise, int(found[:, 3].sum())]

    head = ["stations", "", "bound", "`sere`, %", "corrected, %", "noise, %", "warned"]
    with ProcessPoolExecutor() as pool:
        for precoder in ("p_mmse", "rzf", "mr"):
            sides = [side for side in SIDES if (precoder, side[2]) != ("mr", "hardening")]
            rows = (row(precoder, antennas, *side) for antennas in (4, 1) for side in sides)
            table(f"Rician fading against Monte Carlo, under {precoder}", head, rows)


class RicianBaseline(Baseline):
    """A random phase adds one uniform number a link. The estimates know the phases."""

    def __init__(self, net: sere.Network, ours: sere.Simulation, b: Array, phase: str) -> None:
        super().__init__(net, ours.pilot, ours.serving, 1 / (1 + net.k_factor()))
        self._b, self._is_fixed = (
            np.sqrt(WATTS) * b.reshape(*ours.serving.shape, -1, 1),
            phase == "fixed",
        )
        if self._is_fixed:  # LSFD then counts the means of all users
            self._with_means = np.ones_like(self._with_means)

    def _draw(self, samples: int) -> tuple[Array, Array]:
        (known, true), in_sight = super()._draw(samples), self._b
        if not self._is_fixed:
            uniform = self._random.random((*self._serving.shape, 1, samples))
            in_sight = in_sight * np.exp(2j * np.pi * uniform)
        known += in_sight
        true += in_sight
        return known, true


def _speed_row(phase: str, processing: str) -> list[str]:
    rayleigh, net = (
        book_network(4, 0, correlation=sere.LocalScattering(), rician=rician)
        for rician in (None, replace(USUAL, phase=phase))
    )
    model = BOOK | {"link": "uplink", "precoder": "p_mmse", "bound": "hardening"}
    model["processing"] = processing
    ours, found = sere.simulate(net, 32, **model), {}
    # With next to no pilot power, an estimate is the line of sight alone.
    b = sere.channels(net, **model | {"pilots": sere.Pilots(10, 1e-30)})[0]

    def baseline() -> None:
        found["plain"] = getattr(RicianBaseline(net, ours, b, phase), processing)(SAMPLES)

    def estimates(one: sere.Network, method: str) -> Any:
        sere.estimate(one, method, **model)
        return lambda: [sere.estimate(one, method, **model) for _ in range(_REPEATS)]

    contenders = {
        "baseline": baseline,
        "simulated": lambda: found.update(ours=sere.simulate(net, SAMPLES, **model).rate),
    }
    methods = ("sere", "sere_corrected")
    for method in methods if phase == "random" else ():
        contenders |= {method: estimates(net, method), f"{method} 0": estimates(rayleigh, method)}
    took = side_by_side(contenders, 5)
    np.testing.assert_allclose(found["plain"].mean(), found["ours"].mean(), rtol=0.005)
    ratios = (f"{took[one] / took[f'{one} 0']:.2f}" if one in took else "" for one in methods)
    return [phase, processing, *ratios, f"{took['baseline'] / took['simulated']:.1f}"]


def speed() -> None:
    head = ["phase", "", "`sere` over Rayleigh's", "`sere_corrected` likewise"]
    rows = itertools.starmap(
        _speed_row, itertools.product(("random", "fixed"), ("central", "local"))
    )
    table("Rician fading in the book's uplink", [*head, "our Monte Carlo, × baseline"], rows)


if __name__ == "__main__":
    print(machine())
    name, *numbers = sys.argv[1:] or ["speed"]
    {"speed": speed, "accuracy": accuracy}[name](*map(int, numbers))
