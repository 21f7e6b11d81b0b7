"""`make bench`: everything around an estimate, from a cold command to a city.

Some rows run an earlier release from this repository's history, in turns with today's code.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import sere
from benchmarks.kernels import Case
from benchmarks.measure import ROOT, environment_of, machine, ratio, release, table
from sere._nodes.k_means import compiled

RELEASE, LAST_RELEASE = "49fc234", "2e361f7"
Rows = Iterator[tuple[str, str]]

_TIMED = """
import os, resource, sys, timeit, numpy as np, sere
if hasattr(os, "sched_setaffinity"):  # cores of a shared machine differ in speed
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
method = sys.argv[2]
sere.estimate(sere.Network.random(2, 4, 200), method)
net = sere.Network.from_positions(**np.load(sys.argv[1]), pathloss=sere.pathloss.ThreeSlope())
print("ready", flush=True)
for repeats in sys.stdin:
    times = timeit.repeat(lambda: sere.estimate(net, method), number=1, repeat=int(repeats))
    print(np.median(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, flush=True)
"""
_FIRST_USE = """
import sere
net = sere.Network.random(M=1, beta=10, K=40, antennas=4, side_m=1000)
model = {"pilots": sere.Pilots(10), "precoder": "p_mmse", "serving": "dcc", "station_power_w": 0.2}
sere.estimate(net, "sere_corrected", **model), sere.simulate(net, **model)
sere.estimate(sere.Network.random(M=9, beta=4, K=1000))
"""


def _python(source: Path, *arguments: str, **variables: str) -> None:
    command, environment = [sys.executable, *arguments], environment_of(source) | variables
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def _now_and_then(net: sere.Network, method: str, rounds: int, repeats: int) -> np.ndarray:
    """(today or the release, seconds or GiB), from two processes that take turns."""
    names = ("users_m", "stations_m", "user_subnetwork", "station_subnetwork")

    def turn(process: subprocess.Popen[str]) -> list[str]:
        print(repeats, file=process.stdin, flush=True)
        return process.stdout.readline().split()

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        np.savez(path := Path(folder, "net.npz"), **{name: getattr(net, name) for name in names})
        command = [sys.executable, "-c", _TIMED, str(path), method]
        start = partial(subprocess.Popen, command, stdin=PIPE, stdout=PIPE, text=True, cwd=folder)
        both = [
            stack.enter_context(start(env=environment_of(one))) for one in (ROOT, release(RELEASE))
        ]
        for process in both:
            process.stdout.readline()
        runs = [[turn(process) for process in both] for _ in range(rounds)]
    return np.median(np.array(runs, float), axis=0)


def models() -> Rows:
    nets = [sere.Network.random(9, 4, 1000, seed) for seed in range(20)]
    points = [np.vstack([net.users_m, net.stations_m]) for net in nets]
    states = [int(np.random.SeedSequence(seed).generate_state(1)[0]) for seed in range(20)]

    def theirs() -> list[np.ndarray]:
        pairs = zip(points, states, strict=True)
        return [KMeans(9, n_init=1, random_state=state).fit(one).labels_ for one, state in pairs]

    def ours() -> list[sere.Network]:
        return [sere.Network.random(9, 4, 1000, seed) for seed in range(20)]

    assert all((a[:1000] == b.user_subnetwork).all() for a, b in zip(theirs(), nets, strict=True))
    yield "scikit-learn's K-means alone over `Network.random`", f"{ratio(theirs, ours, 7):.1f}"
    case = Case(9, 4, 1000)
    shadowed = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4, "wrap_m": 2000}
    for name, network, model in (
        ("log-distance loss with shadowing and wrap-around", shadowed, {}),
        ("UMi", {"pathloss": sere.pathloss.UMi()}, {}),
        ("`noise_w=1e-6`", {}, {"noise_w": 1e-6}),
    ):
        net, central = case.build(**network), {"subnetwork": case.subnetwork}
        other, plain = (
            partial(sere.estimate, net, "sere", **central, **model),
            partial(sere.estimate, case.net, "sere", **central),
        )
        yield f"{name}, over the default", f"{ratio(other, plain, 15, 5):.2f}"
    (now, _), (then, _) = _now_and_then(case.net, "sere_corrected", 60, 5)
    yield f"`sere_corrected`, all users, over {RELEASE}", f"{now / then:.2f} ({1e3 * now:.0f} ms)"


def city() -> Rows:
    nets = [sere.Network.random(K // 250, 4, K) for K in (6000, 36_000)]
    for method in ("sere", "sere_corrected"):
        small, large = (partial(sere.estimate, net, method) for net in nets)
        exponent = np.log(ratio(large, small, 3)) / np.log(6)
        name = f"`{method}`'s exponent in K from 6,000 to 36,000, all users, 250 a subnetwork"
        yield name, f"{exponent:.2f}"
    (now, peak), (then, _) = _now_and_then(sere.Network.random(400, 4, 100_000), "sere", 1, 1)
    yield (
        f"all of 100,000 users at M=400: {RELEASE} over today",
        f"{then / now:.0f} ({now:.1f} s, {peak:.2f} GiB)",
    )


def start_up() -> Rows:
    script = "import sere; sere.estimate(sere.Network.random(9, 4, 1000))"
    ours, theirs = (
        partial(_python, ROOT, "-c", code) for code in (script, "import numpy, scipy.linalg")
    )
    yield (
        "`import sere`, a network and an estimate, over importing SciPy's `linalg`",
        f"{ratio(ours, theirs, 7):.1f}",
    )
    grid = ["cluster=serial", "sweep.M=2", "sweep.beta=4", "sweep.K=40", "sweep.realizations=2"]
    now, then = (
        partial(_python, source, "-m", "pipeline", "run", *grid)
        for source in (ROOT, release(RELEASE))
    )
    now(), then()
    yield f"a tiny serial sweep, over {RELEASE}", f"{ratio(now, then, 9):.2f}"


def first_use() -> Rows:
    def seconds(source: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            before = os.times().children_user
            _python(source, "-c", _FIRST_USE, NUMBA_CACHE_DIR=cache)
            return os.times().children_user - before

    now, then = seconds(ROOT), seconds(release(LAST_RELEASE))
    name = f"two estimates and a simulation with an empty cache, over {LAST_RELEASE}"
    yield name, f"{now / then:.2f} ({now:.0f} s of processor)"


def labels() -> Rows:
    """Squares, lattices with their ties, and sites that repeat, as map coordinates."""
    generator, counts = np.random.default_rng(0), np.zeros((3, 3), int)
    for state in range(6000):
        n, kind = int(np.exp(generator.uniform(2, 8.5))), state % 3
        points, M = generator.random((n, 2)) * 2000, int(generator.integers(2, min(n, 40)))
        if kind:
            points = points // 40 if kind == 1 else 5e6 + points[generator.integers(n // 3, size=n)]
        if (found := compiled(points, M, state)) is None:
            counts[kind, 1] += 1
        else:
            same = (found == KMeans(M, n_init=1, random_state=state).fit(points).labels_).all()
            counts[kind, 0 if same else 2] += 1
    for kind, row in zip(("uniform", "lattice", "repeated"), counts, strict=True):
        yield (
            f"{kind} drops: same labels, left to scikit-learn, different",
            ", ".join(map(str, row)),
        )
    assert not counts[:, 2].any()


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", sere.AccuracyWarning)
    chosen = [globals()[name] for name in sys.argv[1:]] or [
        models,
        city,
        start_up,
        first_use,
        labels,
    ]
    with threadpool_limits(1):
        table("The whole job", ["ratio", "measured"], (row for rows in chosen for row in rows()))
