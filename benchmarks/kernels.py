"""`make bench`: the library against its baselines, on one thread. Arguments name sections."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg.blas import cgemm
from threadpoolctl import threadpool_limits

import sere
from benchmarks import textbook
from benchmarks.measure import machine, ratio, side_by_side, table
from sere._estimators.clustered import fixed_point
from sere._internal import Kernels
from sere._model.model import Model
from sere._model.request import resolve
from sere._network.parts import parts_of

# M, β, K, whether only the central users are rated, and how many samples to time.
CASES = [
    (9, 4, 1000, True, 100),
    (16, 2, 1000, True, 50),
    (4, 8, 2000, True, 3),
    (9, 4, 200, True, 100),
    (9, 4, 1000, False, 10),
]
_THREE_SLOPE = sere.pathloss.ThreeSlope()


class Case:
    """Every call starts from positions and labels."""

    def __init__(self, M: int, beta: int, K: int, central: bool = True, antennas: int = 1) -> None:
        self.net = net = sere.Network.random(M, beta, K, antennas=antennas)
        self.name = f"{M}, {beta}, {K}, {'central' if central else 'all'}"
        self.subnetwork = net.central if central else None
        chosen = np.flatnonzero(net.user_subnetwork == net.central) if central else np.arange(K)
        self.arrays = (
            net.users_m,
            net.stations_m,
            net.user_subnetwork,
            net.station_subnetwork,
            chosen,
        )

    def build(self, pathloss: Any = _THREE_SLOPE, **keywords: Any) -> sere.Network:
        users, stations, mine, theirs, _ = self.arrays
        return sere.Network.from_positions(
            users,
            stations,
            user_subnetwork=mine,
            station_subnetwork=theirs,
            antennas=self.net.antennas,
            pathloss=pathloss,
            **keywords,
        )

    def estimate(self, method: str = "sere", threads: int = 1) -> np.ndarray:
        return sere.estimate(self.build(), method, subnetwork=self.subnetwork, threads=threads).rate

    def simulate(self, samples: int, threads: int = 1) -> np.ndarray:
        return sere.simulate(
            self.build(), samples, subnetwork=self.subnetwork, threads=threads
        ).rate


def hundred_samples(
    simulators: dict[str, Callable[[int], object]], samples: int, rounds: int
) -> dict[str, float]:
    """Seconds for 100 samples. Where fewer are timed, the set-up is still counted only once."""
    calls = {
        f"{name} {count}": partial(call, count)
        for name, call in simulators.items()
        for count in (1, samples)
    }
    took = side_by_side(calls, rounds)
    first, last = ({name: took[f"{name} {count}"] for name in simulators} for count in (1, samples))
    return {
        name: first[name] + 99 * (last[name] - first[name]) / (samples - 1) for name in simulators
    }


def _sionna(case: Case, samples: int) -> Callable[[int], object]:
    from benchmarks.with_sionna import monte_carlo

    trial = min(samples, 25)
    batches = {
        str(b): partial(monte_carlo, *case.arrays, trial, b) for b in (1, 5, 25) if b <= trial
    }
    took = side_by_side(batches, 2) if len(batches) > 1 else {"1": 0.0}
    return partial(monte_carlo, *case.arrays, batch=int(min(took, key=took.__getitem__)))


def _speed_rows() -> Iterator[list[str]]:
    for *shape, samples in CASES:
        case = Case(*shape)
        plain = partial(textbook.sere, *case.arrays)
        np.testing.assert_allclose(case.estimate(), plain(), atol=5e-3)
        corrected = partial(case.estimate, "sere_corrected")
        one = side_by_side(
            {"ours": case.estimate, "plain": plain, "corrected": corrected},
            3 if samples < 10 else 25,
            5,
        )
        simulators = {"ours": case.simulate, "plain": partial(textbook.monte_carlo, *case.arrays)}
        if find_spec("sionna"):
            simulators["sionna"] = _sionna(case, samples)
        many = hundred_samples(simulators, samples, 1 if samples < 10 else 3)
        yield [
            case.name,
            f"{1e3 * one['ours']:.2f}",
            f"{one['plain'] / one['ours']:.1f}",
            f"{many['plain'] / one['ours']:,.0f}",
            f"{many['ours'] / one['ours']:,.0f}",
            f"{one['corrected'] / one['ours']:.1f}",
            f"{10 * many['ours']:.2f}",
            f"{many['plain'] / many['ours']:.1f}",
            f"{many['sionna'] / many['ours']:.1f}" if "sionna" in many else "not installed",
        ]


def speed() -> None:
    head = [
        "M, β, K, users",
        "SERE, ms",
        "× textbook SERE",
        "× textbook MC",
        "× tuned MC",
        "corrected / SERE",
    ]
    table("Speed", [*head, "MC, ms a sample", "× textbook MC", "× Sionna"], _speed_rows())
    if find_spec("sionna"):
        from benchmarks.with_sionna import direction_error

        print(f"\nRates from Sionna's directions differ by {direction_error():.0e} bit/s/Hz.")


def profile() -> None:
    case = Case(9, 4, 1000)
    request = resolve(case.net, Model(), subnetwork=case.subnetwork)
    points = [fixed_point.solve(request, m) for m in request.transmitters]

    foreign = request.subnetworks.stations.all_but(case.subnetwork)
    shares = np.ones(len(case.net.antennas))

    def gains() -> None:
        for m in request.transmitters:
            request.own_gains(m, np.float32, padded=True)
        request.gains.received(request.users, foreign, shares, np.float32)

    def solve() -> None:
        for point in points:
            fixed_point.both_systems(
                point.padded_gains, point.weights, point.alpha, request.tolerance
            )

    parts = {"checking input, grouping nodes": case.build, "gains": gains, "solver kernels": solve}
    whole = {"whole call": case.estimate, "textbook": partial(textbook.sere, *case.arrays)}
    took = side_by_side(parts | whole, 15, 5)
    took["interpreter and the rest"] = took["whole call"] - sum(took[name] for name in parts)
    rows = [[name, f"{1e3 * seconds:.2f}"] for name, seconds in took.items()]
    table("Where SERE's time goes at 9, 4, 1000, central", ["part", "ms"], rows)
    print(f"\nPasses per subnetwork: {np.mean([point.iterations for point in points]):.1f}")


def _share_of_cgemm() -> float:
    case, size = Case(4, 8, 2000), 2000
    _, _, k, n = parts_of(case.net)[1]
    foreign = np.where(np.arange(4) == case.subnetwork, 0, k[case.subnetwork])
    flops = (4 * k * k * n + 4 * k**3 + 8 * foreign * k * (n + k)).sum()  # as complex products
    matrix = np.ones((size, size), np.complex64, order="F")
    took = side_by_side(
        {"cgemm": partial(cgemm, 1, matrix, matrix), "ours": partial(case.simulate, 10)}, 2
    )
    return float((10 * flops / took["ours"]) / (8 * size**3 / took["cgemm"]))


def _command(*arguments: str) -> Callable[[], object]:
    return partial(subprocess.run, arguments, check=True, capture_output=True)


def _scaling_rows() -> Iterator[tuple[str, str]]:
    yield "Monte Carlo's share of the `cgemm` rate at 4, 8, 2000", f"{_share_of_cgemm():.0%}"
    small, large, everyone = Case(9, 4, 1000), Case(9, 4, 10_000), Case(9, 4, 10_000, central=False)
    yield (
        "SERE's exponent in K, 1,000 to 10,000",
        f"{np.log10(ratio(large.estimate, small.estimate, 3, 5)):.2f}",
    )
    took = hundred_samples({"large": large.simulate, "small": small.simulate}, 2, 1)
    yield "Monte Carlo's exponent in K", f"{np.log10(took['large'] / took['small']):.2f}"
    same_stations = Case(9, 64, 1000, antennas=16)
    yield (
        "SERE, 16 antennas a station over 1, same stations",
        f"{ratio(same_stations.estimate, small.estimate, 9, 5):.2f}",
    )
    yield (
        "Two threads over one, SERE at K = 10,000, all users",
        f"{ratio(everyone.estimate, partial(everyone.estimate, threads=2), 5):.2f}",
    )
    yield (
        "Two threads over one, Monte Carlo",
        f"{ratio(partial(small.simulate, 100), partial(small.simulate, 100, 2), 3):.2f}",
    )
    tune, simulate = partial(sere.optimize, small.net), partial(sere.simulate, small.net)
    yield (
        "`optimize` over a 100-sample Monte Carlo of all users",
        f"{ratio(tune, simulate, 2):.2f}",
    )
    helping = _command(str(Path(sys.executable).with_name("sere")), "--help")
    importing = _command(sys.executable, "-c", "from pipeline import run")
    yield "`sere --help` over `from pipeline import run`", f"{ratio(helping, importing, 5):.2f}"


def scaling() -> None:
    table("Scaling, at 9, 4, 1000 unless said", ["ratio", "measured"], _scaling_rows())


if __name__ == "__main__":
    print(machine())
    for kernels in Kernels.usual():
        kernels.compile()
    sections = {section.__name__: section for section in (speed, profile, scaling)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or sections:
            sections[name]()
