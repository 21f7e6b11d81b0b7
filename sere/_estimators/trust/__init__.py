"""Where the estimators have been measured to hold, and the doubt elsewhere (docs/accuracy.md)."""

from sere._doubts import Doubt
from sere._estimators.reception import Reception
from sere._estimators.trust import corrected, plain
from sere._estimators.trust.signs import Verdict, size_doubt
from sere._model.request import RateRequest


def judge(request: RateRequest, got: Reception) -> Verdict:
    model = request.model
    is_exact = model.bound == "hardening" and (model.precoder == "mr" or got.has_exact_moments)
    if is_exact or not len(got.rate):
        return Verdict(Doubt.NONE, False)
    rules = plain if got.correction is None and not got.has_exact_moments else corrected
    return rules.judge(request, got, size_doubt(request))
