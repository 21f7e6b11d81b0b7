"""`make bench-releases`: what `make bench` times, today and in the last release, by turns.

Arguments are parts of the names of the rows to run.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from subprocess import PIPE

import numpy as np

from benchmarks.measure import ROOT, environment_of, machine, release, table

RELEASE, ALLOWED = "736ed0e", 1.10
_SECONDS_A_ROW, _FEWEST_TURNS = 4.0, 5

# It uses only public names, and the benchmarks' own networks.
_TIMED = """
import copy, os, subprocess, sys, tempfile, time, warnings
from functools import cache
import sere
from benchmarks.general import BOOK, book_network
from benchmarks.kernels import Case
if hasattr(os, "sched_setaffinity"):  # cores of a shared machine differ in speed
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
warnings.simplefilter("ignore")
case, drop, book_network = cache(Case), cache(sere.Network.random), cache(book_network)
BOOK = BOOK | {"precoder": "p_mmse", "bound": "hardening", "allocation": "fractional"}
def book(call, *arguments, correlated=False, K=40, **model):
    net = book_network(4, 0, K, correlation=sere.LocalScattering() if correlated else None)
    if correlated:  # a network that is rated again is spared some of its set-up
        net = copy.deepcopy(net)
    call(net, *arguments, **BOOK | model)
def matched(net, estimates, rng):
    return estimates
def python(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
for line in sys.stdin:
    call = eval("lambda: " + line)
    start, count = time.perf_counter(), 0
    while (took := time.perf_counter() - start) < 0.02 or not count:
        call()
        count += 1
    print(took / count, flush=True)
"""


def _calls() -> Iterator[str]:
    shapes = {"9, 4, 1000": 100, "16, 2, 1000": 50, "4, 8, 2000": 3, "9, 4, 200": 100}
    for shape, samples in (shapes | {"9, 4, 1000, False": 10}).items():
        yield f"case({shape}).estimate()"
        yield f"case({shape}).estimate('sere_corrected')"
        yield f"case({shape}).simulate({samples})"
    yield from ("case(9, 4, 10_000).estimate()", "case(9, 64, 1000, antennas=16).estimate()")
    yield from ("sere.optimize(drop(9, 4, 1000))", "sere.Network.random(9, 4, 1000)")
    for loss in ("LogDistance(), shadowing_db=4, wrap_m=2000", "UMi()"):
        net = f"case(9, 4, 1000).build(pathloss=sere.pathloss.{loss})"
        yield f"sere.estimate({net}, 'sere', subnetwork=0)"
    yield "sere.estimate(drop(9, 4, 1000), 'sere', subnetwork=0, noise_w=1e-6)"
    yield from (f"sere.estimate(drop(24, 4, 6000), {one!r})" for one in ("sere", "sere_corrected"))
    yield "book(sere.estimate, 'sere')"
    yield "book(sere.estimate, 'sere_corrected', bound='ergodic')"
    yield "book(sere.estimate, 'sere', K=1000, serving=25)"
    sides = [f"link='uplink', processing={one!r}" for one in ("central", "local")]
    for model in ("link='downlink'", *sides, *(f"{side}, correlated=True" for side in sides)):
        yield f"book(sere.estimate, 'sere_corrected', {model})"
        yield f"book(sere.simulate, 300, {model})"
    for model in ("'max_min', processing='local'", "'sum_rate', processing='local'", "'sum_rate'"):
        yield f"book(sere.estimate, 'sere', allocation={model})"
    yield "book(sere.estimate, 'sere', allocation='sum_rate', link='uplink')"
    yield "sere.simulate(drop(4, 4, 60), 300, pilots=sere.Pilots(20))"
    yield from (f"book(sere.simulate, precoder=matched, {side})" for side in sides)
    yield "python('-c', 'import sere; sere.estimate(sere.Network.random(9, 4, 1000), \"sere\")')"
    grid = "'cluster=serial', 'sweep.M=2', 'sweep.beta=4', 'sweep.K=40', 'sweep.realizations={}'"
    yield from (f"python('-m', 'pipeline', 'run', {grid.format(count)})" for count in (2, 500))


def _rows(chosen: list[str]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        command, options = [sys.executable, "-c", _TIMED], {"stdin": PIPE, "stdout": PIPE}
        both = [
            stack.enter_context(
                subprocess.Popen(command, cwd=folder, env=environment_of(one), text=True, **options)
            )
            for one in (ROOT, release(RELEASE))
        ]

        def turn(call: str) -> Iterator[float]:
            for process in both:
                print(call, file=process.stdin, flush=True)
                yield float(process.stdout.readline())

        for call in _calls():
            if not chosen or any(part in call for part in chosen):
                list(turn(call))  # which compiles
                turns = int(_SECONDS_A_ROW / max(sum(turn(call)), 0.04))
                now, then = np.array([list(turn(call)) for _ in range(max(turns, _FEWEST_TURNS))]).T
                ratio = np.median(now / then)
                verdict = "slower" if ratio > ALLOWED else ""
                yield [f"`{call}`", f"{1e3 * np.median(now):,.2f}", f"{ratio:.2f}", verdict]


if __name__ == "__main__":
    print(machine())
    table(f"Against {RELEASE}", ["call", "ms", "over the release", ""], _rows(sys.argv[1:]))
