"""Lemmas 1 and 2 exactly as printed, for the ablation. It is meant to break down as α → 0."""

from dataclasses import replace

import numpy as np

from sere._estimators.clustered.stabilized import receive
from sere._estimators.clustered.transmission import Transmission, Transmissions
from sere._estimators.result import EstimateResult
from sere._model.request import RateRequest
from sere._numerics.threads import single_threaded_blas

PAPER_ITERATIONS = 50


@np.errstate(all="ignore")
def _transmit(request: RateRequest, m: int, count: int) -> Transmission:
    weights, z = request.antennas(m), -request.alpha[m]
    N = weights.sum()
    T = request.own_gains(m, np.float64) * (request.gains.reference / N)
    phi, lam = np.ones((2, len(T)))
    psi = 1 / (-z * (1 + phi @ T))
    for _ in range(count):  # Lemma 1
        phi, last_phi = 1 / (-z * (1 + T @ (weights * psi))), phi
        psi = 1 / (-z * (1 + phi @ T))
    for _ in range(count):  # Lemma 2
        mu = psi**2 * (1 + (phi + z * lam) @ T)
        lam, last_lam = phi**2 * (1 + T @ (weights * (psi + z * mu))), lam
    per_station = weights * (psi + z * mu) / N
    xi_squared = request.power_w[m] / per_station.sum()
    residual = np.max([np.abs(last_phi / phi - 1).max(), np.abs(last_lam / lam - 1).max()])
    return Transmission(
        xi_squared * (1 + z * phi) ** 2,
        xi_squared * z**2 * (lam - phi**2),
        request.power_w[m] * (phi + z * lam) / (phi + z * lam).sum(),
        xi_squared * per_station,
        2 * count,
        float(residual),
    )


@np.errstate(all="ignore")
@single_threaded_blas()
def estimate(request: RateRequest, iterations: int | None, threads: int) -> EstimateResult:
    request, count = replace(request, dtype=np.float64), iterations or PAPER_ITERATIONS
    sent = Transmissions.silent(request)
    sent.add(request, lambda m: _transmit(request, m, count), request.transmitters, threads)
    return receive(request, sent, threads)
