"""`make survey`: random valid settings. Is each estimator within its stated error in its range?

To widen it, give a new keyword its line in `KEYWORDS`, or a new network its line in `PATHLOSS`.
The ranges and errors were chosen on seeds under 62,000, so judge them on others.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import sere
from benchmarks.measure import machine, table
from sere import pathloss

Random = np.random.Generator
MOST_ANTENNAS = 512
MOST_OWN_SOLVES = 50  # beyond subnetworks each user has its own, and Monte Carlo takes minutes
MOST_OWN_CHANNELS = 4000  # users times antennas, since those take the plain simulator
SAMPLES, RTOL, MOST_SAMPLES = 600, 0.003, 16_000
STATED_ERRORS = {"sere": 0.25, "sere_corrected": 0.12}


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
# Only wide settings draw these, from random numbers of their own.
CONVENTIONS: dict[str, Callable[[Random, Scene], Any]] = {
    "prelog": lambda r, s: _sometimes(r, 0.3, r.uniform(0.3, 1)),
    "normalization": lambda r, s: _sometimes(r, 0.3, "sample"),
}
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
    if drawn["link"] == "uplink":
        model.pop("power_w", None)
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


def _line_of_sight(random: Random) -> sere.Rician:
    k_db, per_m = _pick(random, (13, -0.03), (random.uniform(-5, 25), 0))
    return sere.Rician(k_db, per_m, _pick(random, "random", "random", "fixed"))


def _blocked(gains: np.ndarray, samples: int, rng: Random) -> np.ndarray:
    """No Gaussian channel: a body shadows all of a user's links at once."""
    white = rng.standard_normal((samples, *gains.shape, 2)).view(complex)[..., 0]
    return np.sqrt(gains / 2) * white * 10 ** (rng.normal(0, 4, (samples, len(gains), 1)) / 20)


def _varied(random: Random, net: sere.Network, channel: dict[str, Any]) -> sere.Network:
    """Now and then with heights, or with channels of the user's own."""
    labels = {name: getattr(net, name) for name in ("user_subnetwork", "station_subnetwork")}
    kind = _pick(random, "as it is", "as it is", "raised", "own")
    if kind == "own" and net.K * net.N <= MOST_OWN_CHANNELS:
        drawing = partial(_blocked, net.gains().repeat(net.antennas, axis=1))
        return sere.Network.from_channels(drawing, net.antennas, **labels)
    if kind != "raised":
        return net
    users, stations = (
        np.column_stack([points, random.uniform(1.5, highest, len(points))])
        for points, highest in ((net.users_m, 22), (net.stations_m, 30))
    )
    channel = {name: value for name, value in channel.items() if name != "layout"}
    return sere.Network.from_positions(users, stations, antennas=net.antennas, **labels, **channel)


def _scene(random: Random, of_the_book: bool, is_wide: bool) -> Scene:
    K, antennas = round(_spread(random, 3, 160)), _pick(random, 1, 1, 2, 4, 8)
    beta = min(_spread(random, 0.6, 14), MOST_ANTENNAS / K)
    model, *sides = _pick(random, *PATHLOSS)
    sizes = _pick(random, 1, max(1, round(K / _spread(random, 4, 60)))), beta, K
    seed, side_m = int(random.integers(2**32)), _spread(random, *sides)
    channel = {"pathloss": model(random), "shadowing_db": _pick(random, None, None, 4, 8)}
    nodes = {"wrap_around": bool(random.random() < 0.3), "antennas": antennas, "side_m": side_m}
    nodes["clustering"] = _pick(random, "kmeans", "kmeans", "spectral", "strongest")
    channel |= _channel(random) if of_the_book else {}
    channel |= {"rician": _sometimes(random, 0.85, _line_of_sight(random))} if is_wide else {}
    net = sere.Network.random(*sizes, seed, **nodes, **channel)
    net = _varied(random, net, channel) if is_wide else net
    received_w = np.median(net.gains() @ net.antennas) * net.M / K
    return Scene(net, received_w / 10 ** random.uniform(-0.5, 5))


def setting(seed: int, is_wide: bool = False) -> tuple[sere.Network, dict[str, Any]]:
    """The first of this seed's draws that a method accepts, and that serves anybody.

    A *wide* one also draws Rician fading, the channel estimator, heights, and own channels. The
    estimators need not apply to it.
    """
    random, further = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    while True:
        with suppress(ValueError, sere.ConvergenceError), warnings.catch_warnings(action="ignore"):
            scene = _scene(
                random, of_the_book := seed % 2 == 0 or (is_wide and seed % 4 == 1), is_wide
            )
            drawn = {name: draw(random, scene) for name, draw in KEYWORDS.items()}
            model = {name: value for name, value in drawn.items() if value is not None}
            if seed % 4 == 3:  # the paper's model has estimators of its own, and is seldom drawn
                model = {name: model[name] for name in model.keys() & PAPERS_KEYWORDS}
                model["precoder"] = _pick(random, "rzf", "rzf", "zf")
            if of_the_book:
                model = _with_the_books(random, scene, model)
            model |= _with_noise(random, scene.noise_w)
            if is_wide and "pilots" in model:
                estimator = _pick(random, "mmse", "mmse", "lmmse", "ls")
                model["pilots"] = replace(model["pilots"], estimator=estimator)
            drawn = {name: draw(further, scene) for name, draw in CONVENTIONS.items() if is_wide}
            drawn |= {"normalization": None} if model.get("link") == "uplink" else {}
            model |= {name: value for name, value in drawn.items() if value is not None}
            central = None if scene.net.users_m is None else scene.net.central
            model["subnetwork"] = _sometimes(random, 0.2, central)
            has_many_solves = "serving" in model or model.get("processing") == "local"
            is_quick = not has_many_solves or scene.net.K <= MOST_OWN_SOLVES
            rate = (
                partial(sere.simulate, samples=2)
                if is_wide
                else partial(sere.estimate, method="sere_corrected")
            )
            if is_quick and rate(scene.net, **model).rate.any():
                return scene.net, model


