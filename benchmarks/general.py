"""The general model: its speed for `make bench`, and its correction for `make bench-accuracy`."""

import itertools
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import sere
from benchmarks import textbook
from benchmarks.measure import estimate_anyway, side_by_side, table

NOISE_W = 10**-12.399
BOOK: dict[str, Any] = {
    "pilots": sere.Pilots(10),
    "serving": "dcc",
    "station_power_w": 0.2,
    "noise_w": NOISE_W,
    "regularizer": NOISE_W / 0.1,
}
_FIRST_SEED = 100  # the correction was developed on seeds under 10, and other subnetworks
warnings.simplefilter("ignore", sere.AccuracyWarning)
warnings.simplefilter("ignore", sere.IgnoredKeywordWarning)  # `BOOK` serves both links


def book_network(antennas: int, seed: int, K: int = 40, **keywords: Any) -> sere.Network:
    """400 antennas for every 40 users, at the book's density of users."""
    model = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4} | keywords
    side_m = 1000 * (K / 40) ** 0.5
    return sere.Network.random(
        1, 10, K, seed, antennas=antennas, side_m=side_m, wrap_around=True, **model
    )


_LARGE = """
import resource, time, sere
from benchmarks.general import BOOK, book_network
keywords = BOOK | dict(precoder="p_mmse", serving=25, allocation="fractional", bound="hardening")
sere.estimate(book_network(4, 0), **keywords)
net, start = book_network(4, 0, K=1000), time.perf_counter()
assert sere.estimate(net, **keywords).rate.min() > 0
took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"\\\n1,000 users, 2,500 stations, serving=25: {took:.1f} s, {peak:.2f} GiB at peak")
"""


def speed() -> None:
    gains = book_network(4, 0).gains()
    keywords = BOOK | {"precoder": "p_mmse", "allocation": "fractional", "bound": "hardening"}

    def net() -> sere.Network:
        return sere.Network.from_gains(gains, 1, antennas=4)

    def plain(samples: int) -> np.ndarray:
        return textbook.book_monte_carlo(gains, 4, NOISE_W, samples)

    np.testing.assert_allclose(
        plain(200).mean(), sere.simulate(net(), 200, **keywords).rate.mean(), rtol=0.01
    )

    def twenty(method: str, **changes: str) -> list[sere.Estimate]:
        return [sere.estimate(net(), method, **keywords | changes) for _ in range(20)]

    twenty("sere_corrected", bound="ergodic")
    took = side_by_side(
        {
            "textbook Monte Carlo, 1,000 samples": lambda: plain(1000),
            "our Monte Carlo, 1,000 samples": lambda: sere.simulate(net(), 1000, **keywords),
            "`sere`": lambda: twenty("sere"),
            "`sere_corrected`": lambda: twenty("sere_corrected"),
            "`sere_corrected`, `ergodic`": lambda: twenty("sere_corrected", bound="ergodic"),
        },
        3,
    )
    took = {name: seconds / (20 if "sere" in name else 1) for name, seconds in took.items()}
    rows = [[name, f"{1e3 * s:,.1f}", f"{max(took.values()) / s:,.1f}"] for name, s in took.items()]
    table(
        "The book's 100 x 4 setting with P-MMSE, from a gain matrix", ["", "ms", "× textbook"], rows
    )
    subprocess.run([sys.executable, "-c", _LARGE], check=True)


def errors(nets: list[sere.Network], samples: int, **keywords: Any) -> list[float] | None:
    """In percent: the mean rate by SERE, by the correction, and the latter's 5th percentile."""
    rates = []
    for net in nets:
        with suppress(sere.InfeasibleError):
            found = [
                estimate_anyway(net, method, **keywords)[0] for method in ("sere", "sere_corrected")
            ]
            rates.append([*found, sere.simulate(net, samples, **keywords).rate])
    if not rates:
        return None
    plain, corrected, simulated = np.hstack(rates)
    fifth = np.percentile(corrected, 5) / np.percentile(simulated, 5)
    return [
        100 * (one - 1)
        for one in (plain.mean() / simulated.mean(), corrected.mean() / simulated.mean(), fifth)
    ]


