"""Where the estimators have been measured to hold, and the doubt elsewhere.

The fitted rules are frozen, and judge the book's model alone (docs/reference/warnings.md). For any
physics added later, the corrected estimate has one stated range, and the plain limit always warns.
"""

from sere._doubts import Doubt
from sere._estimators.reception import Reception
from sere._estimators.trust import corrected, plain
from sere._estimators.trust.signs import LOW_RATE, LOWEST_MMSE_BETA, Verdict, size_doubt
from sere._model.request import RateRequest
from sere._model.support import THE_BOOKS_MODEL


def judge(request: RateRequest, got: Reception) -> Verdict:
    model = request.model
    is_exact = model.bound == "hardening" and (model.precoder == "mr" or got.has_exact_moments)
    if is_exact or not len(got.rate):
        return Verdict(Doubt.NONE, False)
    got = got.with_rates_times(model.usual_prelog / model.data_share)  # as the rules were fitted
    is_plain = got.correction is None and not got.has_exact_moments
    if not THE_BOOKS_MODEL.covers(request.features):
        return Verdict(
            Doubt.FAR_FROM_THE_LIMIT if is_plain else _outside_the_range(request, got), True
        )
    return (plain if is_plain else corrected).judge(request, got, size_doubt(request))


def _outside_the_range(request: RateRequest, got: Reception) -> Doubt:
    """As docs/correction.md states it."""
    if request.model.precoder == "mr":
        return size_doubt(request)
    if request.model.is_local:
        return Doubt.LOCAL_RICIAN
    is_crowded = request.net.N < LOWEST_MMSE_BETA * request.net.K
    is_outside = is_crowded or got.rate.mean() < LOW_RATE
    return size_doubt(request) or (Doubt.CROWDED_OR_WEAK_RICIAN if is_outside else Doubt.NONE)
