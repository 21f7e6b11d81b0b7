"""`make bench-accuracy`: the correction and the optimiser against long Monte Carlo runs."""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sere
from benchmarks.measure import side_by_side, table
from pipeline._report import style
from sere._model.model import Model
from sere._model.request import resolve
from sere._monte_carlo.averaging import RunningMeans
from sere._monte_carlo.clustered.sampling import sample
from sere._network.parts import parts_of

FIGURE = Path(__file__).parent.parent / "docs" / "error_vs_cost.png"
warnings.simplefilter("ignore", sere.AccuracyWarning)


class Setting(NamedTuple):
    M: int
    beta: float
    K: int
    antennas: int = 1
    snr_db: float = 120
    shadowing_db: float = 0
    networks: int = 50
    samples: int = 600
    precoders: tuple[str, ...] = ("rzf",)


IN_RANGE = [
    Setting(2, 2.5, 60),
    Setting(6, 2, 72),
    Setting(12, 2.3, 144),
    Setting(25, 3.5, 300),
    Setting(7, 1.5, 140),
    Setting(9, 4, 108, antennas=4),
    Setting(9, 2, 200, antennas=4),
    Setting(9, 2, 108, snr_db=100),
    Setting(9, 2, 108, snr_db=80),
    Setting(5, 4.5, 200, snr_db=80),
    Setting(9, 3, 108, antennas=4, snr_db=80),
]
BEYOND = [
    Setting(9, 2, 108, shadowing_db=8),
    Setting(9, 2, 108, snr_db=60),
    Setting(9, 2, 54),
    Setting(9, 1, 108, networks=25, samples=300),
    Setting(9, 0.6, 108, networks=25, samples=300),
]


def measure(setting: Setting) -> list[np.ndarray]:
    """Per precoder (network, SERE, corrected, Monte Carlo, its standard error) by central user."""
    columns: dict[str, list[np.ndarray]] = {precoder: [] for precoder in setting.precoders}
    for seed in range(setting.networks):
        net = sere.Network.random(
            *setting[:3], seed, antennas=setting.antennas, shadowing_db=setting.shadowing_db
        )
        _, sizes = parts_of(net)
        if not sizes.user_counts[net.central]:
            continue
        feasible = [
            name
            for name in columns
            if name == "rzf" or (sizes.user_counts < sizes.antenna_counts).all()
        ]
        shared = {"noise_w": 10 ** (-setting.snr_db / 10), "subnetwork": net.central}
        links = [resolve(net, Model(name, shared["noise_w"]), net.central) for name in feasible]
        all_means = [RunningMeans.empty(len(request.users)) for request in links]
        sample(links, all_means, range(setting.samples), seed)
        for name, means in zip(feasible, all_means, strict=True):
            rates = [
                sere.estimate(net, method, precoder=name, **shared).rate
                for method in ("sere", "sere_corrected")
            ]
            columns[name].append(
                np.stack([np.full_like(rates[0], seed), *rates, means.mean[0], means.stderr])
            )
    return [np.hstack(found) for found in columns.values()]


def network_means(data: np.ndarray) -> np.ndarray:
    return np.array([data[1:4, data[0] == seed].mean(axis=1) for seed in np.unique(data[0])])


def per_user_ratio(data: np.ndarray) -> float:
    return float(np.abs(data[2] - data[3]).mean() / np.abs(data[1] - data[3]).mean())


def measure_all(settings: list[Setting]) -> list[list[np.ndarray]]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(measure, settings))


def off_grid() -> None:
    settings = IN_RANGE + BEYOND
    results, rows = [found for (found,) in measure_all(settings)], []
    for setting, data in zip(settings, results, strict=True):
        plain, corrected, truth = network_means(data).mean(axis=0)
        errors = (f"{100 * (mean / truth - 1):+.2f}" for mean in (plain, corrected))
        rows.append([*setting[:6], *errors, f"{per_user_ratio(data):.2f}"])
    head = [
        "M",
        "β",
        "K",
        "antennas",
        "SNR, dB",
        "shadowing, dB",
        "SERE, %",
        "corrected, %",
        "per-user ratio",
    ]
    table("Off the grid", head, rows[: len(IN_RANGE)])
    table("Beyond the range", head, rows[len(IN_RANGE) :])

    plain, corrected, truth = np.vstack(list(map(network_means, results))).T
    indicator, rows = 1 - plain / corrected, []
    for low, high in itertools.pairwise([-1, 0.05, 0.1, 0.15, 0.25, 1]):
        inside = (indicator > low) & (indicator <= high)
        shortfall, error = (
            1 - plain[inside] / truth[inside],
            np.abs(corrected[inside] / truth[inside] - 1),
        )
        figures = (
            np.median(indicator[inside]),
            np.median(shortfall),
            *np.percentile(error, [50, 95]),
        )
        rows.append([f"up to {high:.0%}", inside.sum(), *(f"{value:.1%}" for value in figures)])
    head = [
        "`correction`",
        "subnetworks",
        "its median",
        "SERE is low by, median",
        "corrected is off by, median",
        "95th percentile",
    ]
    table("The indicator", head, rows)


