"""One model on one network, rated by any method and timed, with its doubt in place of a warning."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sere._doubts import Doubt
from sere._errors import CELL_FAULTS, CombinationError
from sere._estimators import estimated
from sere._ingredients import METHODS, hardened, moments_of
from sere._model.model import Model
from sere._model.moments import Moments
from sere._model.scenario import resolve
from sere._model.solved import Solved
from sere._monte_carlo import doubt_of, simulated, simulation_of
from sere._monte_carlo.sampling import sample
from sere._monte_carlo.tally import Tally
from sere._network import Network
from sere._numerics.threads import clock, single_threaded_blas
from sere._results import Estimate, Simulation, sent_of
from sere._types import Vector


class Timed(NamedTuple):
    result: Estimate | Simulation
    seconds: float
    """What the method would take alone, in processor time."""
    doubt: Doubt


class Trial:
    on_one_thread = staticmethod(single_threaded_blas)
    """A context for many trials, which spares each the cost of limiting BLAS."""
    clock = staticmethod(clock)

    def __init__(self, net: Network, model: Model, central: bool, solved: Solved) -> None:
        """Raises what makes the model infeasible on this network, for every method.

        Trials of one network share their `solved`.
        """
        subnetwork = net.central if central else None
        if central and not (net.user_subnetwork == subnetwork).any():
            raise CombinationError("the central subnetwork has no users")
        scenario, self._solved = resolve(net, model, subnetwork), solved
        if not scenario.is_the_papers:
            scenario = replace(scenario, solved=solved)
        self._scenario = scenario
        self._earlier: Tally | None = None
        self.power_w, self.is_the_papers = scenario.power_w, scenario.is_the_papers
        start = clock()
        if not scenario.is_the_papers:
            scenario.plan  # noqa: B018  (made once, and charged to each method)
        self._shared_seconds = clock() - start

    def _timed(self, result: Estimate | Simulation, seconds: float, doubt: Doubt) -> Timed:
        if self._scenario.model.has_given_watts and self._scenario.over_limits(sent_of(result)):
            doubt = Doubt.OVER_A_LIMIT
        return Timed(result, seconds + self._shared_seconds, doubt)

    def estimate(self, method: str, iterations: int | None) -> Timed:
        start = clock() + self._solved.seconds_saved
        result, doubt = estimated(self._scenario, method, iterations, 1)
        seconds = clock() + self._solved.seconds_saved - start
        return self._timed(result, seconds, doubt)

    def moments(self, method: str, samples: int, seed: int) -> Moments:
        """As `sere.moments` gives them. `sere_original` has the limit of `sere`."""
        scenario, method = self._scenario, method if method in METHODS else "sere"
        if not scenario.model.averages_samples and scenario.model.bound != "hardening":
            scenario = replace(hardened(scenario.net, scenario.model), solved=self._solved)
        return moments_of(scenario, method, samples, seed, 1)[0]

    def resume(self, samples: int, means: Vector, stderr: Vector, sent: Vector | None) -> None:
        """Go on from earlier samples' per-user results, which are as in `Tally`."""
        self._earlier = Tally(means, stderr, samples, sent)

    @staticmethod
    def simulate(
        trials: Sequence["Trial"], samples: range, seed: int
    ) -> list[Timed | BaseException]:
        """Trials of one network share a draw where they can, and each fails alone.

        A model whose rate is no mean of independent samples takes all up to `samples.stop`.
        """
        alike: dict[Any, list[Trial]] = {}
        for trial in trials:
            alike.setdefault(trial._sharing_a_draw(), []).append(trial)
        found: dict[Trial, Timed | BaseException] = {}
        for group in alike.values():
            found |= zip(group, Trial._simulate_together(group, samples, seed), strict=True)
        return [found[trial] for trial in trials]

    def _sharing_a_draw(self) -> Any:
        scenario = self._scenario
        return (scenario.subnetwork, np.dtype(scenario.dtype)) if scenario.is_the_papers else self

    @staticmethod
    def _simulate_together(
        group: list["Trial"], samples: range, seed: int
    ) -> Sequence[Timed | BaseException]:
        try:
            return group[0]._draw(group, samples, seed)
        except CELL_FAULTS as error:
            if len(group) == 1:
                return [error]
        return [Trial._simulate_together([trial], samples, seed)[0] for trial in group]

    def _draw(self, group: list["Trial"], samples: range, seed: int) -> list[Timed]:
        start = clock()
        if not self._scenario.model.averages_samples:
            whole = simulated(self._scenario, samples.stop, seed, 1, Tally.empty(0))
            return [self._timed(whole, clock() - start, doubt_of(whole))]
        scenarios = [trial._scenario for trial in group]
        tallies = [
            deepcopy(trial._earlier) or Tally.empty(len(scenario.users))
            for trial, scenario in zip(group, scenarios, strict=True)
        ]
        sample(scenarios, tallies, samples, seed)
        return [
            trial._timed(simulation_of(scenario, tally, seed, 1), tally.seconds, Doubt.NONE)
            for trial, scenario, tally in zip(group, scenarios, tallies, strict=True)
        ]
