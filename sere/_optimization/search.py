"""Choosing each subnetwork's α and power."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from sere import _checks
from sere._errors import ConvergenceWarning, warn
from sere._model.model import Keywords, Model, takes_model
from sere._model.request import RateRequest, resolve
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._optimization.objective import Objective
from sere._results import Gradient, Optimum
from sere._types import Vector

VARIABLES = ("alpha", "power")
_LOWEST_POWER_SHARE = 1e-6
_ALPHA_SPAN = 1e6
_MOST_STEPS = 500


@takes_model
def gradient(
    net: Network,
    objective: str = "mean_rate",
    *,
    subnetwork: int | None = None,
    **model: Unpack[Keywords],
) -> Gradient:
    """An objective of `optimize`, and its exact derivatives by each subnetwork's α and power.

    The value is that of the large-system limit, `estimate(net, "sere")`, and not a measured rate.
    The derivative by power holds α fixed, also where α came from the paper's rule. Both are 0 for
    a silent subnetwork. The work is always in double precision.
    """
    request = _request(net, model, subnetwork)
    with single_threaded_blas():
        return Objective(request, objective)(request.alpha, request.power_w)


@takes_model
def optimize(
    net: Network,
    over: str | Iterable[str] = VARIABLES,
    objective: str = "proportional_fair",
    *,
    subnetwork: int | None = None,
    **model: Unpack[Keywords],
) -> Optimum:
    """Maximise an objective of the large-system limit's rates, by L-BFGS-B over ln α and ln P.

    Its values and rates are the limit's, which is low in a small network. For the true rates, pass
    the result's `alpha` and `power_w` to `sere.rates`.

    The optimum is local, and never worse than the setting given. `power_w` is each subnetwork's
    limit, and the search goes down to a millionth of it. The work is always in double precision.

    Args:
        over: "alpha", "power" or both. What is left out keeps its given value.
        objective: "proportional_fair" is the mean of ln(rate). "mean_rate" may give up weak users
            for strong ones.
        subnetwork: count only this subnetwork's users in the objective.
    """
    request = _request(net, model, subnetwork)
    names = over if isinstance(over, Iterable) and not isinstance(over, str) else [over]
    chosen = {_checks.choice("variable in over", name, VARIABLES) for name in names}
    if not chosen:
        raise ValueError("over is empty; name 'alpha', 'power' or both")
    if "alpha" in chosen and request.model.precoder == "zf":
        raise ValueError("precoder='zf' has no alpha to optimise; use over='power'")
    with single_threaded_blas():
        best = _search(request, Objective(request, objective), "alpha" in chosen, "power" in chosen)
    if not best.converged:
        message = f"the search stopped after {_MOST_STEPS} steps; the best setting so far is given"
        warn(message, ConvergenceWarning)
    return best


def _request(net: Network, keywords: Keywords, subnetwork: int | None) -> RateRequest:
    request = resolve(net, Model.of_call(keywords), subnetwork)
    instead = "for power control use allocation='max_min' or 'sum_rate'"
    request.model.require_the_papers("optimize, like gradient,", instead, request.channel)
    request.model.warn_of_ignored_keywords()
    return request


def _interference_aware_alpha(request: RateRequest, inter_w: Vector) -> Vector:
    """The paper's rule with the median interference added to the noise, per transmitter."""
    active = request.transmitters
    floor = request.noise_w + (np.median(inter_w) if len(inter_w) else 0.0)
    return (
        floor
        * request.subnetworks.user_counts[active]
        / (request.power_w * request.subnetworks.antenna_counts)[active]
    )


def _search(
    request: RateRequest, objective: Objective, tune_alpha: bool, tune_power: bool
) -> Optimum:
    from scipy.optimize import minimize

    active, given = request.transmitters, np.stack([request.alpha, request.power_w])
    initial = objective(*given).value
    best, best_value, best_rate, evaluations = given, initial, objective.rate, 1
    free = np.ix_(np.flatnonzero([tune_alpha, tune_power]), np.array(active, dtype=np.int64))

    # The objective is flat in ln α around the paper's tiny α, so the search starts elsewhere.
    start = given.copy()
    if tune_alpha:
        start[0, active] = _interference_aware_alpha(request, objective.inter_w)
    unit = start[free]
    bounds = [(-np.log(_ALPHA_SPAN), np.log(_ALPHA_SPAN))] * (len(active) * tune_alpha)
    bounds += [(np.log(_LOWEST_POWER_SHARE), 0.0)] * (len(active) * tune_power)

    def loss(logarithms: Vector) -> tuple[float, Vector]:
        nonlocal best, best_value, best_rate, evaluations
        setting = given.copy()
        setting[free] = unit * np.exp(logarithms.reshape(unit.shape))
        got = objective(*setting)
        evaluations += 1
        if got.value > best_value:
            best, best_value, best_rate = setting, got.value, objective.rate
        slope = (np.stack([got.alpha, got.power_w]) * setting)[free].ravel()
        # One subnetwork moves the mean by about 1/M; undo that for a sensible first step.
        return -len(active) * got.value, -len(active) * slope

    converged = True
    if active:
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-8, "gtol": 1e-5}
        result = minimize(
            loss, np.zeros(unit.size), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        converged = result.nit < _MOST_STEPS
    return Optimum(best[0], best[1], best_value, initial, best_rate, evaluations, converged)
