"""`sere.rates` against far longer simulations: `make survey`, and its speed for `make bench`.

Its design was shaped on the survey's seeds under 200,000, so judge it on others.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from time import process_time
from typing import Any, NamedTuple

import numpy as np

import sere
from benchmarks.general import BOOK, book_network
from benchmarks.measure import machine, table
from benchmarks.survey import estimated, setting

RTOL, MOST_SILENT_ERROR = 0.01, 0.025
_LEAST_TIMES, _MOST_TIMES, _SECONDS_OF_TRUTH = (
    9,
    400,
    0.4,
)  # 9 times the samples: 3 times as precise


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """A quick call is repeated, so that neither side pays for a cold cache."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.25:
        start, got = process_time(), call()
        times.append(process_time() - start)
    return got, min(times)


class Judged(NamedTuple):
    cost: float
    seconds: float
    source: str
    has_warned: bool
    off: float = np.nan
    """As a share of the true mean rate, as are `user_errors`."""
    holds: bool = False
    users_held: Any = ()
    user_errors: Any = None
    """By user: of `sere.rates`, of plain Monte Carlo on its samples, and of any estimate."""


def _judge(seed: int, is_wide: bool = False) -> Judged:
    net, model = setting(seed, is_wide)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        estimate, unit = None, np.nan
        if estimated(net, model, "sere_corrected"):
            estimate, unit = _timed(lambda: sere.estimate(net, "sere_corrected", **model))
        warnings.filterwarnings("always", "after .* samples")
        got, seconds = _timed(lambda: sere.rates(net, RTOL, seed, **model))
        found = Judged(seconds / unit, seconds, got.source, bool(caught))
        warnings.simplefilter("ignore")
        if found.has_warned:  # a simulation three times as precise would take many minutes
            return found
        start, samples = process_time(), got.samples or 200
        plain = sere.simulate(net, samples, seed, **model)
        times = np.clip(_SECONDS_OF_TRUTH / (process_time() - start), _LEAST_TIMES, _MOST_TIMES)
        true = sere.simulate(net, min(int(times * samples), 10**7), seed + 10**9, **model)
    rate = true.rate - true.bias
    off = got.rate.mean() - rate.mean()
    # The truth has an interval of its own.
    holds = abs(off) <= np.hypot(got.error, 1.96 * true.mean_stderr)
    users_held = np.abs(got.rate - rate) <= np.hypot(got.user_error, 1.96 * true.stderr)
    errors = estimate and np.abs([got.rate, plain.rate, estimate.rate] - rate) / rate.mean()
    return Judged(*found[:4], off / rate.mean(), holds, users_held, errors)


def _figures(judged: list[Judged]) -> Iterator[tuple[str, str, bool]]:
    """What, its value, and whether that meets its target."""
    met = [one for one in judged if not one.has_warned]
    drawn = [one for one in met if one.source != "exact"]
    share, holds = len(met) / len(judged), np.mean([one.holds for one in drawn])
    users = np.mean([one.users_held.mean() for one in drawn])
    yield "meet the tolerance, with no warning", f"{share:.1%}", share >= 0.95
    exact = [one.holds for one in met if one.source == "exact"]
    yield (
        "closed forms; those within the long simulation's interval",
        f"{len(exact)}; {sum(exact)}",
        np.mean(exact) >= 0.85,
    )
    yield "of the others, `error` holds the mean rate", f"{holds:.1%}", holds >= 0.93
    yield "and `user_error` a user's rate", f"{users:.1%}", users >= 0.93
    worst = max(abs(one.off) for one in drawn)
    yield (
        "the mean rate's largest error without a warning",
        f"{worst:.1%}",
        worst <= MOST_SILENT_ERROR,
    )
    yield "its mean error", f"{np.mean([one.off for one in drawn]):+.2%}", True
    median, high = np.nanquantile([one.cost for one in judged], [0.5, 0.9])
    yield (
        "time over `sere_corrected`'s: median; 90th percentile",
        f"{median:.1f}; {high:.0f}",
        median <= 8,
    )
    median, high = np.quantile([1e3 * one.seconds for one in judged], [0.5, 0.9])
    yield "the same in ms", f"{median:.0f}; {high:.0f}", True
    drawn = [one for one in drawn if one.user_errors is not None]
    ours, plain, _ = np.median(np.hstack([one.user_errors for one in drawn]), axis=1)
    yield (
        "median per-user error, over plain Monte Carlo's on the same samples",
        f"{ours / plain:.2f}",
        ours <= plain / 2,
    )
    ours, plain, estimate = np.array([np.linalg.norm(one.user_errors, axis=1) for one in drawn]).T
    yield "the same by setting, in root mean squares", f"{np.median(ours / plain):.2f}", True
    good = estimate < plain / 2
    yield (
        "over the estimate's own, where that is under half Monte Carlo's",
        f"{np.median((ours / estimate)[good]):.2f}",
        True,
    )


