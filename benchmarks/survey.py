"""`make survey`: random valid settings against Monte Carlo. Did every large error get a warning?

To widen it, give a new keyword its line in `KEYWORDS`, or a new network its line in `PATHLOSS`.
The rules were shaped on seeds under 50,000, so judge them on others.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import sere
from benchmarks.measure import machine, table
from sere import pathloss

Random = np.random.Generator
MOST_ANTENNAS = 512
MOST_NOISE = 0.005  # of the mean; a setting whose simulation stays noisier is judged apart
MOST_OWN_SOLVES = 50  # beyond subnetworks each user has its own, and Monte Carlo takes minutes
SAMPLES, RTOL, MOST_SAMPLES = 600, 0.003, 16_000
LIMITS = {"sere": (0.15, 0.10), "sere_corrected": (0.02, 0.01)}
"""An error that must come with a warning, and one under which a warning is needless."""


def _pick(random: Random, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _spread(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _sometimes(random: Random, chance: float, value: Any) -> Any:
    return value if random.random() < chance else None


# Each with the sides of a square that suit it.
PATHLOSS: list[tuple[Callable[[Random], Any], float, float]] = [
    (lambda r: pathloss.ThreeSlope(), 300, 3000),
    (lambda r: pathloss.LogDistance(slope_db=r.uniform(25, 42)), 150, 2000),
    (lambda r: pathloss.UMi(line_of_sight=_pick(r, "random", "always", "never")), 150, 1500),
    (lambda r: pathloss.UMa(user_height_m=_pick(r, 1.5, 1.5, 19.5)), 300, 3000),
    (lambda r: pathloss.IndoorOffice(office=_pick(r, "open", "mixed")), 20, 110),
    (lambda r: pathloss.CostHata(), 300, 2000),
]


class Scene(NamedTuple):
    net: sere.Network
    noise_w: float


# None leaves a keyword out. Those that only respell another are drawn in `_with_noise`.
KEYWORDS: dict[str, Callable[[Random, Scene], Any]] = {
    "precoder": lambda r, s: _pick(r, "rzf", "rzf", "zf", "mr", "p_mmse", "mmse"),
    "power_w": lambda r, s: _sometimes(r, 0.3, r.uniform(0.3, 3, s.net.M)),
    "alpha": lambda r, s: _sometimes(r, 0.1, s.noise_w * _spread(r, 0.01, 30)),
    "regularizer": lambda r, s: _sometimes(r, 0.15, s.noise_w * _spread(r, 1, 1000)),
    "precision": lambda r, s: _sometimes(r, 0.1, "double"),
    "pilots": lambda r, s: _sometimes(
        r, 0.5, sere.Pilots(max(1, round(s.net.K * _spread(r, 0.12, 1))), _spread(r, 0.01, 1), 400)
    ),
    "serving": lambda r, s: _sometimes(
        r,
        0.4,
        _pick(r, "dcc", "dcc", round(_spread(r, 1, 40)), r.random(s.net.gains().shape) < 0.4),
    ),
    "allocation": lambda r, s: _sometimes(
        r,
        0.55,
        _pick(r, "equal", "fractional", "max_min", r.uniform(0, s.net.M / s.net.K, s.net.K)),
    ),
    "station_power_w": lambda r, s: _sometimes(r, 0.3, s.net.M / len(s.net.antennas)),
    "bound": lambda r, s: _sometimes(r, 0.45, "hardening"),
}
# Every other seed also draws these, and its network's correlation, shadowing and layout.
BOOKS_KEYWORDS: dict[str, Callable[[Random, Scene], Any]] = {
    "link": lambda r, s: _pick(r, "uplink", "downlink"),
    "processing": lambda r, s: _pick(r, "central", "local"),
    "lsfd": lambda r, s: _sometimes(r, 0.6, _pick(r, "partial", "none")),
    "uplink_power_w": lambda r, s: s.net.M / s.net.K * _pick(r, 1, r.uniform(0.3, 3, s.net.K)),
    "power_exponent": lambda r, s: _sometimes(r, 0.3, r.uniform(-1, 1)),
}
PAPERS_KEYWORDS = {"power_w", "alpha", "regularizer", "precision"}
FORMER_KEYWORDS = {"power_control_version"}  # only for older stores, so never drawn
NOISE_KEYWORDS = {"noise_w", "noise_dbm", "bandwidth_hz", "noise_figure_db"}


def _with_noise(random: Random, noise_w: float) -> dict[str, float]:
    dbm = 10 * np.log10(noise_w) + 30
    thermal = {"bandwidth_hz": 10 ** ((dbm + 174 - 7) / 10), "noise_figure_db": 7.0}
    return _pick(random, {"noise_w": noise_w}, {"noise_dbm": dbm}, thermal)


def _with_the_books(random: Random, scene: Scene, model: dict[str, Any]) -> dict[str, Any]:
    drawn = {name: draw(random, scene) for name, draw in BOOKS_KEYWORDS.items()}
    side = drawn["link"], drawn["processing"]
    if side != ("uplink", "local"):
        drawn["lsfd"] = None
    if side == ("uplink", "central"):
        drawn["bound"] = _pick(random, "ergodic", "hardening", "estimated")
    drawn["allocation"] = _sometimes(random, 0.12, "sum_rate")
    model = model | {name: value for name, value in drawn.items() if value is not None}
    if side == ("downlink", "local") and np.ndim(watts := model.get("allocation")):
        model["allocation"] = np.outer(watts, random.dirichlet(np.ones(len(scene.net.antennas))))
    return model


def _channel(random: Random) -> dict[str, Any]:
    spreads = _spread(random, 3, 50), _spread(random, 3, 50)
    scattering = sere.LocalScattering(*spreads, _pick(random, 0.5, 0.5, 0.25, 1.0))
    return {
        "correlation": _sometimes(random, 0.7, scattering),
        "shadowing_distance_m": _sometimes(random, 0.3, _spread(random, 5, 100)),
        "layout": _pick(random, "random", "random", "grid"),
    }


def _scene(random: Random, of_the_book: bool) -> Scene:
    K, antennas = round(_spread(random, 3, 160)), _pick(random, 1, 1, 2, 4, 8)
    beta = min(_spread(random, 0.6, 14), MOST_ANTENNAS / K)
    model, *sides = _pick(random, *PATHLOSS)
    net = sere.Network.random(
        _pick(random, 1, max(1, round(K / _spread(random, 4, 60)))),
        beta,
        K,
        int(random.integers(2**32)),
        antennas=antennas,
        side_m=_spread(random, *sides),
        pathloss=model(random),
        shadowing_db=_pick(random, 0, 0, 4, 8),
        wrap_around=bool(random.random() < 0.3),
        clustering=_pick(random, "kmeans", "kmeans", "spectral", "strongest"),
        **(_channel(random) if of_the_book else {}),
    )
    received_w = np.median(net.gains() @ net.antennas) * net.M / K
    return Scene(net, received_w / 10 ** random.uniform(-0.5, 5))


def setting(seed: int) -> tuple[sere.Network, dict[str, Any]]:
    """The first of this seed's draws that the estimator accepts, and that serves anybody."""
    random = np.random.default_rng(seed)
    while True:
        with suppress(ValueError, sere.ConvergenceError), warnings.catch_warnings(action="ignore"):
            scene = _scene(random, of_the_book := seed % 2 == 0)
            drawn = {name: draw(random, scene) for name, draw in KEYWORDS.items()}
            model = {name: value for name, value in drawn.items() if value is not None}
            if seed % 4 == 3:  # the paper's model has estimators of its own, and is seldom drawn
                model = {name: model[name] for name in model.keys() & PAPERS_KEYWORDS}
                model["precoder"] = _pick(random, "rzf", "rzf", "zf")
            if of_the_book:
                model = _with_the_books(random, scene, model)
            model |= _with_noise(random, scene.noise_w)
            model["subnetwork"] = _sometimes(random, 0.2, scene.net.central)
            has_many_solves = "serving" in model or model.get("processing") == "local"
            is_quick = not has_many_solves or scene.net.K <= MOST_OWN_SOLVES
            if is_quick and sere.estimate(scene.net, **model).rate.any():
                return scene.net, model


