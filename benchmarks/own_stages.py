"""For `make bench`: the user's own channels and precoders, large arrays, and `sere.rates`.

Each row is a ratio within one run. Arguments are the names of the rows' functions.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import sere
from benchmarks.general import BOOK, NOISE_W, book_network
from benchmarks.measure import side_by_side, table
from benchmarks.textbook import Array

Row = tuple[str, float, float, str]
"""What is timed, our seconds, the ratio, and its target."""

_SAMPLES, _BATCH, _WATTS = 1000, 8, 0.1  # NumPy is quickest with about so many samples at once
_UPLINK = BOOK | {"link": "uplink", "precoder": "p_mmse"}


def _correlated() -> sere.Network:
    return book_network(4, 0, correlation=sere.LocalScattering())


def _channels() -> Array:
    return sere.channels(_correlated(), _SAMPLES, noise_w=NOISE_W)[1] * NOISE_W**0.5


def _row(
    name: str, ours: Callable[[], Any], other: Callable[[], Any], target: str, rtol: float
) -> Row:
    """Both give rates, whose means must agree."""
    np.testing.assert_allclose(ours().mean(), other().mean(), rtol)
    took = side_by_side({"ours": ours, "other": other}, 3)
    return name, took["ours"], took["other"] / took["ours"], target


def _simulated(net: sere.Network, samples: int = _SAMPLES, **model: Any) -> Array:
    return sere.simulate(net, samples, **model).rate


def own_channels() -> Iterator[Row]:
    built_in, h = _correlated(), _channels()
    own = sere.Network.from_channels(h, 4)
    for processing in ("central", "local"):
        for bound in ("hardening", "ergodic"):
            model = _UPLINK | {"processing": processing, "bound": bound}
            calls = (partial(_simulated, net, **model) for net in (own, built_in))
            yield _row(f"own channels over built-in, {processing}, {bound}", *calls, "0.67", 0.02)
    model = _UPLINK | {"bound": "hardening"}
    yield _row(
        "the first of those, with `from_channels` and the learning of statistics",
        lambda: _simulated(sere.Network.from_channels(h, 4), **model),
        partial(_simulated, built_in, **model),
        "",
        0.02,
    )


def _in_batches(rates_of: Callable[[Array], Array], h: Array) -> Array:
    return np.concatenate([rates_of(h[s : s + _BATCH]) for s in range(0, len(h), _BATCH)])


def _mmse_uplink(h: Array) -> Array:
    inverse = np.linalg.inv(h @ h.conj().mT * (_WATTS / NOISE_W) + np.eye(h.shape[1]))
    return -np.log2(np.einsum("skk->sk", inverse).real)


def _rzf_downlink(h: Array) -> Array:
    F = h.mT @ np.linalg.inv(h.conj() @ h.mT + h.shape[1] * NOISE_W * np.eye(h.shape[1]))
    power = np.abs(h.conj() @ F) ** 2 / np.linalg.norm(F, axis=(1, 2), keepdims=True) ** 2
    signal = np.einsum("skk->sk", power)
    return np.log2(1 + signal / (power.sum(axis=2) - signal + NOISE_W))


def perfect_knowledge() -> Iterator[Row]:
    h = _channels()
    for size, channels in (("", h), (", 200 users", _many_users())):
        net = sere.Network.from_channels(channels, 4)
        ours = partial(_simulated, net, len(channels), noise_w=NOISE_W)
        yield _row(
            f"own channels, MMSE at all stations, over a batched inverse{size}",
            partial(ours, link="uplink", precoder="mmse"),
            partial(_in_batches, _mmse_uplink, channels),
            "2",
            1e-4,
        )
        yield _row(
            f"own channels, the RZF downlink, over NumPy{size}",
            ours,
            partial(_in_batches, _rzf_downlink, channels),
            "2",
            1e-4,
        )


def _many_users() -> Array:
    return sere.channels(book_network(4, 1, K=200), 24, noise_w=NOISE_W)[1] * NOISE_W**0.5


def _unchanged(estimates: Array) -> Array:
    return estimates


_unchanged.takes_batches = True  # type: ignore[attr-defined]


def own_precoder() -> Iterator[Row]:
    net, model = _correlated(), BOOK | {"link": "uplink", "bound": "hardening"}
    calls = (partial(_simulated, net, precoder=one, **model) for one in (_unchanged, "mr"))
    yield _row("an own precoder that returns its batch, over built-in MR", *calls, "0.5", 1e-4)


def many_stations() -> Iterator[Row]:
    model = {"link": "uplink", "processing": "local", "precoder": "mr", "bound": "hardening"}
    calls = {}
    for stations in (10, 100):
        net = sere.Network.random(users=20, stations=stations, antennas=2, side_m=500)
        own = sere.Network.from_channels(sere.channels(net, _SAMPLES)[1] * 1e-6, 2)
        calls[stations] = partial(_simulated, own, **model)
        calls[stations]()
    took = side_by_side(calls, 3)
    yield "own channels and LSFD: 100 stations' time over 10's", took[100], took[100] / took[10], ""


def _cellular_in_numpy(net: sere.Network, pilot: Array, cell: Array, samples: int) -> Array:
    """One Cholesky factor for each pilot and cell. It draws the estimates, and no channels."""
    R = net.correlation() * (net.gains() * _WATTS / NOISE_W)[:, :, None, None]
    (K, L, N, _), count = R.shape, pilot.max() + 1
    sinr, rng = np.empty((samples, K)), np.random.default_rng(0)
    for j in range(L):
        Z, known = np.eye(N) + R[:, j].sum(axis=0), np.empty((K, N, samples), complex)
        for t in range(count):
            factor = np.linalg.cholesky(R[pilot == t, j].sum(axis=0) + np.eye(N) / count)
            A = R[pilot == t, j] @ np.linalg.inv(factor).conj().T
            Z -= np.tensordot(A, A.conj(), ([0, 2], [0, 2]))
            known[pilot == t] = A @ rng.standard_normal((N, 2 * samples)).view(complex) / 2**0.5
        H = known.T
        gain = np.vecdot(
            H[..., cell == j], np.linalg.solve(H @ H.conj().mT + Z, H[..., cell == j]), axis=1
        )
        sinr[:, cell == j] = gain.real / (1 - gain.real)
    return (1 - count / 200) * np.log2(1 + sinr)


def cellular() -> Iterator[Row]:
    area = {"side_m": 1000, "layout": "grid", "wrap_around": True, "shadowing_db": 4}
    arrays = {"antennas": 100, "correlation": sere.LocalScattering()}
    net = sere.Network.random(users=160, stations=16, **arrays, **area)
    model = _UPLINK | {"precoder": "mmse", "serving": 1, "bound": "estimated"}
    first = sere.simulate(net, 1, **model)
    for samples, target in ((16, "2"), (256, "")):
        yield _row(
            f"16 cells of 100 antennas, {samples} samples, over NumPy",
            partial(_simulated, net, samples, **model),
            partial(_cellular_in_numpy, net, first.pilot, first.serving.argmax(axis=1), samples),
            target,
            0.01,
        )


def measured() -> Iterator[Row]:
    net = sere.Network.random(9, 4, 1000)
    calls = {
        "rates": partial(sere.rates, net),
        "one": partial(sere.estimate, net, "sere_corrected"),
    }
    calls["rates"]()
    took = side_by_side(calls, 5)
    yield (
        "`sere.rates` for 1,000 users, in estimates",
        took["rates"],
        took["rates"] / took["one"],
        "20",
    )
    net = _correlated()
    rates, true = sere.rates(net, **_UPLINK), sere.simulate(net, 10_000, 1, **_UPLINK).rate
    seconds = side_by_side({"rates": partial(sere.rates, net, **_UPLINK)}, 3)["rates"]
    error = 100 * np.sqrt(np.mean((rates.rate - true) ** 2)) / true.mean()
    yield "each user's error under its defaults, central uplink, in %", seconds, error, "1"
    yield (
        "the same as `user_error` states it",
        seconds,
        100 * rates.user_error.mean() / true.mean(),
        "1",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sere.AccuracyWarning)
    every = own_channels, perfect_knowledge, own_precoder, many_stations, cellular, measured
    chosen = [rows for rows in every if rows.__name__ in sys.argv[1:] or not sys.argv[1:]]
    table(
        "Your own stages, and large arrays",
        ["", "ms", "ratio", "target"],
        (
            [name, f"{1e3 * seconds:,.0f}", f"{ratio:.2f}", target]
            for rows in chosen
            for name, seconds, ratio, target in rows()
        ),
    )
