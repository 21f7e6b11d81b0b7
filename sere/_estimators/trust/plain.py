"""When the plain limit is likely to be over 10% off."""

import numpy as np

from sere._deferred import value_of
from sere._doubts import Doubt
from sere._estimators import plain_error
from sere._estimators.reception import Reception
from sere._estimators.trust.signs import (
    LOW_RATE,
    Verdict,
    is_local_and_fades,
    is_weak_zf,
)
from sere._model.request import RateRequest

_HIGHEST_SCORE = 0.85  # a margin under the 1 that is far off in the fit
_HIGHEST_FADING_SCORE, _HIGH_RATE = 0.5, 6.0  # the fit is of the central downlink,
_HIGHEST_SMALL_SCORE = 0.4  # is looser for small networks,
_FEWEST_SCORED_USERS, _LOWEST_SCORED_BETA = 8, 1.5  # and says nothing of the smallest
_LOWEST_SCORED_RATE, _LOWEST_PLAIN_ZF_RATE = 0.5, 2.0
_HIGHEST_TAIL_SCORE = 0.2


def judge(request: RateRequest, got: Reception, small: Doubt) -> Verdict:
    powers = got.signal_w, got.intra_w, got.inter_w
    if got.diversity:
        is_weak = is_weak_zf(request, got, _LOWEST_PLAIN_ZF_RATE)
        score = max(plain_error.general_score(request, powers, got.diversity), is_weak)
    else:
        score = plain_error.clustered_score(request, powers, value_of(got.sent.watts)[1])
    if score >= _highest_score(request, got, small):
        return Verdict(Doubt.FAR_FROM_THE_LIMIT, True)
    holds = request.is_the_papers and score <= _HIGHEST_TAIL_SCORE and not small
    return Verdict(Doubt.NONE, not holds)


def _highest_score(request: RateRequest, got: Reception, small: Doubt) -> float:
    beta = plain_error.antennas_per_user(request).min() if small else np.inf
    is_tiny = request.net.K < _FEWEST_SCORED_USERS or beta < _LOWEST_SCORED_BETA
    if request.is_the_papers:
        return _HIGHEST_SMALL_SCORE if small and is_tiny else _HIGHEST_SCORE
    if is_local_and_fades(request) and got.rate.mean() < LOW_RATE:
        return 0.0
    if small or got.rate.mean() < _LOWEST_SCORED_RATE:
        return 0.0 if is_tiny else _HIGHEST_SMALL_SCORE / (1 + request.model.is_local)
    is_fading = request.model.bound != "hardening" and not request.model.is_central_downlink
    return _HIGHEST_FADING_SCORE if is_fading and got.rate.mean() < _HIGH_RATE else _HIGHEST_SCORE
