"""`sere.estimate`."""

from typing import Unpack, cast

from sere import _checks
from sere._doubts import WarningCode
from sere._errors import AccuracyWarning, ConvergenceWarning, warn
from sere._methods import METHODS
from sere._methods.case import Case
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import resolve
from sere._network import Network
from sere._rates import rates
from sere._results import Estimate, MeasuredRates, sent_of

MAX_ITERATIONS = 1_000_000


@takes_model
def estimate(
    net: Network,
    method: str = "auto",
    *,
    subnetwork: int | None = None,
    iterations: int | None = None,
    threads: int = 1,
    **model: Unpack[Keywords],
) -> MeasuredRates | Estimate:
    """Each user's rate: measured, as by `sere.rates`, or by an estimator that draws no fading.

    By default this is the paper's downlink: each subnetwork knows its channel G, and precodes with
    F = Gᴴ (G Gᴴ + N α I)⁻¹, scaled to its power P. The keywords below choose another model.

    Args:
        method: "auto" is `sere.rates` with its defaults. The others give an `Estimate`, and are
            several times quicker. Within their range, "sere_corrected" is mostly within 1% and at
            worst 12% off, and the paper's large-system limit "sere" at worst 25%. "sere_original"
            is the unstabilised iteration, which fails at high SNR.
        subnetwork: rate only this subnetwork's users. All subnetworks still interfere.
        iterations: a fixed count of plain iterations, as in the paper, and no tolerance.
        threads: cores to use. The result does not depend on it.

    Warns:
        AccuracyWarning: the network is outside the estimator's range (docs/accuracy.md), or "auto"
            could not meet its tolerance.
        PowerLimitWarning: the watts given as `allocation` pass a limit.

    Raises:
        InfeasibleError: under zero-forcing, a subnetwork has at least as many users as antennas.
        ConvergenceError: the solver could not meet its tolerance.
    """
    names = [name for name in METHODS if not METHODS[name].draws_samples]
    if (method := _checks.choice("method", method, names)) == "auto":
        if iterations is not None:
            raise ValueError("iterations is for an estimator; name one, as in method='sere'")
        return rates(net, subnetwork=subnetwork, threads=threads, **model)
    request = resolve(net, Model.of_call(model), subnetwork)
    request.model.warn_of_ignored_keywords()
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if iterations is not None:
        iterations = _checks.whole("iterations", iterations, 1, MAX_ITERATIONS)
    METHODS[method].require_support(request.model, request.channel, iterations)
    rating = METHODS[method].rating(Case(request, iterations), range(0), 0, threads)
    result, doubt = cast(Estimate, rating.result), rating.doubt
    if doubt == WarningCode.UNCONVERGED:
        message = f"{method} has not converged: its residual is {result.residual:.1e}"
        warn(message, ConvergenceWarning)
    elif doubt:
        kind = ConvergenceWarning if doubt == WarningCode.BROKEN_DOWN else AccuracyWarning
        warn(doubt.text, kind)
    if request.model.may_pass_limits:
        request.warn_over_limits(sent_of(result))
    return result