def setting_at_the_edge(seed: int) -> tuple[sere.Network, dict[str, Any]]:
    """With barely the users and antennas that the range asks, and mostly strong shadowing."""
    random = np.random.default_rng([seed, 2])
    while True:
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            M, antennas = _pick(random, 1, 1, 2, 3), _pick(random, 1, 1, 2, 4, 8)
            pilots, users = _pick(random, None, None, 2, 6, 12), M * _pick(random, 12, 13, 16, 24)
            beta, (law, *sides) = (
                _pick(random, 2, 2, 3) * (2 if pilots else 1),
                _pick(random, *PATHLOSS),
            )
            net = sere.Network.random(
                M,
                beta,
                users,
                int(random.integers(2**32)),
                antennas=antennas,
                side_m=_spread(random, *sides),
                pathloss=law(random),
                shadowing_db=_pick(random, None, 8, 12),
                correlation=_sometimes(random, 0.3, _channel(random)["correlation"]),
                rician=_sometimes(random, 0.25, sere.Rician(_pick(random, 5, 20))),
            )
            model = {
                "link": _pick(random, "uplink", "downlink"),
                "processing": _pick(random, "central", "central", "local"),
                "precoder": _pick(random, "rzf", "rzf", "zf", "mr", "p_mmse", "mmse"),
                "bound": _pick(random, "ergodic", "ergodic", "hardening"),
                "allocation": _pick(random, "auto", "equal", "fractional", "max_min"),
                "pilots": pilots,
            }
            model = model if seed % 4 else {"precoder": _pick(random, "rzf", "zf")}
            sere.estimate(net, "sere_corrected", **model)
            return net, model


KINDS = {"usual": setting, "wide": partial(setting, is_wide=True), "edge": setting_at_the_edge}


def estimated(
    net: sere.Network, model: dict[str, Any], method: str
) -> tuple[sere.Estimate, bool] | None:
    """With whether it is inside its range; None where the estimator does not apply."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            got = sere.estimate(net, method, **model)
    except ValueError as error:
        if "does not apply" not in str(error):
            raise
        return None
    return got, not any(one.category is sere.AccuracyWarning for one in caught)


def truth(net: sere.Network, model: dict[str, Any], seed: int) -> sere.Simulation:
    with warnings.catch_warnings(action="ignore"):
        got = sere.simulate(net, SAMPLES, seed, **model)
        if (excess := got.mean_stderr / (RTOL * got.rate.mean())) > 1:
            got = sere.simulate(
                net, min(int(1.2 * SAMPLES * excess**2), MOST_SAMPLES), seed, **model
            )
    return got


class Judged(NamedTuple):
    """An estimate inside its range that is no closed form. Errors are shares of the true value."""

    error: float
    noise: float
    """The simulation's standard error."""
    tail_error: float


def _judge(seed: int, kind: str) -> dict[str, Judged | str]:
    net, model = KINDS[kind](seed)
    found: dict[str, Judged | str] = {}
    simulated = None
    for method in STATED_ERRORS:
        got, is_inside = estimated(net, model, method) or (None, False)
        if got is None or not is_inside or not got.rough_tail:
            found[method] = "refused" if got is None else "exact" if is_inside else "outside"
            continue
        simulated = simulated or truth(net, model, seed)
        true = simulated.rate - simulated.bias
        ours, theirs = np.quantile([got.rate, true], 0.05, axis=1)
        error, noise = got.rate.mean() / true.mean() - 1, simulated.mean_stderr / true.mean()
        found[method] = Judged(error, noise, ours / theirs - 1 if theirs > 0 else 0.0)
    return found


def _rows(results: list[dict[str, Judged | str]]) -> Iterator[list[object]]:
    for method, stated in STATED_ERRORS.items():
        found = [one[method] for one in results]
        inside = np.abs([one for one in found if isinstance(one, Judged)]).reshape(-1, 3)
        error, _, tail_error = inside.T if len(inside) else np.full((3, 1), np.nan)
        counts = [found.count(kind) for kind in ("refused", "outside", "exact")]
        errors = (
            *np.quantile(error, [0.5, 0.95, 1]),
            stated,
            np.median(tail_error),
            tail_error.max(),
        )
        yield [f"`{method}`", *counts, len(inside), *(f"{one:.1%}" for one in errors)]


def main(count: int = 1000, first: int = 62_000, kind: str = "usual") -> int:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results = list(pool.map(partial(_judge, kind=kind), range(first, first + count)))
    print(machine())
    head = ["", "refused", "outside its range", "exact", "inside", "their median error", "95%"]
    head += ["largest", "stated", "the 5th percentile's median error", "largest"]
    table(f"The estimators in {count} random settings: {kind}", head, _rows(results))
    misses = [
        f"Seed {seed}: {method} is {one.error:+.1%} off inside its range"
        for seed, found in enumerate(results, first)
        for method, one in found.items()
        if isinstance(one, Judged) and abs(one.error) > STATED_ERRORS[method] + 2 * one.noise
    ]
    print(*misses, sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    numbers = [int(one) for one in sys.argv[1:] if one not in KINDS]
    sys.exit(main(*numbers, kind=next((one for one in KINDS if one in sys.argv), "usual")))
