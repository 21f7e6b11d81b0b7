"""The method `auto`: one answer with a measured error."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from functools import cache, partial
from typing import Any, cast

import numpy as np

from sere._doubts import Doubt
from sere._errors import CombinationError, ConvergenceError, SizeError
from sere._estimators.general import exact
from sere._methods.auto import effort
from sere._methods.auto.blend import Blend, blend
from sere._methods.auto.interval import intervals
from sere._methods.auto.spot_check import spot_checks
from sere._methods.case import Case
from sere._methods.estimators import SERE_CORRECTED
from sere._methods.method import Method, Rating
from sere._methods.monte_carlo import MONTE_CARLO
from sere._methods.sizes import Serving, Subnetworks, Work
from sere._methods.tolerance import Tolerance
from sere._model.model import Model
from sere._model.request import RateRequest, under_hardening
from sere._model.support import Features
from sere._monte_carlo.rounds import Rounds
from sere._numerics.threads import single_threaded_blas
from sere._results import COMBINED, EXACT, SIMULATED, Estimate, MeasuredRates, Rates

_TYPICAL_USER_SAMPLES = 4000  # a mean over more users needs fewer samples


class Auto(Method):
    name, label, meets_a_tolerance = "auto", "Auto", True

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """It simulates whatever no estimator takes."""

    def ignored_keywords(self) -> dict[str, str]:
        return {"iterations": "auto always solves to its tolerance"}

    @single_threaded_blas()
    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """It chooses its own samples."""
        request, work = case.request, Work.of(case.request)
        estimate = cache(partial(_estimate, request, threads))
        if not len(request.users):
            nobody = MONTE_CARLO.rating(case, range(1), seed, threads).result
            return Rating(
                _result(nobody, Blend(np.zeros(0), 0.0, np.zeros(0)), EXACT, 0), Doubt.NONE
            )
        if _is_exact(request) and (known := estimate()):
            found = Blend(known.rate, 0.0, np.zeros(len(known.rate)))
            return _with_moments(
                request, Rating(_result(known, found, EXACT, 0), Doubt.NONE), seed, threads
            )
        has_enough = len(request.transmitters) > effort.FIRST_CHECKED
        if effort.checks_subnetworks(work) and has_enough and (known := estimate()):
            got = _checked(case, work, known, seed, threads)
            if not (got.doubt and case.tolerance.most_samples):
                return _with_moments(request, got, seed, threads)
        return _with_moments(
            request, _simulated(case, work, estimate, seed, threads), seed, threads
        )

    def seconds(self, work: Work, samples: Any, settings: Any) -> Any:
        """For a typical count of samples, since only drawing shows how many a cell needs."""
        rated = work.whole.users / (1 if work.rates_all_users else work.M)
        samples = np.maximum(_TYPICAL_USER_SAMPLES / rated, effort.FIRST_ROUND)
        samples = np.minimum(samples, work.most_samples or effort.usual_samples(work))
        estimating = effort.seconds_of_estimating(work)
        simulating = MONTE_CARLO.seconds(work, samples, 1)
        return np.where(
            effort.checks_subnetworks(work),
            estimating + effort.FIRST_CHECKED * effort.seconds_of_a_check(work),
            simulating + estimating * effort.is_worth_estimating(work, samples),
        )

    def papers_bytes(self, work: Work, parts: Subnetworks) -> Any:
        simulating = MONTE_CARLO.papers_bytes(_as_simulated(work), parts)
        return np.maximum(SERE_CORRECTED.papers_bytes(work, parts), simulating)

    def general_bytes(self, work: Work, serving: Serving, model: Model) -> tuple[float, float]:
        """The simulation's sums wait for the estimate."""
        peak, kept = SERE_CORRECTED.general_bytes(work, serving, model)
        return peak + MONTE_CARLO.general_bytes(_as_simulated(work), serving, model)[0], kept

    def require_size(self, work: Work, sizes: Subnetworks | Serving) -> None:
        MONTE_CARLO.require_size(_as_simulated(work), sizes)

    def compile(self, case: Case) -> None:
        SERE_CORRECTED.compile(case)
        MONTE_CARLO.compile(case)


