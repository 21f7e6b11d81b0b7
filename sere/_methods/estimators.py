"""The deterministic estimators as methods."""

from dataclasses import dataclass
from functools import partial

from sere._deferred import Deferred
from sere._doubts import WarningCode
from sere._errors import CombinationError
from sere._estimators import ranges
from sere._estimators.clustered import corrected, original, stabilized
from sere._estimators.general import rates
from sere._estimators.result import EstimateResult
from sere._methods.case import Case
from sere._methods.engines import ClusteredSolver, Work, engine_of
from sere._methods.method import Method, Rating
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.precision import SINGLE_TOLERANCE
from sere._model.request import RateRequest, resolve
from sere._model.support import (
    OTHER_ESTIMATES,
    RANDOM_PHASES,
    THE_BOOKS_MODEL,
    THE_PAPERS_MODEL,
    Features,
    Support,
)
from sere._network import Network
from sere._numerics.threads import single_threaded_blas
from sere._own import OwnFunction
from sere._results import Estimate
from sere._types import Vector

_GENERAL = THE_BOOKS_MODEL.also(RANDOM_PHASES)
_MR = _GENERAL.also(OTHER_ESTIMATES)


def is_exact_mr(model: Model, channel: Features) -> bool:
    is_mr = model.precoder == "mr" and model.bound == "hardening"
    return is_mr and _MR.covers(model.features | channel)


@dataclass(frozen=True, kw_only=True)
class Estimator(Method):
    name: str
    label: str
    support: Support
    clustered_solver: ClusteredSolver
    """For the paper's model. The general engine serves any other that it supports."""
    corrects: bool = False
    """Whether it has the finite-size correction."""
    relative_time: float = 1
    may_break_down: bool = False

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        if isinstance(model.precoder, OwnFunction):
            raise CombinationError(
                f"the precoder {model.precoder.name} is a function, which only Monte Carlo can rate"
            )
        if self.support is THE_PAPERS_MODEL:
            model.require_the_papers(self.name, "use sere or sere_corrected", channel)
        if not is_exact_mr(model, channel):
            super().require_support(model, channel, iterations)
        ranges.refuse_where_far_off(self.name, model, channel, self.corrects)
        if iterations is not None:
            model.require_the_papers("a fixed count of iterations", "leave it out", channel)

    def ignored_keywords(self) -> dict[str, str]:
        if self.corrects or self.support is THE_PAPERS_MODEL:
            return {}
        return {"bound": f"the method {self.name} has one formula for all bounds"}

    def solve(self, request: RateRequest, iterations: int | None, threads: int) -> EstimateResult:
        how = self.clustered_solver, self.corrects, iterations, threads
        return engine_of(request).estimate(request, *how)

    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        request, net = case.request, case.request.net
        estimate = self.solve(request, case.iterations, threads)
        if not estimate.residual <= SINGLE_TOLERANCE:
            doubt = WarningCode.UNCONVERGED
        elif self.may_break_down and not (estimate.rate >= 0).all():
            doubt = WarningCode.BROKEN_DOWN
        else:
            doubt = self._doubt_of(request, estimate)
        recipe = partial(_correction, net, request.model, request.subnetwork, threads)
        correction = Deferred(recipe, net.K + len(net.antennas))
        result = Estimate(
            request.users,
            *estimate[:4],
            alpha=request.alpha,
            iterations=estimate.iterations,
            residual=estimate.residual,
            _correction=correction if estimate.correction is None else estimate.correction,
            rough_tail=not ranges.is_exact(request, estimate),
            setting=request.setting,
            _sent=estimate.sent,
        )
        return Rating(result, doubt)

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        with single_threaded_blas():
            request, control, solution = rates.controlled(request, threads, self.corrects)
            estimate = rates.hardening_result(request, solution, control)
            doubt = self._doubt_of(request, estimate)
            return request.system.moments(solution.best, control), doubt

    def _doubt_of(self, request: RateRequest, estimate: EstimateResult) -> WarningCode:
        has_a_range = self.corrects or engine_of(request).rates_subnetworks_apart
        return ranges.doubt_of(request, estimate, self.corrects, has_a_range)

    def seconds(self, work: Work) -> float:
        return self.relative_time * work.engine.seconds_of_the_limit(work)


SERE = Estimator(name="sere", label="SERE", support=_GENERAL, clustered_solver=stabilized.estimate)
SERE_CORRECTED = Estimator(
    name="sere_corrected",
    label="SERE, corrected",
    support=_GENERAL,
    clustered_solver=corrected.estimate,
    corrects=True,
    relative_time=4,
)
SERE_ORIGINAL = Estimator(
    name="sere_original",
    label="Original iteration",
    support=THE_PAPERS_MODEL,
    clustered_solver=original.estimate,
    relative_time=12,
    may_break_down=True,
)


def _correction(net: Network, model: Model, subnetwork: int | None, threads: int) -> Vector:
    request = resolve(net, model, subnetwork)
    better = SERE_CORRECTED.solve(request, None, threads)
    if better.correction is not None:
        return better.correction
    return rates.correction_of(request, SERE.solve(request, None, threads).rate, better.rate)
