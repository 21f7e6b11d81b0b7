"""The method `auto`: one answer with a measured error (docs/measured.md)."""

from dataclasses import replace
from typing import cast

from sere._doubts import WarningCode
from sere._methods.auto import effort
from sere._methods.auto.answer import measured
from sere._methods.case import Case, Tolerance
from sere._methods.engines import Work
from sere._methods.estimators import SERE_CORRECTED
from sere._methods.method import Method, Rating
from sere._methods.monte_carlo import MONTE_CARLO
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.support import Features
from sere._numerics.threads import single_threaded_blas
from sere._results import EXACT, MeasuredRates

_RTOL_OF_MOMENTS = 0.005
_FEWEST_OF_MOMENTS = 256  # a power rule goes by each user's, and not by their mean


class Auto(Method):
    name, label, meets_a_tolerance = "auto", "Auto", True

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """It simulates whatever no estimator takes."""

    def ignored_keywords(self) -> dict[str, str]:
        return {"iterations": "auto always solves to its tolerance"}

    @single_threaded_blas()
    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """It chooses its own samples."""
        if case.request.wants_moments:  # those of the rate's few samples would be too rough
            case = replace(case, request=replace(case.request, wants_moments=False))
        return measured(case, seed, threads)

    @single_threaded_blas()
    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        """The exact ones, or those of so many samples that their own rate is within 1%."""
        request = replace(request, wants_moments=False)
        hardened = request
        if request.model.averages_samples:  # the paper's rule has no hardening rate to measure
            model = replace(request.model, allocation="equal", bound="hardening")
            hardened = replace(request, model=model)
        # Moments keep Monte Carlo's bias, which may be twice the tolerance.
        rating = measured(Case(hardened, tolerance=Tolerance(_RTOL_OF_MOMENTS)), seed, threads)
        result = cast(MeasuredRates, rating.result)
        if not result.samples:
            return SERE_CORRECTED.moments(request, 0, seed, threads)
        samples = result.samples
        if result.source != EXACT and not request.samples_held:
            usual = effort.usual_samples(Work.of(hardened))
            samples = max(samples, min(_FEWEST_OF_MOMENTS, usual))
        is_met = Tolerance().is_met(result.rate.mean(), result.error, 0)
        moments = MONTE_CARLO.moments(request, samples, seed, threads)[0]
        return moments, WarningCode.NONE if is_met else rating.doubt

    def compile(self, case: Case) -> None:
        SERE_CORRECTED.compile(case)
        MONTE_CARLO.compile(case)
