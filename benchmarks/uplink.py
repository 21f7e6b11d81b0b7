"""The book's uplink at 100 x 4 with P-MMSE: speed for `make bench`, beside plain NumPy."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import sere
from benchmarks.general import BOOK, NOISE_W, book_network
from benchmarks.measure import ROOT, side_by_side, table
from benchmarks.textbook import Array

MIMODIUM = ROOT / ".venv-mimodium/bin/python"
SAMPLES, _MIMODIUMS_SAMPLES, _REPEATS = 1000, 200, 20
_CENTRAL_BATCH, _LOCAL_BATCH = 10, 40  # the quickest of 4 to 100
WATTS, _PILOTS, _PRELOG = 0.1, 10, 0.95


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


class Baseline:
    """In double precision, batched over samples, with one solve per transmitter.

    Each solve is in the smaller dimension, and uncorrelated links are spared their matrices.
    """

    def __init__(self, net: sere.Network, pilot: Array, serving: Array, scattered: Any = 1) -> None:
        self._pilot, self._serving, self._random = pilot, serving, np.random.default_rng(0)
        self._N, self._on = int(net.antennas[0]), np.eye(_PILOTS)[pilot]
        self._with_means, correlation = pilot[:, None] == pilot, net.correlation()
        R = (net.gains() * scattered * WATTS / NOISE_W)[..., None, None] * (
            1 if correlation is None else correlation
        )
        identity = np.eye(R.shape[-1])
        self._root = np.linalg.cholesky(R * (1 + 1e-12 * identity))
        self._estimator = (
            R @ np.linalg.inv(np.tensordot(self._on.T, R, 1) + identity / _PILOTS)[pilot]
        )
        self._error = (R - self._estimator @ R) * (np.eye(self._N) if correlation is None else 1)

    def _draw(self, samples: int) -> tuple[Array, Array]:
        """Estimates and channels, by (user, station, antenna, sample)."""

        def white(rows: int) -> Array:
            shape = rows, self._serving.shape[1], self._N, 2 * samples
            return self._random.standard_normal(shape).view(complex)

        times: Any = np.multiply if self._root.shape[-1] == 1 else np.matmul
        true = times(self._root * 0.5**0.5, white(len(self._pilot)))
        heard = np.tensordot(self._on.T, true, 1) + white(_PILOTS) * (2 * _PILOTS) ** -0.5
        return times(self._estimator, heard[self._pilot]), true

    def central(self, samples: int) -> Array:
        serving, K, parts = self._serving, len(self._pilot), []
        for k in range(K):
            users, mine = (
                np.flatnonzero(serving[:, serving[k]].any(axis=1)),
                np.flatnonzero(serving[k]),
            )
            Z = np.eye(self._N) + self._error[np.ix_(users, mine)].sum(axis=0)
            inverse = np.linalg.inv(Z) if self._root.shape[-1] > 1 else 1 / Z[:, :1, :1]
            parts.append((mine, users, inverse, np.eye(len(users))))
        times: Any = np.multiply if self._root.shape[-1] == 1 else np.matmul
        own, power, norm = np.zeros(K, complex), np.zeros((K, K)), np.zeros(K)
        for _ in range(samples // _CENTRAL_BATCH):
            known, true = (
                np.ascontiguousarray(one.transpose(3, 1, 2, 0))
                for one in self._draw(_CENTRAL_BATCH)
            )
            V = np.zeros((_CENTRAL_BATCH, K, *known.shape[1:3]), complex)
            for k, (mine, users, inverse, identity) in enumerate(parts):
                H = known[:, mine].take(users, axis=-1)
                scaled, H = (
                    one.reshape(_CENTRAL_BATCH, -1, len(users)) for one in (times(inverse, H), H)
                )
                column = np.linalg.solve(_adjoint(H) @ scaled + identity, identity[:, users == k])
                V[:, k, mine] = (scaled @ column).reshape(_CENTRAL_BATCH, len(mine), -1).conj()
            x = V.reshape(_CENTRAL_BATCH, K, -1) @ true.reshape(_CENTRAL_BATCH, -1, K)
            own, power = own + np.einsum("skk->k", x), power + (x.real**2 + x.imag**2).sum(axis=0)
            norm += np.einsum("skla,skla->k", V.view(float), V.view(float))
        signal = np.abs(own) ** 2 / samples
        return _PRELOG * np.log2(1 + signal / (power.sum(axis=1) - signal + norm))

    def local(self, samples: int) -> Array:
        serving, (K, L) = self._serving, self._serving.shape
        mean, power, norm = np.zeros((K, L, K), complex), np.zeros((K, L, K)), np.zeros((K, L))
        Z = np.eye(self._N) + np.einsum("kl,klab->lab", serving, self._error)
        for _ in range(samples // _LOCAL_BATCH):
            known, true = (
                np.ascontiguousarray(one.transpose(1, 3, 2, 0)) for one in self._draw(_LOCAL_BATCH)
            )
            for station, users in enumerate(map(np.flatnonzero, serving.T)):
                H = known[station].take(users, axis=-1)
                V = _adjoint(np.linalg.solve(H @ _adjoint(H) + Z[station], H))
                x = V @ true[station]
                mean[users, station] += x.sum(axis=0)
                power[users, station] += (x.real**2 + x.imag**2).sum(axis=0)
                norm[users, station] += (V.real**2 + V.imag**2).sum(axis=(0, 2))
        sinr = np.zeros(K)
        for k, mine in enumerate(serving):
            m = mean[k, mine] * self._with_means[k] / samples
            floor = (power[k, mine].sum(axis=1) + norm[k, mine]) / samples - (np.abs(m) ** 2).sum(
                axis=1
            )
            others = np.delete(m, k, axis=1)
            sinr[k] = np.vdot(
                m[:, k], np.linalg.solve(others @ _adjoint(others) + np.diag(floor), m[:, k])
            ).real
        return _PRELOG * np.log2(1 + sinr)


def _by_mimodium(net: sere.Network, ours: sere.Estimate, processing: str) -> dict[str, Any]:
    correlation = net.correlation()
    if correlation is None:
        correlation = np.tile(np.eye(4, dtype=complex), (*ours.serving.shape, 1, 1))
    arrays = {
        "gains": net.gains(),
        "correlation": correlation,
        "pilot": ours.pilot,
        "serving": ours.serving,
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "net.npz"), noise_w=NOISE_W, **arrays)
        script = Path(__file__).with_name("with_mimodium.py")
        command = [MIMODIUM, "-P", script, file, processing, str(_MIMODIUMS_SAMPLES)]
        return json.loads(subprocess.check_output(command))


def _row(fading: str, net: sere.Network, processing: str) -> list[str]:
    model = BOOK | {
        "link": "uplink",
        "precoder": "p_mmse",
        "bound": "hardening",
        "processing": processing,
    }
    ours, found = sere.estimate(net, "sere_corrected", **model), {}
    sere.simulate(net, 2, **model)

    def baseline() -> None:
        found["plain"] = getattr(Baseline(net, ours.pilot, ours.serving), processing)(SAMPLES)

    took = side_by_side(
        {
            "baseline": baseline,
            "corrected": lambda: [
                sere.estimate(net, "sere_corrected", **model) for _ in range(_REPEATS)
            ],
            "simulated": lambda: found.update(ours=sere.simulate(net, SAMPLES, **model).rate),
        },
        3,
    )
    np.testing.assert_allclose(found["plain"].mean(), found["ours"].mean(), rtol=0.005)
    took["corrected"] /= _REPEATS
    row = [
        f"{fading}, {processing}",
        f"{took['baseline']:.2f} s",
        f"{1e3 * took['corrected']:.1f} ms, {took['baseline'] / took['corrected']:.0f}×",
        f"{took['simulated']:.2f} s, {took['baseline'] / took['simulated']:.1f}×",
    ]
    if MIMODIUM.exists():
        theirs = _by_mimodium(net, ours, processing)
        apart = found["ours"].mean() / np.mean(theirs["rate"]) - 1
        np.testing.assert_allclose(apart, 0, atol=0.01)
        row.append(f"{theirs['seconds']:.1f} s; our mean is {apart:+.2%} from its")
    return row


_LARGE = """
import resource, time, sere
from benchmarks.general import BOOK, book_network
model = BOOK | dict(link="uplink", precoder="p_mmse", serving=25, bound="hardening")
model["processing"] = {!r}
net, start = book_network(4, 0, K=1000, correlation=sere.LocalScattering()), time.perf_counter()
assert sere.estimate(net, "sere_corrected", **model).rate.min() > 0
took, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print("1,000 users, 2,500 correlated stations,", model["processing"], end=": ")
print(f"{{took:.1f}} s, {{peak:.2f}} GiB at peak")
"""

if __name__ == "__main__":
    fadings = {"uncorrelated": None, "local scattering": sere.LocalScattering()}
    rows = (
        _row(name, book_network(4, 0, correlation=fading), processing)
        for name, fading in fadings.items()
        for processing in ("central", "local")
    )
    head = ["", "baseline", "`sere_corrected`", "our Monte Carlo"] + [
        f"Mimodium, {_MIMODIUMS_SAMPLES} samples"
    ] * MIMODIUM.exists()
    table(f"The uplink's hardening rate, against {SAMPLES:,} samples", head, rows)
    for processing in ("central", "local"):
        subprocess.run([sys.executable, "-c", _LARGE.format(processing)], check=True)
