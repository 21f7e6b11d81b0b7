"""The two engines, and the one choice between them.

The paper's model has kernels of its own, which work on one subnetwork at a time and so reach huge
networks. Every other model goes through a `SystemModel` of the whole network. A method asks
`engine_of` its request, and never which model it has.

Their seconds come from counts of operations and never from a clock, since `auto` goes by them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from sere._estimators.general import rates
from sere._estimators.result import EstimateResult
from sere._model.model import Model
from sere._model.request import RateRequest
from sere._monte_carlo import averaging
from sere._monte_carlo.clustered import sampling
from sere._numerics.threads import single_threaded_blas
from sere._types import Indices

ClusteredSolver = Callable[[RateRequest, int | None, int], EstimateResult]
"""Takes a request, a fixed count of iterations and threads. Its rates have no prelog."""

_MOST_UNEVENNESS = 1.5  # K-means stays under it
_SECONDS_OF_A_GAIN, _FLOPS, _SECONDS_OF_THE_JACKKNIFE = 0.4e-9, 8e10, 3e-3


class Work(NamedTuple):
    """The counts by which an engine judges how long a model takes on a network."""

    engine: "Engine"
    model: Model
    users: float
    rated_users: int
    stations: float
    antennas: float
    M: float
    rates_all_users: bool
    is_correlated: bool

    @classmethod
    def of(cls, request: RateRequest) -> "Work":
        net = request.net
        return cls(
            engine_of(request),
            request.model,
            float(net.K),
            len(request.users),
            float(len(net.antennas)),
            float(net.N),
            _count_of_even_subnetworks(request.subnetworks.user_counts),
            rates_all_users=request.subnetwork is None,
            is_correlated=request.is_correlated or request.channel.get("fading") == "Rician",
        )


def _count_of_even_subnetworks(users: Indices) -> float:
    """M; or, where a few subnetworks have most users, the count of equal ones that cost as much."""
    as_costly = float(np.sqrt(float(users.sum()) ** 3 / np.sum(users**3.0)))
    return as_costly if as_costly * _MOST_UNEVENNESS < len(users) else len(users)


class Engine(ABC):
    averaging: averaging.Averaging
    fewest_samples: int
    """From which a result's error can be told."""
    rates_subnetworks_apart: bool
    """Then a few can be simulated alone, and the plain limit has a known range."""

    @abstractmethod
    def prepare(self, request: RateRequest) -> None:
        """The set-up that all methods share. It raises what makes the model infeasible."""

    @abstractmethod
    def draw_of(self, request: RateRequest) -> Hashable | None:
        """Requests on one network share their samples' work, if this is equal and not None."""

    @abstractmethod
    def estimate(
        self,
        request: RateRequest,
        solver: ClusteredSolver,
        corrects: bool,
        iterations: int | None,
        threads: int,
    ) -> EstimateResult: ...

    @abstractmethod
    def seconds_of_the_limit(self, work: Work) -> float: ...

    @abstractmethod
    def seconds_of_samples(self, work: Work, samples: int) -> float: ...


class _Clustered(Engine):
    averaging, fewest_samples, rates_subnetworks_apart = sampling.AVERAGING, 4, True

    def prepare(self, request: RateRequest) -> None:
        """It has none."""

    def draw_of(self, request: RateRequest) -> Hashable:
        return request.subnetwork, request.model.precision

    def estimate(
        self,
        request: RateRequest,
        solver: ClusteredSolver,
        corrects: bool,
        iterations: int | None,
        threads: int,
    ) -> EstimateResult:
        return solver(request, iterations, threads).with_rates_times(request.prelog)

    def seconds_of_the_limit(self, work: Work) -> float:
        users, stations = work.users / work.M, work.stations / work.M
        solving = _slowdown(work) * work.M * (1e-5 + 1.1e-9 * users * stations)
        gains = (users + _foreign_users(work)) * work.stations * _SECONDS_OF_A_GAIN
        return 2e-4 + gains + solving

    def seconds_of_samples(self, work: Work, samples: int) -> float:
        """It leaves out making the gains."""
        k, n = work.users / work.M, work.antennas / work.M
        slowdown = _slowdown(work) * (10 if k >= 0.9 * n else 1)
        flops = k * k * (12 * k + 8 * _foreign_users(work))
        return samples * (slowdown * work.M * (5e-6 + flops / _FLOPS))


