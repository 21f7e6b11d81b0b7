"""One model on one network, rated by any method and timed, with its doubt in place of a warning."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sere._doubts import Doubt
from sere._errors import CELL_FAULTS, CombinationError
from sere._estimators import estimated
from sere._ingredients import METHODS, moments_of, under_hardening
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.request import resolve
from sere._model.solution_cache import SolutionCache
from sere._monte_carlo import doubt_of, simulated, simulation_of
from sere._monte_carlo.means import RunningMeans
from sere._monte_carlo.sampling import sample
from sere._network import Network
from sere._numerics.threads import clock, single_threaded_blas
from sere._results import Estimate, Simulation, sent_of
from sere._types import Vector


class Timed(NamedTuple):
    result: Estimate | Simulation
    seconds: float
    """What the method would take alone, in processor time."""
    doubt: Doubt


class Case:
    on_one_thread = staticmethod(single_threaded_blas)
    """A context for many trials, which spares each the cost of limiting BLAS."""
    clock = staticmethod(clock)

    def __init__(self, net: Network, model: Model, central: bool, solutions: SolutionCache) -> None:
        """Raises what makes the model infeasible on this network, for every method.

        Trials of one network share their `solutions`.
        """
        subnetwork = net.central if central else None
        if central and not (net.user_subnetwork == subnetwork).any():
            raise CombinationError("the central subnetwork has no users")
        request, self._solutions = resolve(net, model, subnetwork), solutions
        if not request.is_the_papers:
            request = replace(request, solutions=solutions)
        self._request = request
        self._earlier: RunningMeans | None = None
        self.power_w, self.is_the_papers = request.power_w, request.is_the_papers
        start = clock()
        if not request.is_the_papers:
            request.system  # noqa: B018  (made once, and charged to each method)
        self._shared_seconds = clock() - start

    def _timed(self, result: Estimate | Simulation, seconds: float, doubt: Doubt) -> Timed:
        if self._request.model.has_given_watts and self._request.over_limits(sent_of(result)):
            doubt = Doubt.OVER_A_LIMIT
        return Timed(result, seconds + self._shared_seconds, doubt)

    def estimate(self, method: str, iterations: int | None) -> Timed:
        start = clock() + self._solutions.seconds_saved
        result, doubt = estimated(self._request, method, iterations, 1)
        seconds = clock() + self._solutions.seconds_saved - start
        return self._timed(result, seconds, doubt)

    def moments(self, method: str, samples: int, seed: int) -> Moments:
        """As `sere.moments` gives them. `sere_original` has the limit of `sere`."""
        request, method = self._request, method if method in METHODS else "sere"
        if not request.model.averages_samples and request.model.bound != "hardening":
            request = replace(
                under_hardening(request.net, request.model), solutions=self._solutions
            )
        return moments_of(request, method, samples, seed, 1)[0]

    def resume(self, samples: int, means: Vector, stderr: Vector, sent: Vector | None) -> None:
        """Go on from earlier samples' per-user results, which are as in `RunningMeans`."""
        self._earlier = RunningMeans(means, stderr, samples, sent)

    @staticmethod
    def simulate(cases: Sequence["Case"], samples: range, seed: int) -> list[Timed | BaseException]:
        """Trials of one network share a draw where they can, and each fails alone.

        A model whose rate is no mean of independent samples takes all up to `samples.stop`.
        """
        alike: dict[Any, list[Case]] = {}
        for case in cases:
            alike.setdefault(case._sharing_a_draw(), []).append(case)
        found: dict[Case, Timed | BaseException] = {}
        for group in alike.values():
            found |= zip(group, Case._simulate_together(group, samples, seed), strict=True)
        return [found[case] for case in cases]

    def _sharing_a_draw(self) -> Any:
        request = self._request
        return (request.subnetwork, np.dtype(request.dtype)) if request.is_the_papers else self

    @staticmethod
    def _simulate_together(
        group: list["Case"], samples: range, seed: int
    ) -> Sequence[Timed | BaseException]:
        try:
            return group[0]._draw(group, samples, seed)
        except CELL_FAULTS as error:
            if len(group) == 1:
                return [error]
        return [Case._simulate_together([case], samples, seed)[0] for case in group]

    def _draw(self, group: list["Case"], samples: range, seed: int) -> list[Timed]:
        start = clock()
        if not self._request.model.averages_samples:
            whole = simulated(self._request, samples.stop, seed, 1, RunningMeans.empty(0))
            return [self._timed(whole, clock() - start, doubt_of(whole))]
        requests = [case._request for case in group]
        all_means = [
            deepcopy(case._earlier) or RunningMeans.empty(len(request.users))
            for case, request in zip(group, requests, strict=True)
        ]
        sample(requests, all_means, samples, seed)
        return [
            case._timed(simulation_of(request, means, seed, 1), means.seconds, Doubt.NONE)
            for case, request, means in zip(group, requests, all_means, strict=True)
        ]
