"""The model, resolved for one network."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from sere import _checks
from sere._deferred import Deferred, value_of
from sere._errors import AccuracyWarning, CombinationError, InfeasibleError, PowerLimitWarning, warn
from sere._model.model import Model
from sere._model.precision import papers_tolerance
from sere._model.sharing import SolutionCache
from sere._model.support import THE_PAPERS_MODEL, Features, features_of_channel
from sere._model.system import SystemModel, Turn, system_of
from sere._network import Network
from sere._network.doubts import noise_doubts
from sere._network.parts import fading_of, parts_of
from sere._nodes.subnetworks import Subnetworks
from sere._numerics.arrays import ratio
from sere._progress import Count
from sere._propagation.gains import GainSource
from sere._propagation.own_channels import OwnChannels
from sere._results import Sent
from sere._types import Array, Block, Indices, Vector

_LIMIT_TOLERANCE = 0.01
_FEWEST_SAMPLES_PER_UNKNOWN = 2


@dataclass(eq=False)
class RateRequest:
    """A network, how each subnetwork transmits, and whose rates are wanted."""

    net: Network
    model: Model
    gains: GainSource
    subnetworks: Subnetworks
    noise_w: float
    power_w: Vector
    alpha: Vector
    subnetwork: int | None
    users: Indices
    transmitters: list[int]
    """The subnetworks with users, antennas and power."""
    channel: Features
    is_the_papers: bool
    """Whether the kernels for the paper's model take it."""
    dtype: type[np.floating]
    tolerance: float
    """The relative residual to which the paper's fixed points are solved in single precision."""
    progress: Count | None = None
    """Is told how many further samples' work Monte Carlo has done."""
    is_preliminary: bool = False
    """Whether its samples only prepare those that are rated, so that a bar does not count them."""
    solutions: SolutionCache | None = None
    """Shared with other requests on the same network."""
    wants_moments: bool = False
    """Whether the public `Moments` are asked for too."""
    keeps_sinr: bool = False
    """Whether Monte Carlo keeps every user's SINR in every sample."""
    turn: Turn | None = None
    """Once an uplink optimiser has chosen the combiners; see `turns`."""

    @property
    def prelog(self) -> float:
        """The share of a coherence block that carries data, however it was given."""
        return self.model.prelog or self.model.usual_prelog

    def sinr_of(self, rates: Vector) -> Vector:
        """Of single samples' rates."""
        return np.asarray(np.expm1(rates * (math.log(2) / self.prelog)))

    def report(self, samples: float) -> None:
        if self.progress:
            self.progress.advance(0 if self.is_preliminary else samples)

    @property
    def is_correlated(self) -> bool:
        return "correlation" in self.channel

    @property
    def features(self) -> Features:
        return self.model.features | self.channel

    @property
    def setting(self) -> str:
        """In words: the choices on which a rate depends most, and which a default may have made."""
        model, gains = self.model, self.gains.name
        knowledge = f"{model.pilots.count} pilots" if model.pilots else "perfect channel knowledge"
        if isinstance(fading_of(self.net), OwnChannels):
            gains = "your own channels"
        words = f"{model.processing} {model.link}, {model.bound} bound, {knowledge}, {gains}"
        if self.subnetwork is not None and self.net.M > 1:
            words += f"; only the users of subnetwork {self.subnetwork}"
        return words

    @cached_property
    def system(self) -> SystemModel:
        """The whole network at once, which only the paper's model does without."""
        model, N = self.model, self.subnetworks.antenna_counts
        regularizer = N * self.alpha
        if model.regularizer is not None:
            regularizer = _checks.spread("regularizer", model.regularizer, len(N), "subnetwork")
        elif model.alpha is not None:  # others may serve the users of a subnetwork without stations
            regularizer = np.where(N > 0, N, self.net.N / len(N)) * self.alpha
        elif total := self.power_w[N > 0].sum():
            regularizer[regularizer == 0] = self.noise_w * self.net.K / total
        else:
            regularizer[:] = self.noise_w
        return system_of(self.net, model, regularizer, self.turn)

    def with_local_beams(self) -> "RateRequest":
        """For a model whose rates are the same either way."""
        twin = replace(self)
        vars(twin)["system"] = replace(self.system, has_local_beams=True)
        return twin

    def of_users(self, by_stream: Vector) -> Vector:
        """From (..., stream) of `system` to the sums of the wanted users."""
        return self.system.streams.sums(by_stream).take(self.users, axis=-1)

    def sent(self, watts: tuple[Vector, Vector], load_stderr: Vector | float = 0) -> Sent:
        """From the wanted users' watts, and all stations'."""
        system = self.system
        return Sent(watts, system.pilot[self.users], system.serving[self.users], load_stderr)

    def sent_by_subnetworks(self, watts: tuple[Vector, Vector] | Deferred) -> Sent:
        """Likewise in the paper's model, which needs no `system`."""
        labels = self.net.user_subnetwork[self.users], self.net.station_subnetwork
        return Sent(watts, self.users, labels, 0)

    def warn_of_inputs(self) -> None:
        """From a public function."""
        self.model.warn_of_ignored_keywords()
        for doubt in noise_doubts(self.net, self.noise_w):
            warn(doubt, AccuracyWarning)

    @property
    def samples_held(self) -> int | None:
        """By an array of the user's own channels."""
        return fading_of(self.net).samples

    def warn_over_limits(self, sent: Sent) -> None:
        if message := self.over_limits(sent):
            warn(message, PowerLimitWarning)

    def over_limits(self, sent: Sent) -> str | None:
        """For a model that `may_pass_limits`."""
        limits, model = self.system.limits, self.model
        load = limits.per_group(value_of(sent.watts)[1])
        kind, key = "subnetwork", "power_w"
        if model.is_uplink:
            load, kind, key = self.system.watts, "user", "uplink_power_w"
        elif model.station_power_w is not None:
            kind, key = "station", "station_power_w"
        elif model.is_local:
            kind, key = "station", "their share of power_w"
        if (over := load - 3 * sent.load_stderr > (1 + _LIMIT_TOLERANCE) * limits.watts).any():
            worst = np.argmax(over * ratio(load, limits.watts, np.inf).clip(max=1e300))
            what = "your precoder" if model.precoder_sets_power else "the given allocation"
            return (
                f"{what} passes {key} at {over.sum():,} of {len(over):,} {kind}s: "
                f"{kind} {worst} sends {load[worst]:.3g} W, which is "
                f"{load[worst] - limits.watts[worst]:.3g} W over its {limits.watts[worst]:.3g} W. "
                "The rates are those of these watts"
            )
        return None

    @cached_property
    def regularizers(self) -> Vector:
        """Each subnetwork's N α, the term added to G Gᴴ, in units of the reference gain."""
        return np.asarray(self.subnetworks.antenna_counts * self.alpha / self.gains.reference)

    def regularizer(self, m: int) -> float:
        return float(self.regularizers[m])

    def antennas(self, m: int) -> Vector:
        """The antenna count of each of a subnetwork's stations, as weights."""
        return self.net.antennas[self.subnetworks.stations[m]].astype(np.float64)

    def own_gains(self, m: int, dtype: DTypeLike, padded: bool = False) -> Block:
        block = self.gains.padded_block if padded else self.gains.block
        return block(self.subnetworks.users[m], self.subnetworks.stations[m], dtype)

    def served(self, m: int) -> Indices:
        """The places in `users` of subnetwork m's users: of all of them, or of none."""
        if self.subnetwork is None:
            return self.subnetworks.users[m]
        return np.arange(len(self.users) if m == self.subnetwork else 0)

    def foreign(self, m: int) -> Indices:
        """The other places in `users`."""
        if self.subnetwork is None:
            return np.flatnonzero(self.net.user_subnetwork != m)
        return np.arange(0 if m == self.subnetwork else len(self.users))


