"""The deterministic estimators as methods."""

from collections.abc import Callable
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
from sere._methods.method import Method, Rating
from sere._methods.sizes import Work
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
    clustered_solver: Callable[[RateRequest, int | None, int], EstimateResult]
    """For the paper's model, without a prelog. `rates` serves any other that it supports."""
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
        if request.is_the_papers:
            got = self.clustered_solver(request, iterations, threads)
            return got.with_rates_times(request.prelog)
        with single_threaded_blas():
            return (rates.corrected if self.corrects else rates.limit)(request, threads)

    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        request, net = case.request, case.request.net
        got = self.solve(request, case.iterations, threads)
        if not got.residual <= SINGLE_TOLERANCE:
            doubt = WarningCode.UNCONVERGED
        elif self.may_break_down and not (got.rate >= 0).all():
            doubt = WarningCode.BROKEN_DOWN
        else:
            doubt = ranges.doubt_of(request, got, self.corrects)
        recipe = partial(_correction, net, request.model, request.subnetwork, threads)
        correction = Deferred(recipe, net.K + len(net.antennas))
        result = Estimate(
            request.users,
            *got[:4],
            alpha=request.alpha,
            iterations=got.iterations,
            residual=got.residual,
            _correction=correction if got.correction is None else got.correction,
            rough_tail=not ranges.is_exact(request, got),
            setting=request.setting,
            _sent=got.sent,
        )
        return Rating(result, doubt)

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        with single_threaded_blas():
            request, control, found = rates.controlled(request, threads, self.corrects)
            got = rates.hardening_result(request, found, control)
            doubt = ranges.doubt_of(request, got, self.corrects)
            return request.system.moments(found.best, control), doubt

    def seconds(self, work: Work) -> float:
        """By a model, and never by a clock, since `auto` chooses its effort by it."""
        K, L, antennas, M = work.users, work.stations, work.antennas, work.M
        if not work.is_general:
            solving = work.slowdown * M * (1e-5 + 1.1e-9 * (K / M) * (L / M))
            return self.relative_time * (2e-4 + work.seconds_of_gains() + solving)
        transmitters, reach, users = work.typical_transmitters()
        seconds = 3e-4 + 5e-8 * K * L + transmitters * (1e-4 + 1e-8 * reach * (K + 10 * users))
        if not work.model.is_central_downlink:  # a beam for each link
            seconds = seconds + 2e-8 * K * reach * K
        if work.is_correlated:
            seconds = seconds * (antennas / L) + 1e-7 * K * L * (antennas / L) ** 2
        return self.relative_time * seconds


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
    if (got := SERE_CORRECTED.solve(request, None, threads)).correction is not None:
        return got.correction
    return rates.correction_of(request, SERE.solve(request, None, threads).rate, got.rate)