def _as_simulated(work: Work) -> Work:
    """Monte Carlo's part of it."""
    if effort.checks_subnetworks(work) and not work.most_samples:
        return work._replace(samples=effort.SAMPLES_OF_A_CHECK, settings=1, rates_all_users=False)
    return work._replace(samples=effort.FIRST_ROUND, settings=1)


def _is_exact(request: RateRequest) -> bool:
    model = request.model
    return model.bound == "hardening" and (model.precoder == "mr" or exact.applies(request.system))


def _estimate(request: RateRequest, threads: int) -> Estimate | None:
    """None if there is none for this request."""
    with suppress(CombinationError, ConvergenceError, SizeError):
        SERE_CORRECTED.require_support(request.model, request.channel, None)
        got = SERE_CORRECTED.rating(Case(request), range(0), 0, threads)
        if got.doubt != Doubt.UNCONVERGED and np.isfinite(got.result.rate).all():
            return cast(Estimate, got.result)
    return None


def _result(powers: Rates, found: Blend, source: str, samples: int, **more: Any) -> MeasuredRates:
    others = {one.name: getattr(powers, one.name) for one in fields(Rates)}
    return MeasuredRates(**others | found._asdict() | more, source=source, samples=samples)


def _meets(tolerance: Tolerance, found: Blend) -> bool:
    return bool(tolerance.is_met(found.rate.mean(), found.error, found.user_error.max()))


def _checked(case: Case, work: Work, estimate: Estimate, seed: int, threads: int) -> Rating:
    doubt = Doubt.USUAL_EFFORT_SPENT
    for which, found in spot_checks(
        case.request, estimate, effort.usual_checks(work), seed, threads
    ):
        result = _result(
            estimate, found, COMBINED, effort.SAMPLES_OF_A_CHECK, checked_subnetworks=which
        )
        if _meets(case.tolerance, found):
            return Rating(result, Doubt.NONE)
    return Rating(result, doubt)


def _simulated(
    case: Case, work: Work, estimate: Callable[[], Estimate | None], seed: int, threads: int
) -> Rating:
    request, tolerance, usual = case.request, case.tolerance, int(effort.usual_samples(work))
    most, rounds, before = tolerance.most_samples or usual, Rounds(request, seed, threads), None
    samples = min(effort.first_round(work), most)
    while True:
        got = rounds.up_to(samples)
        mean, users = intervals(got, before, request.model.averages_samples)
        found, source = Blend(users.rate, float(mean.error), users.error), SIMULATED
        may_stop = samples == most or found.error <= tolerance.rtol * mean.rate
        if (
            may_stop
            and 0 < found.error < np.inf
            and effort.is_worth_estimating(work, samples)
            and (known := estimate())
        ):
            found, source = blend(mean, users, got.without, known.rate, tolerance.rtol), COMBINED
        if (is_met := _meets(tolerance, found)) or samples == most or np.isnan(mean.rate):
            spent = Doubt.MAX_SAMPLES_DRAWN if most < usual else Doubt.USUAL_EFFORT_SPENT
            result = _result(got.result, found, source, samples)
            return Rating(result, Doubt.NONE if is_met else spent, got.moments)
        samples, before = min(effort.next_round(samples, mean), most), got


def _with_moments(request: RateRequest, got: Rating, seed: int, threads: int) -> Rating:
    """If the request wants them: the exact ones, or else those of the same samples."""
    if not request.wants_moments or got.moments is not None:
        return got
    result = cast(MeasuredRates, got.result)
    method = SERE_CORRECTED if result.source == EXACT else MONTE_CARLO
    moments = method.moments(under_hardening(request), result.samples, seed, threads)[0]
    return got._replace(moments=moments)