def resolve(net: Network, model: Model, subnetwork: int | None = None) -> RateRequest:
    if not isinstance(net, Network):
        raise ValueError(f"net must be a sere.Network, not {type(net).__name__}")
    (gains, subnetworks), noise_w = parts_of(net), model.noise
    power = _checks.spread("power_w", model.power_w, net.M, "subnetwork")
    K, N = subnetworks.user_counts, subnetworks.antenna_counts
    if model.station_power_w is not None:
        limits = _checks.spread(
            "station_power_w", model.station_power_w, len(net.antennas), "station"
        )
        power = np.bincount(net.station_subnetwork, limits, net.M).astype(np.float64)
    active = K * N * power > 0
    alphas = np.zeros(net.M)
    if model.is_uplink:
        pass  # its combiners go by the users' powers
    elif model.alpha is not None:
        alphas = _checks.spread("alpha", model.alpha, net.M, "subnetwork")
    elif model.directions.regularized and model.regularizer is not None:
        regularizer = _checks.spread("regularizer", model.regularizer, net.M, "subnetwork")
        np.divide(regularizer, N, out=alphas, where=N > 0)
    elif model.directions.regularized:  # Table I: α = N0 / (P β)
        np.divide(noise_w * K, power * N, out=alphas, where=active)
    transmitters = active.nonzero()[0].tolist()
    model = model.on(channel := features_of_channel(net))
    if model.estimates_by_statistics:
        _require_enough_to_learn_from(net)
    if is_the_papers := THE_PAPERS_MODEL.covers(model.features | channel):
        _require_feasible(subnetworks, transmitters, alphas)
    if subnetwork is None:
        users = np.arange(net.K)
    else:
        subnetwork = _checks.whole("subnetwork", subnetwork, 0, net.M - 1)
        users = subnetworks.users[subnetwork].copy()
    dtype = np.float64 if model.precision == "double" else np.float32
    tolerance = papers_tolerance(net, noise_w, sum(power.tolist()) * gains.reference)
    parts = gains, subnetworks, noise_w, power, alphas, subnetwork, users, transmitters
    return RateRequest(net, model, *parts, channel, is_the_papers, dtype, tolerance)


