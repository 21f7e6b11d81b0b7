"""One answer with a measured error: from a closed form, a check of a large network, or rounds."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache, partial
from typing import Any, cast

import numpy as np

from sere._doubts import WarningCode
from sere._errors import CombinationError, ConvergenceError, SizeError
from sere._estimators.general import exact
from sere._methods.auto import effort
from sere._methods.auto.blend import Blend, blend
from sere._methods.auto.interval import intervals, lean_of
from sere._methods.auto.spot_check import spot_checks
from sere._methods.case import Case, Tolerance
from sere._methods.engines import Work
from sere._methods.estimators import SERE_CORRECTED
from sere._methods.method import Rating
from sere._methods.monte_carlo import MONTE_CARLO
from sere._model.request import RateRequest
from sere._monte_carlo.own_samples import has_own_randomness, is_certain, is_the_whole_band
from sere._monte_carlo.simulator import Simulator
from sere._results import COMBINED, EXACT, SIMULATED, Estimate, MeasuredRates, Rates


def measured(case: Case, seed: int, threads: int) -> Rating:
    request, work = case.request, Work.of(case.request)
    estimate = cache(partial(_estimate, request, threads))
    if not len(request.users):
        return _exactly(MONTE_CARLO.rating(case, range(1), seed, threads).result)
    if is_certain(request):
        return _exactly(MONTE_CARLO.rating(case, range(1), seed, threads).result, samples=1)
    exact_rates = estimate() if _is_exact(request) else None
    if exact_rates:
        return _exactly(exact_rates)
    has_enough = len(request.transmitters) > effort.FIRST_CHECKED
    to_check = estimate() if effort.checks_subnetworks(work) and has_enough else None
    if to_check:
        rating = _checked(case, work, to_check, seed, threads)
        if not (rating.doubt and case.tolerance.most_samples):
            return rating
    return _simulated(case, work, estimate, seed, threads)


def _is_exact(request: RateRequest) -> bool:
    model = request.model
    return model.bound == "hardening" and (model.precoder == "mr" or exact.applies(request.system))


def _estimate(request: RateRequest, threads: int) -> Estimate | None:
    """None if there is none for this request."""
    with suppress(CombinationError, ConvergenceError, SizeError):
        SERE_CORRECTED.require_support(request.model, request.channel, None)
        rating = SERE_CORRECTED.rating(Case(request), range(0), 0, threads)
        if rating.doubt != WarningCode.UNCONVERGED and np.isfinite(rating.result.rate).all():
            return cast(Estimate, rating.result)
    return None


def _result(powers: Rates, blended: Blend, source: str, samples: int, **more: Any) -> MeasuredRates:
    others = {one.name: getattr(powers, one.name) for one in fields(Rates)}
    return MeasuredRates(**others | blended._asdict() | more, source=source, samples=samples)


def _meets(tolerance: Tolerance, blended: Blend) -> bool:
    return bool(tolerance.is_met(blended.rate.mean(), blended.error, blended.user_error.max()))


def _exactly(known: Rates, samples: int = 0) -> Rating:
    blended = Blend(known.rate, error=0.0, user_error=np.zeros(len(known.rate)))
    return Rating(_result(known, blended, EXACT, samples), WarningCode.NONE)


def _checked(case: Case, work: Work, estimate: Estimate, seed: int, threads: int) -> Rating:
    most, samples = effort.usual_checks(work), effort.SAMPLES_OF_A_CHECK
    for which, blended, lean in spot_checks(case.request, estimate, most, seed, threads):
        result = _result(estimate, blended, COMBINED, samples, checked_subnetworks=which)
        if _meets(case.tolerance, blended):
            return Rating(result, WarningCode.NONE, lean=lean)
    return Rating(result, WarningCode.USUAL_EFFORT_SPENT, lean=lean)


def _simulated(
    case: Case, work: Work, estimate: Callable[[], Estimate | None], seed: int, threads: int
) -> Rating:
    request, tolerance, usual = case.request, case.tolerance, effort.usual_samples(work)
    samples, may_hide_rare_events = effort.first_round(work), has_own_randomness(request)
    if may_hide_rare_events:
        usual = max(usual, effort.FEWEST_OF_AN_OWN_LAW)
        samples = min(effort.FIRST_OF_AN_OWN_LAW, usual)
    most, before = tolerance.most_samples or usual, None
    simulator = Simulator(request, work.engine.averaging, seed, threads)
    samples = min(samples, most)
    unmet = WarningCode.MAX_SAMPLES_DRAWN if most < usual else WarningCode.USUAL_EFFORT_SPENT
    held = request.samples_held
    if held:  # all at once, since the first few need not be typical
        samples = most = min(tolerance.most_samples or held, held)
        unmet = WarningCode.MAX_SAMPLES_DRAWN if most < held else WarningCode.ALL_CHANNELS_USED
    while True:
        done = before.result.samples if before else 0
        if request.progress:
            request.progress.begin(done, samples, "samples")
        drawn = simulator.add(range(done, samples))
        if is_the_whole_band(request, samples):
            return _exactly(drawn.result, samples)
        mean, users = intervals(drawn, before)
        blended, source = Blend(users.rate, float(mean.error), users.error), SIMULATED
        is_last = samples == most or np.isnan(mean.rate)
        may_stop = is_last or blended.error <= tolerance.rtol * mean.rate
        can_sharpen = may_stop and 0 < blended.error < np.inf
        known = estimate() if can_sharpen and effort.is_worth_estimating(work, samples) else None
        if known:
            blended, source = (
                blend(mean, users, drawn.without, known.rate, tolerance.rtol),
                COMBINED,
            )
        is_met = _meets(tolerance, blended)
        is_early = may_hide_rare_events and samples < min(
            effort.samples_to_harden(request, mean), usual
        )
        if (is_met and not is_early) or is_last:
            result = _result(drawn.result, blended, source, samples)
            lean = float(blended.rate.mean() - mean.rate) + lean_of(drawn)
            return Rating(result, WarningCode.NONE if is_met else unmet, lean=lean)
        samples, before = min(effort.next_round(samples, mean), most), drawn