def truth(net: sere.Network, model: dict[str, Any], seed: int) -> sere.Simulation:
    with warnings.catch_warnings(action="ignore"):
        got = sere.simulate(net, SAMPLES, seed, **model)
        if (excess := got.mean_stderr / (RTOL * got.rate.mean())) > 1:
            got = sere.simulate(
                net, min(int(1.2 * SAMPLES * excess**2), MOST_SAMPLES), seed, **model
            )
    return got


class Judged(NamedTuple):
    error: float
    warned: bool
    tail_error: float
    tail_marked: bool
    tail_noise: float
    """The standard error of the user at that percentile, as a share of its rate."""


class Noise(NamedTuple):
    share: float
    """Of the simulated mean rate."""
    is_understated: bool
    """Monte Carlo itself warned that its standard error does not hold."""


def _judge(seed: int) -> tuple[Noise, dict[str, Judged]]:
    net, model = setting(seed)
    simulated, found = truth(net, model, seed), {}
    true = simulated.rate - simulated.bias
    weak = np.argsort(true)[len(true) // 20]
    noise = simulated.stderr[weak] / (true[weak] or 1)
    for method in LIMITS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            got = sere.estimate(net, method, **model)
        warned = any(one.category is sere.AccuracyWarning for one in caught)
        ours, theirs = np.quantile([got.rate, true], 0.05, axis=1)
        tail = (ours - theirs) / theirs if theirs else 0.0
        found[method] = Judged(
            got.rate.mean() / true.mean() - 1, warned, tail, got.rough_tail, noise
        )
    share = simulated.mean_stderr / abs(true.mean())  # the bias can outweigh a rate near 0
    return Noise(share, simulated.heavy_tails), found


def _rows(judged: list[dict[str, Judged]]) -> Iterator[list[object]]:
    for method, (must, needless) in LIMITS.items():
        error, warned, *_ = np.abs([one[method] for one in judged]).T
        large, small, warned = error > must, error < needless, warned > 0
        yield [
            f"`{method}`",
            f"{large.sum()} over {must:.0%}",
            (large & ~warned).sum(),
            f"{error[~warned].max():.1%}",
            warned.sum(),
            f"{(warned & small).sum()} under {needless:.0%}",
        ]


def _tail_rows(judged: list[dict[str, Judged]]) -> Iterator[list[object]]:
    for method in LIMITS:
        _, _, error, marked, noise = np.abs([one[method] for one in judged]).T
        off, surely, inside = error > 0.03, error > 0.03 + 2 * noise, marked == 0
        counts = inside, inside & off, inside & surely, ~inside, ~inside & off
        yield [f"`{method}`", *(int(one.sum()) for one in counts)]


def _silent(method: str, found: Judged, noise: Noise) -> bool:
    allowed = LIMITS[method][0]
    if noise.share > MOST_NOISE:
        allowed += np.inf if noise.is_understated else 2 * noise.share
    return abs(found.error) > allowed and not found.warned


def main(count: int = 500, first: int = 60_000) -> int:
    """Goes on until `count` settings have a precise simulation."""
    results: list[tuple[Noise, dict[str, Judged]]] = []
    with ProcessPoolExecutor() as pool:
        while lacking := count - sum(noise.share <= MOST_NOISE for noise, _ in results):
            start = first + len(results)
            results += pool.map(_judge, range(start, start + lacking))
    judged = [found for noise, found in results if noise.share <= MOST_NOISE]
    print(f"{machine()}\n{len(results) - count} more settings stayed over {MOST_NOISE:.1%} noise")
    unjudged = sum(noise.is_understated and noise.share > MOST_NOISE for noise, _ in results)
    print(f"In {unjudged} of those Monte Carlo warned of heavy tails, and can judge nothing")
    head = ["", "large errors", "of those, silent", "largest silent error", "warnings", "needless"]
    table(f"The mean rate in {count} random settings", head, _rows(judged))
    head = ["", "unmarked", "over 3% off", "and beyond the noise", "marked", "over 3% off"]
    table("The 5th percentile", head, _tail_rows(judged))
    misses = [
        f"Seed {seed}: {method} is {one.error:+.1%} off in silence"
        for seed, (noise, found) in enumerate(results, first)
        for method, one in found.items()
        if _silent(method, one, noise)
    ]
    print(*misses, sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