def survey(count: int = 500, first: int = 200_000, is_wide: bool = False) -> int:
    with ProcessPoolExecutor() as pool:
        judged = list(pool.map(partial(_judge, is_wide=is_wide), range(first, first + count)))
    figures = list(_figures(judged))
    rows = ([what, value, "" if is_met else "missed"] for what, value, is_met in figures)
    table(f"`sere.rates` in {count} random settings", ["", "", ""], rows)
    for seed, one in enumerate(judged, first):
        if abs(one.off) > MOST_SILENT_ERROR and not (one.source == "exact" and one.holds):
            print(f"Seed {seed}: {one.source}, {one.off:+.1%} from the long simulation")
    return int(not all(is_met for *_, is_met in figures))


def _as_good_as_the_estimate(net: sere.Network, model: dict[str, Any], samples: int) -> list[str]:
    """The variance of the long simulation is taken off its squared distance from the estimate."""
    sere.simulate(net, 2, **model), sere.estimate(net, "sere_corrected", **model)
    estimate, unit = _timed(lambda: sere.estimate(net, "sere_corrected", **model))
    true = sere.simulate(net, samples, 1, threads=2, **model)
    noise = np.mean(true.stderr**2)
    squared = np.mean((estimate.rate - true.rate + true.bias) ** 2) - noise
    needed = round(samples * noise / squared)
    seconds = _timed(lambda: sere.simulate(net, needed, **model))[1]
    got, ours = _timed(lambda: sere.rates(net, **model))
    error = np.sqrt(squared) / true.rate.mean()
    return [
        f"{error:.2%}",
        f"{needed:,}",
        f"{seconds / unit:,.0f}",
        f"{got.samples}",
        f"{ours / unit:.1f}",
    ]


def speed() -> None:
    papers = sere.Network.random(9, 4, 1000)
    book = book_network(4, 0, correlation=sere.LocalScattering())
    uplink = BOOK | {"precoder": "p_mmse", "bound": "hardening", "link": "uplink"}
    cases = {
        "the paper's, M=9, β=4, K=1000, central users": (
            papers,
            {"subnetwork": papers.central},
            2000,
        ),
        "the book's correlated uplink, central": (book, uplink, 100_000),
        "the same, local": (book, uplink | {"processing": "local"}, 10_000),
    }
    head = [
        "",
        "the estimate's per-user error",
        "samples for that",
        "their time",
        "`sere.rates`: samples",
        "its time",
    ]
    rows = ([name, *_as_good_as_the_estimate(*case)] for name, case in cases.items())
    table("Times over `sere_corrected`'s", head, rows)


def city() -> None:
    net = sere.Network.random(400, 4, 100_000)
    sere.rates(sere.Network.random(4, 4, 100))
    plain, corrected = (
        _timed(lambda one=one: sere.estimate(net, one))[1] for one in ("sere", "sere_corrected")
    )
    got, seconds = _timed(lambda: sere.rates(net))
    times = f"{seconds / corrected:.1f} times sere_corrected, {seconds / plain:.1f} times sere"
    print(f"\n{got}\n  in {seconds:.1f} s: {times}")


if __name__ == "__main__":
    print(machine())
    name, *numbers = sys.argv[1:] or ["survey"]
    jobs = {"survey": survey, "wide": partial(survey, is_wide=True), "speed": speed, "city": city}
    sys.exit(jobs[name](*map(int, numbers)))
