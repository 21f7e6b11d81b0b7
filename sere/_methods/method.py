"""What a sweep asks of a method: what it supports, its rates, and its kernels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from sere._doubts import TOLERANCE_UNMET, WarningCode
from sere._errors import CELL_FAULTS, CombinationError
from sere._methods.case import Case
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest, under_hardening
from sere._model.support import Features, Support
from sere._numerics.threads import clock_as_if_alone
from sere._results import Rates, sent_of


class Rating(NamedTuple):
    result: Rates
    doubt: WarningCode
    """In place of a warning."""
    moments: Moments | None = None
    """If the request wants them."""
    seconds: float = 0.0
    """What the method would take alone, in processor time."""
    lean: float = 0.0
    """How far a measured mean rate may lie above the truth, by causes that many cells share."""


class Method(ABC):
    name: str
    label: str
    """For figures and tables."""
    support: Support = Support({})
    """By default it takes no keyword at all."""
    draws_samples = False
    """Whether its work goes by fading samples, which a store keeps."""
    meets_a_tolerance = False
    """Whether it chooses its own samples, and gives `MeasuredRates`."""
    may_break_down = False
    """Whether a rate that is not finite is a finding, and not a failure."""

    @property
    def takes_a_seed(self) -> bool:
        return self.draws_samples or self.meets_a_tolerance

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """Raises `CombinationError`. `channel` has the network's features."""
        if lacking := self.support.lacks(model.features | channel):
            raise CombinationError(
                f"{self.name} does not apply to {lacking}; use Monte Carlo, or sere.rates or "
                "methods=auto, which then simulate"
            )

    def ignored_keywords(self) -> dict[str, str]:
        """Those that other methods read and this one does not, and why not."""
        return {}

    @abstractmethod
    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """Of a supported case."""

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        """Of a supported request under the hardening bound."""
        raise CombinationError(f"{self.name} gives no moments")

    def compile(self, case: Case) -> None:
        """The kernels that larger cases of this kind need."""
        with suppress(CombinationError):
            self._checked_rating(case, range(1), 0)

    def rate(
        self, cases: Sequence[Case], samples: range, seed: int
    ) -> list[Rating | BaseException]:
        """The cases of one network, each of which fails alone."""
        ratings: list[Rating | BaseException] = []
        for case in cases:
            try:
                start, rating = clock_as_if_alone(), self._checked_rating(case, samples, seed)
                timed = rating._replace(seconds=clock_as_if_alone() - start)
                ratings.append(self._completed(case, timed, samples, seed))
            except CELL_FAULTS as error:
                ratings.append(error)
        return ratings

    def _checked_rating(self, case: Case, samples: range, seed: int) -> Rating:
        self.require_support(case.request.model, case.request.channel, case.iterations)
        return self.rating(case, samples, seed, threads=1)

    def _completed(self, case: Case, rating: Rating, samples: range, seed: int) -> Rating:
        request, doubt, moments = case.request, rating.doubt, rating.moments
        is_checked = request.model.may_pass_limits and doubt not in TOLERANCE_UNMET
        if is_checked and request.over_limits(sent_of(rating.result)):
            doubt = WarningCode.OVER_A_LIMIT
        if request.wants_moments and moments is None:
            moments = self.moments(under_hardening(request), samples.stop, seed, 1)[0]
        return rating._replace(
            doubt=doubt, moments=moments, seconds=rating.seconds + case.shared_seconds
        )
