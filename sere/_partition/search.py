"""`sere.Search`. docs/clustering.md describes its course."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from sere import _checks
from sere._errors import ConvergenceError, SizeError
from sere._network import Network
from sere._network.parts import nodes_of
from sere._nodes.clustering import Labels, cluster
from sere._numerics.arrays import ratio
from sere._numerics.threads import single_threaded_blas
from sere._optimization.objective import OBJECTIVES
from sere._partition import starts
from sere._partition.judging import Shortlist, best_of
from sere._partition.moves import Annealing
from sere._partition.rated import Partition, Problem, coarse
from sere._progress import Bar, Count
from sere._propagation.gains import MatrixGains
from sere._propagation.geometry import Heights
from sere._types import Vector

MAX_USERS, MAX_PAIRS = 5_000, 2**27
_USUAL_SLACK = 1.25
_FAINT = 1e-9  # of the weakest user's strongest gain, so that it changes no rate
_ROUNDS, _TEMPERATURE = 6, 0.15
_RANDOM_STARTS, _LONG_LIST, _SHORT_LIST = 32, 128, 3


@dataclass(frozen=True)
class Search:
    """A clustering that searches for the partition with the best rates, under a limit of users.

    Give it as `clustering`, or to `Network.recluster`. It rates the paper's model from the gains
    alone, whatever model you rate afterwards. Every user gets a station. A subnetwork may stay
    empty, since a few large ones do better than many small ones.

    Attributes:
        max_users: in any one subnetwork; at least K / M. By default 1.25 K / M, rounded up.
        objective: "proportional_fair" is the mean logarithm of the users' rates. "mean_rate" may
            give up weak users for strong ones.
        snr_db: each subnetwork's power over the noise's.

    >>> import numpy as np
    >>> import sere
    >>> net = sere.Network.random(M=4, beta=3, K=40).recluster(4, sere.Search(max_users=12))
    >>> int(np.bincount(net.user_subnetwork).max())
    12
    """

    max_users: int | None = None
    objective: str = "proportional_fair"
    snr_db: float = 120.0

    def __post_init__(self) -> None:
        checked = {
            "objective": _checks.choice("objective", self.objective, OBJECTIVES),
            "snr_db": _checks.number("snr_db", self.snr_db, -100, 500),
        }
        if self.max_users is not None:
            checked["max_users"] = _checks.whole("max_users", self.max_users, 1, _checks.MAX_USERS)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @single_threaded_blas()
    def __call__(self, net: Network, M: int, seed: int) -> Labels:
        """The users' and the stations' labels. `net`'s own subnetworks play no part."""
        nodes = nodes_of(net)
        limit = checked_limit(self.max_users, net.K, nodes.stations, M)
        if M == 1:
            return cluster("kmeans", nodes, M, seed)
        gains = nodes.gains.block(np.arange(net.K), np.arange(nodes.stations), np.float64)
        gains = _without_zeros(gains)
        noise = 10 ** (-self.snr_db / 10) / nodes.gains.reference
        terms = net.antennas.astype(float), M, limit, OBJECTIVES[self.objective]
        problem = Problem(np.ascontiguousarray(gains.T), noise, *terms)
        # The gains are at hand, and a path loss of the user's may be slow.
        nodes = nodes._replace(gains=MatrixGains(gains, Heights()))
        if nodes.positions is None:
            nodes = nodes._replace(positions=starts.positions_from(gains))
        usual = list(starts.clustered(nodes, M, seed))
        fewest = math.ceil(net.K / limit)
        fewer = (starts.clustered(nodes, m, seed) for m in (fewest, fewest + 1) if m < M)
        random = np.random.Generator(np.random.PCG64(seed))
        with Bar.if_long() as show:
            starting = [*usual, *(one for some in fewer for one in some)]
            found = _annealed(problem, starting, random, Count(show))
        allowed = [one for one in usual if starts.is_allowed(problem, one)]
        network_of = partial(Network, nodes.gains, M=M, antennas=net.antennas)
        # On other samples than a simulation with this seed, whose rates would then be too high.
        return best_of(problem, network_of, found, allowed, int(random.integers(2**63)))


def checked_limit(max_users: int | None, K: int, stations: int, M: int) -> int:
    """The most users of a subnetwork. Raises `ValueError` where there can be no search."""
    limit = math.ceil(_USUAL_SLACK * K / M) if max_users is None else max_users
    if limit * M < K:
        raise ValueError(
            f"max_users={limit} is too few for {K:,} users in M={M} subnetworks; "
            f"it must be at least K / M, which is {math.ceil(K / M):,}"
        )
    if limit * stations < K:
        raise ValueError(
            f"{K:,} users with max_users={limit} need {math.ceil(K / limit):,} subnetworks with a "
            f"station each, and there are {stations:,} stations; raise max_users"
        )
    if M > 1 and (K > MAX_USERS or max(K, M) * max(stations, M) > MAX_PAIRS):
        raise SizeError(
            f"the search takes up to {MAX_USERS:,} users and {MAX_PAIRS:,} pairs of a user and a "
            f"station, not {K:,} x {stations:,}; use the clustering 'spectral' or 'kmeans'"
        )
    return limit


def _without_zeros(gains: Vector) -> Vector:
    """Moves follow a user's gains, and could not pass users on where those are all 0."""
    strongest = gains.max(axis=1)
    faint = _FAINT * strongest.min(where=strongest > 0, initial=1)
    return gains if gains.all() else np.where(gains > 0, gains, faint)


def _annealed(
    problem: Problem, starting: list[Labels], random: np.random.Generator, progress: Count
) -> list[Labels]:
    """The best partitions met, by the plain limit. The starts race, and the winner is annealed."""
    shares = (problem.gains * problem.antennas[:, None]).T
    shares = np.ascontiguousarray(ratio(shares, shares.sum(axis=1, keepdims=True)))
    K, L = shares.shape
    if problem.is_small:
        drawn = random.integers(problem.M, size=(_RANDOM_STARTS, K + L))
        starting = starting + [(one[:K], one[K:]) for one in drawn]
    if not (partitions := list(_solvable(problem, shares, starting))):
        raise ConvergenceError("no start of the search can be solved; lower its snr_db")
    rate = partitions[0].rate()
    unit = float(np.mean(rate * problem.utilities(rate)[1])) or 1.0
    shortlist = Shortlist(_LONG_LIST if problem.is_small else _SHORT_LIST)
    racing = [Annealing(one, shares, unit, random, shortlist) for one in partitions]
    progress.begin(0, 2 * len(racing) + _ROUNDS, "rounds of the search")  # at most
    for one in racing:
        shortlist.offer(one.partition.value, one.partition.labels)
        one.follow_slopes()
        progress.advance(1)
    while len(racing := _better_half(racing)) > 1:
        for one in racing:
            one.round(0)
            progress.advance(1)
    for temperature in np.linspace(_TEMPERATURE, 0, _ROUNDS):
        racing[0].round(temperature)
        progress.advance(1)
    racing[0].follow_slopes()
    return shortlist.best_first()


def _better_half(racing: list[Annealing]) -> list[Annealing]:
    return sorted(racing, key=lambda one: -coarse(one.partition.value))[: (len(racing) + 1) // 2]


def _solvable(problem: Problem, shares: Vector, starting: list[Labels]) -> Iterator[Partition]:
    for labels in starting:
        with suppress(ConvergenceError):
            yield Partition.of(problem, starts.repaired(problem, shares, labels))
