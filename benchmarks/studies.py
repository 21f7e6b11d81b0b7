"""For `make bench`: closed forms, loops and large arrays, on which studies spend their time."""

import sys
import warnings
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

import sere
from benchmarks.general import BOOK, NOISE_W, book_network
from benchmarks.measure import side_by_side, table
from benchmarks.textbook import Array

_UPLINK = {"link": "uplink", "bound": "hardening", "noise_w": NOISE_W}
_WATTS = 0.1


def plain_mr(gains: Array, pilot: Array, count: int) -> Array:
    """The uplink rate of Ngo et al. (2017), as a researcher would write it."""
    snr, same = gains * (_WATTS / NOISE_W), np.equal.outer(pilot, pilot)
    share = snr / (same @ snr + 1 / count)
    known = share * snr
    coherent = (share @ snr.T * same) ** 2
    signal = coherent.diagonal()
    floor = coherent.sum(axis=1) - signal + known @ (snr.sum(axis=0) + 1)
    return (1 - count / 200) * np.log2(1 + signal / floor)


def closed_form() -> None:
    loss = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4, "side_m": 1000}
    gains, rows = sere.Network.random(1, 2.5, 200, **loss).gains(), []
    net, model = sere.Network.from_gains(gains), _UPLINK | {"processing": "local", "lsfd": "none"}

    def ours(pilot: Array, count: int) -> Array:
        pilots = sere.Pilots(count, assignment=pilot)
        return sere.estimate(net, "sere_corrected", precoder="mr", pilots=pilots, **model).rate

    for count in (20, 100):
        given = np.random.default_rng(0).permutation(200) % count, count
        np.testing.assert_allclose(ours(*given), plain_mr(gains, *given), 1e-6)
        calls = {"ours": partial(ours, *given), "plain": partial(plain_mr, gains, *given)}
        took = side_by_side(calls, 15, 5)
        rows.append([count, f"{1e3 * took['ours']:.2f}", f"{took['plain'] / took['ours']:.2f}"])
    table("MR's closed form: 200 users, 500 stations", ["pilots", "ms", "× plain NumPy"], rows)


def cellular_network() -> sere.Network:
    loss = {"pathloss": sere.pathloss.LogDistance(), "shadowing_db": 4, "side_m": 1000}
    arrays = {"antennas": 100, "layout": "grid", "correlation": sere.LocalScattering()}
    return sere.Network.random(1, 10, 40, wrap_around=True, **loss, **arrays)


CELLULAR = BOOK | {"link": "uplink", "precoder": "mmse", "serving": 1, "bound": "estimated"}


def cellular() -> None:
    net, found = cellular_network(), dict[str, Any]()
    calls = {
        "estimate": lambda: found.update(estimate=sere.estimate(net, "sere_corrected", **CELLULAR)),
        "samples": lambda: found.update(samples=sere.simulate(net, 200, **CELLULAR)),
    }
    for call in calls.values():
        call()
    took = side_by_side(calls, 3)
    np.testing.assert_allclose(found["estimate"].rate.mean(), found["samples"].rate.mean(), 0.01)
    row = [f"{1e3 * took['estimate']:.0f}", f"{took['samples'] / took['estimate']:.1f}"]
    table("4 stations of 100 correlated antennas", ["`sere_corrected`, ms", "× 200 samples"], [row])


def serving_loop() -> None:
    net = book_network(4, 0)
    gains = net.gains()
    weakest = (np.sort(gains)[:, [-count]] for count in cycle(range(8, 16)))

    def call(precoder: str, processing: str) -> None:
        model = _UPLINK | {"precoder": precoder, "processing": processing}
        serving = gains >= next(weakest)
        sere.estimate(net, "sere_corrected", pilots=sere.Pilots(10), serving=serving, **model)

    kinds = [(one, where) for one in ("mr", "p_mmse") for where in ("central", "local")]
    calls = {f"{one}, {where}": partial(call, one, where) for one, where in kinds}
    for one in calls.values():
        one()
    row = [f"{1 / seconds:,.0f}" for seconds in side_by_side(calls, 9, 8).values()]
    table("Calls a second in a loop over the serving of 40 users", list(calls), [row])


def max_min() -> None:
    model = BOOK | {"precoder": "p_mmse", "processing": "local", "bound": "hardening"}
    model |= {"allocation": "max_min", "serving": 25}
    calls = {
        str(K): partial(sere.estimate, book_network(4, 0, K), "sere_corrected", **model)
        for K in (40, 400)
    }
    calls["40"]()
    took = side_by_side(calls, 3)
    row = [f"{took['40']:.2f}", f"{took['400']:.2f}", f"{took['400'] / took['40']:.0f}"]
    table("The local downlink's `max_min`", ["40 users, s", "400 users, s", "their ratio"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", sere.AccuracyWarning)
    warnings.simplefilter("ignore", sere.IgnoredKeywordWarning)
    for name in sys.argv[1:] or ("closed_form", "cellular", "serving_loop", "max_min"):
        globals()[name]()
