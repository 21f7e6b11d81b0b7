"""Monte Carlo as a method."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from sere._doubts import WarningCode
from sere._errors import CELL_FAULTS
from sere._methods.case import Case
from sere._methods.method import Method, Rating
from sere._methods.sizes import Work
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import RateRequest
from sere._model.support import Features
from sere._monte_carlo import doubt_of, simulated, simulation_of
from sere._monte_carlo.general import sampler
from sere._monte_carlo.long_term import simulated_moments
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.sampling import sample
from sere._numerics.threads import single_threaded_blas

_FLOPS, _SECONDS_OF_THE_JACKKNIFE = 8e10, 3e-3
_SLOWER_IF_PLAIN = 30


class MonteCarlo(Method):
    name, label, draws_samples = "monte_carlo", "Monte Carlo", True

    def require_support(self, model: Model, channel: Features, iterations: int | None) -> None:
        """The plain simulator takes whatever no tuned sampler does."""

    def ignored_keywords(self) -> dict[str, str]:
        return {"iterations": "Monte Carlo does not iterate"}

    def rating(self, case: Case, samples: range, seed: int, threads: int) -> Rating:
        """A model whose rate is no mean of independent samples takes all up to `samples.stop`."""
        result, moments = simulated(case.request, samples, seed, threads, _means_so_far(case))
        return Rating(result, doubt_of(result), moments)

    def rate(
        self, cases: Sequence[Case], samples: range, seed: int
    ) -> list[Rating | BaseException]:
        """Cases of the paper's model share a draw, if they have the same users and precision."""
        alike: dict[Any, list[Case]] = {}
        for case in cases:
            one = case.request
            kind = (one.subnetwork, one.dtype) if one.is_the_papers else case
            alike.setdefault(kind, []).append(case)
        found: dict[Case, Rating | BaseException] = {}
        for group in alike.values():
            try:
                got = self._on_one_draw(group, samples, seed) if len(group) > 1 else None
            except CELL_FAULTS:  # alone, each shows whether it is to blame
                got = None
            found |= zip(group, got or super().rate(group, samples, seed), strict=True)
        return [found[case] for case in cases]

    def _on_one_draw(self, cases: list[Case], samples: range, seed: int) -> list[Rating]:
        all_means, found = list(map(_means_so_far, cases)), []
        sample([case.request for case in cases], all_means, samples, seed)
        for case, means in zip(cases, all_means, strict=True):
            result = simulation_of(case.request, means, seed, threads=1)
            got = Rating(result, WarningCode.NONE, seconds=means.seconds)
            found.append(self._completed(case, got, samples, seed))
        return found

    def moments(
        self, request: RateRequest, samples: int, seed: int, threads: int
    ) -> tuple[Moments, WarningCode]:
        with single_threaded_blas():
            return simulated_moments(request, samples, seed, threads), WarningCode.NONE

    def seconds(self, work: Work, samples: int) -> float:
        """By a model, as for the estimators. It leaves out making the gains."""
        if work.is_general:
            return _seconds_beyond_the_paper(work, samples)
        k, n, foreign = work.users / work.M, work.antennas / work.M, work.foreign_users()
        slow = work.slowdown * (10 if k >= 0.9 * n else 1)
        return samples * (slow * work.M * (5e-6 + k * k * (12 * k + 8 * foreign) / _FLOPS))


MONTE_CARLO = MonteCarlo()


def _seconds_beyond_the_paper(work: Work, samples: int) -> float:
    K, L, antennas, model = work.users, work.stations, work.antennas, work.model
    transmitters, reach, users = work.typical_transmitters()
    n = antennas / L
    width, beams = reach * n, K
    if model.is_local:
        transmitters, width, users, beams = L, n, min(K * reach / L, K), K * reach
    drawing = 1e-9 * K * antennas * (n if work.is_correlated else 1)
    solving = 2e-11 * transmitters * users * width * min(users, width)
    one_pass = 3e-6 + drawing + solving + 5e-10 * K * K * reach * n
    if not sampler.SUPPORT.covers(work.fading):
        one_pass = one_pass * _SLOWER_IF_PLAIN
    if model.averages_samples:
        return samples * one_pass
    # The ergodic rate takes a second pass, under the powers of every subset of the jackknife.
    second_pass = (model.bound != "hardening") * (one_pass + K * (1e-8 * beams + 4e-8 * K))
    return _SECONDS_OF_THE_JACKKNIFE + samples * (one_pass + second_pass)


def _means_so_far(case: Case) -> RunningMeans:
    return deepcopy(case.earlier) or RunningMeans.empty(len(case.request.users))
