"""Monte Carlo as a method."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from sere._doubts import WarningCode
from sere._errors import CELL_FAULTS
from sere._methods.case import Case
from sere._methods.engines import engine_of
from sere._methods.method import Method, Rating
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.support import Features
from sere._monte_carlo.averaging import RunningMeans, simulation_of
from sere._monte_carlo.long_term import simulated_moments
from sere._monte_carlo.simulator import Simulator, doubt_of
from sere._numerics.threads import single_threaded_blas


class MonteCarlo(Method):
    name, label, draws_samples = "monte_carlo", "Monte Carlo", True

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """The plain simulator takes whatever no tuned sampler does."""

    def ignored_keywords(self) -> dict[str, str]:
        return {"iterations": "Monte Carlo does not iterate"}

    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """A model whose rate is no mean of independent samples takes all up to `samples.stop`."""
        request, averaging = case.request, engine_of(case.request).averaging
        drawn = Simulator(request, averaging, seed, threads, _means_so_far(case)).add(samples)
        return Rating(drawn.result, doubt_of(drawn.result), drawn.moments)

    def rate(
        self, cases: Sequence[Case], samples: range, seed: int
    ) -> list[Rating | BaseException]:
        """Cases share a draw where their engine can."""
        alike: dict[Any, list[Case]] = {}
        for case in cases:
            draw = engine_of(case.request).draw_of(case.request)
            alike.setdefault(draw or case, []).append(case)
        ratings: dict[Case, Rating | BaseException] = {}
        for group in alike.values():
            try:
                together = self._on_one_draw(group, samples, seed) if len(group) > 1 else None
            except CELL_FAULTS:  # alone, each shows whether it is to blame
                together = None
            ratings |= zip(group, together or super().rate(group, samples, seed), strict=True)
        return [ratings[case] for case in cases]

    def _on_one_draw(self, cases: list[Case], samples: range, seed: int) -> list[Rating]:
        all_means, ratings = list(map(_means_so_far, cases)), []
        averaging = engine_of(cases[0].request).averaging
        averaging.add([case.request for case in cases], all_means, samples, seed, 1)
        for case, means in zip(cases, all_means, strict=True):
            result = simulation_of(case.request, averaging, means, seed, threads=1)
            rating = Rating(result, WarningCode.NONE, seconds=means.seconds)
            ratings.append(self._completed(case, rating, samples, seed))
        return ratings

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        with single_threaded_blas():
            return simulated_moments(request, samples, seed, threads), WarningCode.NONE


MONTE_CARLO = MonteCarlo()


def _means_so_far(case: Case) -> RunningMeans:
    return deepcopy(case.earlier) or RunningMeans.empty(
        len(case.request.users), case.request.keeps_sinr
    )
