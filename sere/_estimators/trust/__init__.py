"""Where the estimators have been measured to hold, and the doubt elsewhere.

The fitted rules are frozen, and judge the book's model alone (docs/reference/warnings.md). For any
physics added later, an estimator has the one range of sizes in `size_doubt`.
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
    if not THE_BOOKS_MODEL.covers(request.features):
        return Verdict(size_doubt(request), True)
    rules = plain if got.correction is None and not got.has_exact_moments else corrected
    return rules.judge(request, got, size_doubt(request))