def under_hardening(request: RateRequest) -> RateRequest:
    """Under the bound whose moments `Moments` are, if the allocation allows it."""
    if request.model.averages_samples or request.model.bound == "hardening":
        return request
    return replace(request, model=replace(request.model, bound="hardening"))


def _require_enough_to_learn_from(net: Network) -> None:
    """From fewer samples, the estimator learns the very channels that are rated."""
    held, enough = fading_of(net).samples, _FEWEST_SAMPLES_PER_UNKNOWN * (net.antennas.max() + 1)
    if held and held < enough:
        raise CombinationError(
            f"the channel estimator needs {enough:,} samples to learn a station's statistics, and "
            f"your channels have {held:,}; give more, or use pilots.estimator=ls, which needs none"
        )


def _require_feasible(subnetworks: Subnetworks, transmitters: list[int], alphas: Vector) -> None:
    users, antennas = subnetworks.user_counts.tolist(), subnetworks.antenna_counts.tolist()
    for m in transmitters:
        if users[m] >= antennas[m] and alphas[m] == 0:
            raise InfeasibleError(
                f"zero-forcing needs more antennas than users, but subnetwork {m} has {users[m]} "
                f"users and {antennas[m]} antennas; use precoder='rzf' with alpha > 0"
            )
        if users[m] * antennas[m] > _checks.MAX_MATRIX_ENTRIES:
            stations = len(subnetworks.stations[m])
            _checks.matrix_fits(f"subnetwork {m}", users[m], stations, "raise M")


def shannon_rate(signal_w: Array, interference_and_noise_w: Array) -> Vector:
    """log2(1 + SINR), in bit/s/Hz."""
    return np.asarray(np.log1p(signal_w / interference_and_noise_w) / math.log(2))