def _settings() -> Iterator[tuple[str, list[sere.Network], dict[str, Any], int]]:
    seeds = range(_FIRST_SEED, _FIRST_SEED + 2)
    for antennas in (4, 1):
        yield (
            f"book, {400 // antennas} x {antennas}",
            [book_network(antennas, _FIRST_SEED)],
            BOOK,
            1000,
        )
    for (M, beta, K, antennas), keywords in {
        (3, 2, 45, 1): {"pilots": sere.Pilots(15)},
        (2, 2.5, 40, 2): {"pilots": sere.Pilots(12), "station_power_w": 0.04},
        (3, 4, 48, 4): {},
    }.items():
        nets = [sere.Network.random(M, beta, K, seed, antennas=antennas) for seed in seeds]
        yield f"M={M}, β={beta}, K={K}, {antennas} a station", nets, keywords, 2000


def accuracy() -> None:
    found: dict[tuple[str, str], list[list[float]]] = {}
    precoders, rules = (
        ("mmse", "p_mmse", "rzf", "zf", "mr"),
        ("joint", "equal", "fractional", "max_min"),
    )
    for name, nets, keywords, samples in _settings():
        for precoder, rule, bound in itertools.product(precoders, rules, ("hardening", "ergodic")):
            if rule == "joint" and (bound == "hardening" or "station_power_w" in keywords):
                continue
            # Monte Carlo's own max-min is biased low until its samples are many.
            chosen = {"precoder": precoder, "allocation": rule, "bound": bound}
            if got := errors(nets, samples * (2 if rule == "max_min" else 1), **keywords, **chosen):
                print(name, *chosen.values(), *(f"{one:+.2f}" for one in got), file=sys.stderr)
                kind = "MR, ergodic" if (precoder, bound) == ("mr", "ergodic") else bound
                found.setdefault((name, kind), []).append(got)
    rows = [
        [
            *key,
            len(got),
            *(f"{min(column):+.1f} to {max(column):+.1f}" for column in zip(*got, strict=True)),
        ]
        for key, got in found.items()
    ]
    head = ["setting", "bound", "cases", "SERE, %", "corrected, %", "its 5th percentile, %"]
    table("The general correction against Monte Carlo", head, rows)


def max_min() -> None:
    rows = []
    for antennas, precoder in itertools.product((4, 1), ("p_mmse", "mr")):
        net, keywords = (
            book_network(antennas, _FIRST_SEED),
            BOOK | {"precoder": precoder, "bound": "hardening"},
        )
        equal, fair = (
            sere.estimate(net, "sere_corrected", allocation=rule, **keywords)
            for rule in ("equal", "max_min")
        )
        kept = sere.simulate(net, 2000, allocation=fair.user_power_w, **keywords).rate.min()
        worst = (equal.rate.min(), fair.rate.min(), kept)
        rows.append(
            [
                f"{400 // antennas} x {antennas}",
                precoder,
                *(f"{one:.2f}" for one in worst),
                f"{kept / worst[1]:.0%}",
            ]
        )
    head = [
        "stations",
        "precoder",
        "`equal`",
        "`max_min`",
        "Monte Carlo at its powers",
        "of the promise",
    ]
    table("The worst user's rate in the book's setting", head, rows)


def line_of_sight() -> None:
    rows, umi = [], sere.pathloss.UMi()
    seeds = range(_FIRST_SEED, _FIRST_SEED + 6)
    for antennas, beta, side_m in (
        (1, 2, 1000),
        (1, 4, 1000),
        (4, 2, 1000),
        (4, 4, 1000),
        (1, 4, 300),
    ):
        nets = [
            sere.Network.random(4, beta, 80, s, antennas=antennas, side_m=side_m, pathloss=umi)
            for s in seeds
        ]
        found = errors(nets, 500, noise_dbm=-94)
        rows.append(
            [
                f"the paper's, M=4, β={beta}, K=80, {side_m} m",
                antennas,
                *(f"{one:+.1f}" for one in found or ()),
            ]
        )
    for antennas, bound in itertools.product((1, 4), ("hardening", "ergodic")):
        nets = [book_network(antennas, seed, pathloss=umi, shadowing_db=None) for seed in seeds[:2]]
        found = errors(nets, 500, **BOOK, precoder="p_mmse", allocation="fractional", bound=bound)
        rows.append(
            [f"the book's, P-MMSE, {bound}", antennas, *(f"{one:+.1f}" for one in found or ())]
        )
    table(
        "Under UMi", ["model", "antennas", "SERE, %", "corrected, %", "its 5th percentile, %"], rows
    )


if __name__ == "__main__":
    for section in sys.argv[1:]:
        globals()[section]()