def per_user() -> None:
    cells = list(itertools.product((4, 9, 16), (8, 4, 2), (1000, 600, 200)))
    settings = [
        Setting(*cell, networks=6 if cell[2] == 200 else 1, samples=1200, precoders=("rzf", "zf"))
        for cell in cells
    ]
    rows = [
        [
            *cell,
            *(f"{per_user_ratio(data):.2f}" for data in both),
            f"{0.8 * both[0][4].mean() / np.abs(both[0][1] - both[0][3]).mean():.2f}",
        ]
        for cell, both in zip(cells, measure_all(settings), strict=True)
    ]
    table(
        "Per-user error over SERE's, on the paper's grid",
        ["M", "β", "K", "RZF", "ZF", "from sampling noise alone"],
        rows,
    )


def optimizer() -> None:
    choices = {
        "the paper's": None,
        "α for the mean rate": ("alpha", "mean_rate"),
        "α and power for the mean rate": (("alpha", "power"), "mean_rate"),
        "α and power, proportional fair": (("alpha", "power"), "proportional_fair"),
    }
    rates: dict[str, list[np.ndarray]] = {name: [] for name in choices}
    for seed, (name, choice) in itertools.product(range(10), choices.items()):
        net = sere.Network.random(9, 2, 200, seed)
        best = choice and sere.optimize(net, *choice)
        setting = {"alpha": best.alpha, "power_w": best.power_w} if best else {}
        rates[name].append(sere.simulate(net, 200, seed, **setting).rate)
    base = np.mean(rates["the paper's"])
    rows = [
        [
            name,
            f"{np.mean(all_rates):.2f}",
            f"{np.mean(all_rates) / base - 1:+.1%}",
            f"{np.percentile(all_rates, 5):.2f}",
        ]
        for name, all_rates in rates.items()
    ]
    table(
        "Monte Carlo at M=9, β=2, K=200, ten networks",
        ["setting", "mean rate", "gain", "5th percentile"],
        rows,
    )


def _error_and_cost(shape: tuple[int, int, int], networks: int) -> dict[str, np.ndarray]:
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in range(networks):
        net = sere.Network.random(*shape, seed)
        estimate, simulate = (
            partial(call, net, subnetwork=net.central)
            for call in (partial(sere.estimate, method="sere"), sere.simulate)
        )
        calls = {
            "SERE": partial(estimate, "sere"),
            "SERE, corrected": partial(estimate, "sere_corrected"),
        }
        calls |= {str(samples): partial(simulate, samples, 1) for samples in (1, 10, 100)}
        truth = simulate(2000, threads=2).rate
        errors = {name: np.abs(call().rate - truth).mean() for name, call in calls.items()}
        for name, seconds in side_by_side(calls, 1).items():
            found.setdefault(name, []).append((1e3 * seconds, errors[name]))
    return {name: np.mean(points, axis=0) for name, points in found.items()}


@style.styled
def figure() -> None:
    shapes = {(9, 2, 200): 8, (9, 4, 1000): 2}
    drawn, panels = style.panels([f"M = {M}, β = {beta}, K = {K}" for M, beta, K in shapes], 2.0, 0)
    for axes, (shape, networks) in zip(panels, shapes.items(), strict=True):
        points = _error_and_cost(shape, networks)
        for name, colour in zip(("SERE", "SERE, corrected"), style.COLOURS, strict=False):
            axes.loglog(*points.pop(name), "o", color=colour, markersize=5, label=name)
        axes.loglog(
            *np.transpose(list(points.values())), "kD-", lw=0.6, label="Monte Carlo, by samples"
        )
        for name, point in points.items():
            axes.annotate(name, point, xytext=(4, 3), textcoords="offset points")
        axes.margins(0.16)
    style.finish(drawn, "Time (ms)", "Mean per-user error (bit/s/Hz)", panels[0].lines, "")
    FIGURE.write_bytes(style.render(drawn, "png"))


if __name__ == "__main__":
    sections = {section.__name__: section for section in (off_grid, per_user, optimizer, figure)}
    for name in sys.argv[1:] or sections:
        sections[name]()
