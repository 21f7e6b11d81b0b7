"""`sere.estimate`."""

from typing import Unpack, cast

from sere import _checks
from sere._doubts import Doubt
from sere._errors import AccuracyWarning, ConvergenceWarning, warn
from sere._methods import METHODS
from sere._methods.case import Case
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import resolve
from sere._network import Network
from sere._results import Estimate, sent_of

MAX_ITERATIONS = 1_000_000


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
        method: "sere" is the paper's large-system limit, which in a small network or under MR can
            be under half the true rate. "sere_corrected" is mostly within 1%. "sere_original" is
            the unstabilised iteration, which fails at high SNR. For a rate with a measured error,
            use `sere.rates`.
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
    if isinstance(method, str) and method == "auto":
        raise ValueError("in Python the method auto is a function of its own: sere.rates(net)")
    method = _checks.choice("method", method, [k for k in METHODS if not METHODS[k].takes_a_seed])
    request = resolve(net, Model.of_call(model), subnetwork)
    request.model.warn_of_ignored_keywords()
    threads = _checks.whole("threads", threads, 1, _checks.MAX_THREADS)
    if iterations is not None:
        iterations = _checks.whole("iterations", iterations, 1, MAX_ITERATIONS)
    METHODS[method].require_support(request.model, request.channel, iterations)
    got = METHODS[method].rating(Case(request, iterations), range(0), 0, threads)
    result, doubt = cast(Estimate, got.result), got.doubt
    if doubt == Doubt.UNCONVERGED:
        message = f"{method} has not converged: its residual is {result.residual:.1e}"
        warn(message, ConvergenceWarning)
    elif doubt:
        kind = ConvergenceWarning if doubt == Doubt.BROKEN_DOWN else AccuracyWarning
        warn(doubt.text, kind)
    if request.model.may_pass_limits:
        request.warn_over_limits(sent_of(result))
    return result
