"""The one range in which each estimator keeps its stated error, and where it is known to fail.

docs/accuracy.md states the same, and `make survey` confirms it.
"""

import numpy as np

from sere._doubts import WarningCode
from sere._errors import CombinationError
from sere._estimators.result import EstimateResult
from sere._model.model import Model
from sere._model.request import RateRequest
from sere._model.support import Features

_FEWEST_USERS, _FEWEST_SERVING_ANTENNAS = 12, 24
_LEAST_BETA, _LEAST_BETA_WITH_PILOTS = 2, 4
_LOWEST_RATE = 2.0  # the mean, in bit/s/Hz and before the prelog
_INSTEAD = "sere.rates, or methods=auto, gives the rate with a measured error"


def refuse_where_far_off(name: str, model: Model, channel: Features, corrects: bool) -> None:
    """Raises `CombinationError`. `channel` has the network's features."""
    if model.is_local_downlink and _inverts_lines_of_sight(model, channel):
        raise CombinationError(
            f"{name} does not apply to the local downlink under Rician fading, where it can give "
            f"twice the true rate, unless the precoder is mr; {_INSTEAD}"
        )
    if not corrects and model.precoder == "mr" and model.bound != "hardening":
        raise CombinationError(
            f"{name} does not apply to precoder=mr under bound={model.bound}, where it can give a "
            f"quarter of the true rate; sere_corrected does, and {_INSTEAD}"
        )


def is_exact(request: RateRequest, estimate: EstimateResult) -> bool:
    model = request.model
    return model.bound == "hardening" and (model.precoder == "mr" or estimate.has_exact_moments)


def doubt_of(
    request: RateRequest, estimate: EstimateResult, corrects: bool, has_a_range: bool
) -> WarningCode:
    if is_exact(request, estimate) or not len(estimate.rate):
        return WarningCode.NONE
    is_inside = (
        has_a_range and _is_large(request) and estimate.rate.mean() >= _LOWEST_RATE * request.prelog
    )
    if is_inside and not _inverts_lines_of_sight(request.model, request.channel):
        return WarningCode.NONE
    return WarningCode.CORRECTION_OUT_OF_RANGE if corrects else WarningCode.LIMIT_OUT_OF_RANGE


def _inverts_lines_of_sight(model: Model, channel: Features) -> bool:
    """At a single station, which has too few antennas to average them as the estimators do."""
    return model.is_local and model.precoder != "mr" and "fading" in channel


def _is_large(request: RateRequest) -> bool:
    """The counts are means. A subnetwork that is rated alone must have the users itself."""
    net, model, users = request.net, request.model, request.users
    if model.serves_by_subnetwork:
        counts = request.subnetworks.user_counts
        together = min(net.K / np.count_nonzero(counts), len(users))
        serving = request.subnetworks.antenna_counts[net.user_subnetwork[users]]
    else:
        together, serving = len(users), request.system.serving[users] @ net.antennas
    least_beta = _LEAST_BETA_WITH_PILOTS if model.pilots else _LEAST_BETA
    # Nothing then regularises a beam that has about as many users to null as it has antennas.
    nulls_everyone = model.precoder == "mmse" and not model.pilots and not model.is_local
    return bool(
        together >= _FEWEST_USERS
        and least_beta * net.K <= (serving.mean() if nulls_everyone else net.N)
        and serving.mean() >= _FEWEST_SERVING_ANTENNAS
    )
