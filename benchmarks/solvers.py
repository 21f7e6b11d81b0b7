"""Our searches for power against the book's algorithms, whose cone programs Clarabel solves."""

from time import perf_counter
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

import sere
from benchmarks.general import BOOK, book_network
from benchmarks.measure import table
from sere._estimators.general.rates import find
from sere._model.model import Model
from sere._model.request import resolve
from sere._types import Array


class Problem:
    """SINR_k = (own[k] a)² / (‖heard[k] a‖² + 1), with ‖one @ a‖ ≤ 1 for each limit."""

    def __init__(self, net: sere.Network, **keywords: Any) -> None:
        request = resolve(net, Model(**keywords))
        system, of = request.system, find(request, 1, corrects=False).best
        control, beams, K = system.control(of), system.beams, net.K
        self.rate = system.rate
        if system.model.is_local_downlink:  # in units of the equal rule's
            unit = control.weights
            means = np.zeros((K, K, len(unit)), complex)
            for b, i in enumerate(beams.stream):
                copilots = beams.copilots[i][beams.copilots[i] >= 0]
                means[copilots, i, b] = of.mean[b, : len(copilots)] * unit[b]
            self.own = means[range(K), range(K)].real
            means[range(K), range(K)] = 0
            spread = np.sqrt(of.variance.T) * unit
            self.heard = [
                sparse.vstack([sparse.diags(one), *map(sparse.csr_array, (m.real, m.imag))])
                for one, m in zip(spread, means, strict=True)
            ]
            loads = np.eye(beams.stations)[beams.link_station].T * of.energy * unit**2
            loads /= system.limits.watts[:, None]
        else:
            own, cross = system.signal_and_interference(control.moments)
            self.own = np.diag(np.sqrt(own * control.scales))
            self.heard = [sparse.diags(np.sqrt(row * control.scales)) for row in cross]
            loads = np.eye(K)
            if not system.model.is_uplink:
                loads = (control.moments.energy.T * control.scales) / system.limits.watts[:, None]
        self.limits = [sparse.diags(np.sqrt(row), format="csr")[row > 0] for row in loads]
        self.heard = [one[np.diff(one.indptr) > 0] for one in map(sparse.csr_array, self.heard)]

    def sinr(self, a: Array) -> Array:
        return (self.own @ a) ** 2 / [((one @ a) ** 2).sum() + 1 for one in self.heard]

    def solve(self, quadratic: Any, linear: Array, cones: list[tuple[Any, Array]]) -> Array | None:
        """Each cone is (A, b), with A a + b in it. None if there is no such a ≥ 0."""
        n = len(linear)
        for one in self.limits:
            cones.append((sparse.vstack([np.zeros((1, n)), one]), np.eye(one.shape[0] + 1)[0]))
        A = -sparse.vstack([sparse.eye(n), *(one for one, _ in cones)], format="csc")
        kinds = [
            clarabel.NonnegativeConeT(n),
            *(clarabel.SecondOrderConeT(len(b)) for _, b in cones),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        b = np.concatenate([np.zeros(n), *(b for _, b in cones)])
        found = clarabel.DefaultSolver(
            sparse.triu(quadratic, format="csc"), linear, A, b, kinds, settings
        ).solve()
        return np.array(found.x) if "Solved" in str(found.status) else None

    def max_min(self) -> float:
        """Bisection (the book's Algorithm 7.5), to 0.01% of the SINR."""
        n = self.own.shape[1]
        low = self.sinr(np.ones(n)).min()
        high = 1000 * low
        while high > 1.0001 * low:
            goal = np.sqrt(low * high)
            cones = [
                (
                    sparse.vstack([own[None] / np.sqrt(goal), heard, np.zeros((1, n))]),
                    np.append(np.zeros(heard.shape[0] + 1), 1),
                )
                for own, heard in zip(self.own, self.heard, strict=True)
            ]
            is_met = self.solve(sparse.csc_array((n, n)), np.zeros(n), cones) is not None
            low, high = (goal, high) if is_met else (low, goal)
        return float(self.rate(low))

    def sum_rate(self) -> float:
        """Weighted MMSE (Algorithms 7.2, 7.4 and 7.6), until a step adds under 0.001%."""
        a, before = np.ones(self.own.shape[1]), 0.0
        while (now := self.rate(sinr := self.sinr(a)).mean()) > 1.00001 * before:
            gain = sinr / (1 + sinr) / np.maximum(self.own @ a, 1e-30)
            weight, before = (1 + sinr) * gain**2, now
            quadratic = sum(w * (one.T @ one) for w, one in zip(weight, self.heard, strict=True))
            quadratic = quadratic + sparse.csr_array(self.own.T * weight @ self.own)
            a = self.solve(quadratic, -((1 + sinr) * gain) @ self.own, [])
        return float(now)


def compare(net: sere.Network, rule: str, **keywords: Any) -> tuple[float, float, float, float]:
    """Our least or mean rate and the book's algorithm's, and then the seconds of each."""
    start, rate = perf_counter(), sere.estimate(net, "sere", allocation=rule, **keywords).rate
    middle, theirs = perf_counter(), getattr(Problem(net, allocation="equal", **keywords), rule)()
    ours = rate.min() if rule == "max_min" else rate.mean()
    return ours, theirs, middle - start, perf_counter() - middle


if __name__ == "__main__":
    net, rows = book_network(4, 100), []
    model = BOOK | {"precoder": "p_mmse", "bound": "hardening"}
    sere.estimate(net, "sere", allocation="sum_rate", processing="local", **model)
    for rule, link, processing in (
        ("max_min", "downlink", "local"),
        ("sum_rate", "downlink", "local"),
        ("sum_rate", "downlink", "central"),
        ("sum_rate", "uplink", "central"),
    ):
        ours, theirs, *seconds = compare(net, rule, link=link, processing=processing, **model)
        rows.append(
            [
                f"`{rule}`, {processing} {link}",
                f"{ours:.4f}",
                f"{theirs:.4f}",
                *(f"{s:.2f}" for s in seconds),
            ]
        )
    table(
        "Power control at 100 x 4", ["", "ours", "the book's", "our seconds", "its seconds"], rows
    )
