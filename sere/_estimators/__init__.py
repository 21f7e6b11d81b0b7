"""The deterministic estimators. A new one is a module with `estimate`, and a line in the table."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Unpack

from sere import _checks
from sere._doubts import Doubt
from sere._errors import AccuracyWarning, CombinationError, ConvergenceWarning
from sere._estimators import trust
from sere._estimators.clustered import corrected, original, stabilized
from sere._estimators.general import rates
from sere._estimators.reception import Reception
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import SINGLE_TOLERANCE, RateRequest, resolve
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._own import OwnFunction
from sere._results import Estimate, sent_of
from sere._types import Vector

MAX_ITERATIONS = 1_000_000


class Estimator(NamedTuple):
    compute: Callable[[RateRequest, int | None, int], Reception]
    general: Callable[[RateRequest, int], Reception] | None
    """For models beyond the paper's."""
    label: str
    cost: float
    """Its time relative to `sere`, roughly, for planning."""
    may_break_down: bool = False
    """Whether a non-finite rate is a finding, and not a failure."""


ESTIMATORS = {
    "sere": Estimator(stabilized.estimate, rates.limit, "SERE", 1),
    "sere_corrected": Estimator(corrected.estimate, rates.corrected, "SERE, corrected", 4),
    "sere_original": Estimator(
        original.estimate, None, "Original iteration", 12, may_break_down=True
    ),
}


@takes_model
def estimate(
    net: Network,
    method: str = "sere",
    *,
    subnetwork: int | None = None,
    iterations: int | None = None,
    threads: int = 1,
    **model: Unpack[Keywords],
) -> Estimate:
    """Estimate each user's rate without drawing any fading.

    By default this is the paper's downlink: each subnetwork knows its channel G, and precodes with
    F = Gᴴ (G Gᴴ + N α I)⁻¹, scaled to its power P. The keywords below choose another model.

    Args:
        method: use "sere_corrected" for numbers that you publish. "sere" is the paper's
            large-system limit: quicker, and several percent low. "sere_original" is the
            unstabilised iteration, which fails at high SNR.
        subnetwork: rate only this subnetwork's users. All subnetworks still interfere.
        iterations: a fixed count of plain iterations, as in the paper, and no tolerance.
        threads: cores to use. The result does not depend on it.

    Warns:
        AccuracyWarning: the mean rate may be off, by over 10% for "sere" or by several percent for
            "sere_corrected". `rough_tail` of the result says the like of its 5th percentile.
        PowerLimitWarning: the watts given as `allocation` pass a limit.

    Raises:
        InfeasibleError: under zero-forcing, a subnetwork has at least as many users as antennas.
        ConvergenceError: the solver could not meet its tolerance.
    """
    method = _checks.choice("method", method, ESTIMATORS)
    request = resolve(net, Model(**model), subnetwork)
    request.model.warn_of_ignored_keywords()
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if iterations is not None:
        iterations = _checks.whole("iterations", iterations, 1, MAX_ITERATIONS)
    result, doubt = estimated(request, method, iterations, threads)
    if doubt == Doubt.UNCONVERGED:
        message = f"{method} has not converged: its residual is {result.residual:.1e}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif doubt:
        kind = ConvergenceWarning if doubt == Doubt.BROKEN_DOWN else AccuracyWarning
        warnings.warn(doubt.text, kind, stacklevel=2)
    if request.model.has_given_watts:
        request.warn_over_limits(sent_of(result))
    return result


def require_applicable(model: Model, method: str, iterations: int | None, correlated: bool) -> None:
    if method in ESTIMATORS and isinstance(model.precoder, OwnFunction):
        raise CombinationError(
            f"the precoder {model.precoder.name} is a function, which only Monte Carlo can rate"
        )
    if method in ESTIMATORS and ESTIMATORS[method].general is None:
        model.require_the_papers(method, "use sere or sere_corrected", correlated)
    if method in ESTIMATORS and iterations is not None:
        model.require_the_papers("a fixed count of iterations", "leave it out", correlated)


def _compute(request: RateRequest, method: str, iterations: int | None, threads: int) -> Reception:
    require_applicable(request.model, method, iterations, request.is_correlated)
    estimator = ESTIMATORS[method]
    if estimator.general is None or request.is_the_papers:
        return estimator.compute(request, iterations, threads)
    with single_threaded_blas():
        return estimator.general(request, threads)


def estimated(
    request: RateRequest, method: str, iterations: int | None, threads: int
) -> tuple[Estimate, Doubt]:
    """Without warnings."""
    got = _compute(request, method, iterations, threads)
    if not got.residual <= SINGLE_TOLERANCE:
        doubt, rough_tail = Doubt.UNCONVERGED, True
    elif ESTIMATORS[method].may_break_down and not (got.rate >= 0).all():
        doubt, rough_tail = Doubt.BROKEN_DOWN, True
    else:
        doubt, rough_tail = trust.judge(request, got)
    result = Estimate(
        request.users,
        got.rate,
        got.signal_w,
        got.intra_w,
        got.inter_w,
        request.alpha,
        got.iterations,
        got.residual,
        partial(_correction, request, threads) if got.correction is None else got.correction,
        rough_tail=rough_tail,
        _sent=got.sent or partial(stabilized.sent, request, iterations),
    )
    return result, doubt


def _correction(request: RateRequest, threads: int) -> Vector:
    got = _compute(request, "sere_corrected", None, threads)
    if got.correction is not None:
        return got.correction
    return rates.correction_of(request, _compute(request, "sere", None, threads).rate, got.rate)