def _slowdown(work: Work) -> int:
    return 2 if work.model.precision == "double" else 1


def _foreign_users(work: Work) -> float:
    """How many rated users of other subnetworks an average one reaches."""
    own = work.users / work.M
    return work.users - own if work.rates_all_users else own * (work.M > 1)


class _General(Engine):
    # Its rates have a bias, which a handful of samples cannot measure.
    averaging, fewest_samples, rates_subnetworks_apart = averaging.JOINT_RULE, 64, False

    def prepare(self, request: RateRequest) -> None:
        request.system  # noqa: B018

    def draw_of(self, request: RateRequest) -> None:
        return None

    @single_threaded_blas()
    def estimate(
        self,
        request: RateRequest,
        solver: ClusteredSolver,
        corrects: bool,
        iterations: int | None,
        threads: int,
    ) -> EstimateResult:
        return rates.corrected(request, threads) if corrects else rates.limit(request, threads)

    def seconds_of_the_limit(self, work: Work) -> float:
        K, L, N = work.users, work.stations, work.antennas / work.stations
        transmitters, reach, suppressed = _typical_transmitters(work)
        seconds = 3e-4 + 5e-8 * K * L + transmitters * (1e-4 + 1e-8 * reach * (K + 10 * suppressed))
        if not work.model.is_central_downlink:  # a beam for each link
            seconds += 2e-8 * K * reach * K
        return seconds * N + 1e-7 * K * L * N**2 if work.is_correlated else seconds

    def seconds_of_samples(self, work: Work, samples: int) -> float:
        K, L, N, model = work.users, work.stations, work.antennas / work.stations, work.model
        transmitters, reach, suppressed = _typical_transmitters(work)
        width, beams = reach * N, K
        if model.is_local:
            transmitters, width, suppressed, beams = L, N, min(K * reach / L, K), K * reach
        drawing = 1e-9 * K * work.antennas * (N if work.is_correlated else 1)
        solving = 2e-11 * transmitters * suppressed * width * min(suppressed, width)
        one_pass = 3e-6 + drawing + solving + 5e-10 * K * K * reach * N
        if model.averages_samples:
            return samples * one_pass
        # The ergodic rate takes a second pass, under the powers of every subset of the jackknife.
        second_pass = (model.bound != "hardening") * (one_pass + K * (1e-8 * beams + 4e-8 * K))
        return _SECONDS_OF_THE_JACKKNIFE + samples * (one_pass + second_pass)


def _typical_transmitters(work: Work) -> tuple[float, float, float]:
    """Their count, each one's stations, and the users that each suppresses."""
    K, L, model = work.users, work.stations, work.model
    if model.serves_by_subnetwork:
        count, reach, spread = work.M, L / work.M, 1
    else:
        count, reach, spread = K, min(_stations_of_a_user(work), L), 6
    return count, reach, K if model.precoder == "mmse" else min(K / L * reach * spread, K)


def _stations_of_a_user(work: Work) -> float:
    serving, pilots = work.model.serving, work.model.pilots
    if isinstance(serving, int):
        return serving
    if isinstance(serving, str) and serving == "dcc":  # each station serves one user of each pilot
        return 1 + work.stations * min(pilots.count / work.users, 1) if pilots else work.stations
    return work.stations / 4


_CLUSTERED, _GENERAL = _Clustered(), _General()


def engine_of(request: RateRequest) -> Engine:
    return _CLUSTERED if request.is_the_papers else _GENERAL
