"""One model on one network, as every method gets it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sere._errors import CombinationError
from sere._methods.engines import engine_of
from sere._model.beams import check_size_by_link
from sere._model.model import Model
from sere._model.request import RateRequest, resolve
from sere._model.sharing import SolutionCache
from sere._monte_carlo.averaging import RunningMeans
from sere._network import Network
from sere._numerics.threads import clock_as_if_alone
from sere._types import Vector

LEAST_RTOL = 1e-6


class Tolerance(NamedTuple):
    """How precise an answer must be."""

    rtol: float = 0.01
    user_rtol: float | None = None
    most_samples: int | None = None
    """By default as many as the usual effort allows."""

    def is_met(self, mean_rate: Any, error: Any, largest_user_error: Any) -> Any:
        """Of one result, or of arrays of them."""
        is_met = error <= self.rtol * mean_rate
        if self.user_rtol is None:
            return is_met
        return is_met & (largest_user_error <= self.user_rtol * mean_rate)


@dataclass(eq=False)
class Case:
    request: RateRequest
    iterations: int | None = None
    """As `estimate` has it."""
    earlier: RunningMeans | None = None
    """Over the samples that a store has already."""
    shared_seconds: float = 0.0
    """Of the work that all methods share. Each is charged for it."""
    tolerance: Tolerance = field(default_factory=Tolerance)

    @classmethod
    def of(
        cls,
        net: Network,
        model: Model,
        *,
        central: bool = False,
        iterations: int | None = None,
        tolerance: Tolerance | None = None,
        solutions: SolutionCache | None = None,
        wants_moments: bool = False,
    ) -> "Case":
        """Raises what makes the model infeasible on this network, for every method.

        `central` rates only the central subnetwork's users. Cases of one network share `solutions`.
        """
        subnetwork = net.central if central else None
        if central and not (net.user_subnetwork == subnetwork).any():
            raise CombinationError("the central subnetwork has no users")
        if model.is_local_downlink and (wants_moments or model.has_own_rule):
            check_size_by_link(net.K, len(net.antennas))  # before the work that would lead there
        request = resolve(net, model, subnetwork)
        request.solutions, request.wants_moments = solutions, wants_moments
        start = clock_as_if_alone()
        engine_of(request).prepare(request)
        return cls(request, iterations, None, clock_as_if_alone() - start, tolerance or Tolerance())

    @property
    def shares_draws(self) -> bool:
        """Whether it is small, and gains from being rated together with others on its network."""
        return engine_of(self.request).draw_of(self.request) is not None

    def resume(self, samples: int, means: Vector, stderr: Vector, sent: Vector | None) -> None:
        """Go on from earlier samples' per-user results, which are as in `RunningMeans`."""
        self.earlier = RunningMeans(means, stderr, samples, sent)
