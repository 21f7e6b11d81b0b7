"""Where the estimators have been measured to hold, and the doubt elsewhere.

The fitted rules are frozen, and judge the book's model alone (docs/reference/warnings.md). For any
physics added later, the corrected estimate has one stated range, and the plain limit always warns.
"""

from sere._doubts import Doubt
from sere._estimators.reception import Reception
from sere._estimators.trust import corrected, plain
from sere._estimators.trust.signs import Verdict, size_doubt
from sere._model.request import RateRequest
from sere._model.support import THE_BOOKS_MODEL


def judge(request: RateRequest, got: Reception) -> Verdict:
    model = request.model
    is_exact = model.bound == "hardening" and (model.precoder == "mr" or got.has_exact_moments)
    if is_exact or not len(got.rate):
        return Verdict(Doubt.NONE, False)
    is_plain = got.correction is None and not got.has_exact_moments
    if not THE_BOOKS_MODEL.covers(request.features):
        return Verdict(Doubt.FAR_FROM_THE_LIMIT if is_plain else _outside_the_range(request), True)
    return (plain if is_plain else corrected).judge(request, got, size_doubt(request))


def _outside_the_range(request: RateRequest) -> Doubt:
    is_rough = request.model.is_local and request.model.precoder != "mr"
    return Doubt.LOCAL_RICIAN if is_rough else size_doubt(request)
