"""What estimates, simulations and optimisations return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sere._deferred import Deferred, value_of
from sere._types import Array, Indices, Vector

if TYPE_CHECKING:
    import pandas as pd


class Sent(NamedTuple):
    watts: tuple[Vector, Vector] | Deferred
    """Of the wanted users, and of all stations."""
    pilot: Indices
    serving: Array | tuple[Indices, Indices]
    """The matrix; or, since that may be huge, the users' and the stations' subnetworks."""
    load_stderr: Vector | float
    """Of the watts under each limit, where samples gave them."""


@dataclass(frozen=True, eq=False, repr=False)
class Rates:
    """Per-user results, in the caller's user order.

    Attributes:
        users: the indices of the users that the other arrays describe.
        rate: in bit/s/Hz, by the bound asked for.
        signal_w: received power of the user's own stream.
        intra_w, inter_w: interference from the user's own subnetwork, and from the others.
        alpha: the α used, per subnetwork; 0 for zero-forcing and for a silent subnetwork.
        setting: in words, the link, the bound, what the stations know, and the law of the gains.

    Under the hardening bound the signal is that of the mean gain, and the gain's variance counts as
    intra-subnetwork interference.
    """

    users: Indices
    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    alpha: Vector
    setting: str = field(default="", kw_only=True)
    _sent: Sent | None = field(default=None, repr=False, kw_only=True)

    @property
    def user_power_w(self) -> Vector:
        """The mean watts of each user's stream."""
        return np.array(value_of(sent_of(self).watts)[0])

    @property
    def station_power_w(self) -> Vector:
        """The mean watts that each station of the network sends."""
        return np.array(value_of(sent_of(self).watts)[1])

    @property
    def pilot(self) -> Indices:
        """Each user's pilot; under perfect knowledge, one of its own."""
        return sent_of(self).pilot.copy()

    @property
    def serving(self) -> Array:
        """(user, station): whether that station serves that user."""
        serving = sent_of(self).serving
        return np.equal.outer(*serving) if isinstance(serving, tuple) else serving.copy()

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each user, with its rate and the powers that it receives."""
        import pandas as pd

        names = ("rate", "user_error", "stderr", "bias", "signal_w", "intra_w", "inter_w")
        columns = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return pd.DataFrame(columns, pd.Index(self.users, name="user"))

    def _summary(self, of_the_mean: str = "", of_the_tail: str = "") -> str:
        head = f"{type(self).__name__} of {len(self.users):,} users"
        if not len(self.users):
            return head
        low, median, high = np.quantile(self.rate, [0.05, 0.5, 0.95])
        return (
            f"{head}, in bit/s/Hz\n  {self.setting}\n"
            f"  mean rate {self.rate.mean():.3f}{of_the_mean}\n"
            f"  5th percentile {low:.3f}{of_the_tail}, median {median:.3f}, 95th {high:.3f}"
        )


def sent_of(rates: Rates) -> Sent:
    if (sent := rates._sent) is None:  # noqa: SLF001
        raise AttributeError("this result was not made by rates, estimate or simulate")
    return sent


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Rates):
    """A deterministic estimate.

    Attributes:
        iterations: passes over the gains that the slowest subnetwork took, for both systems.
        residual: the largest relative residual of any equation.
        rough_tail: whether the 5th percentile of `rate` may be over 3% off, as it may unless the
            estimate is exact. The weakest users are harder to estimate than the mean.
    """

    iterations: int
    residual: float
    _correction: Vector | Deferred = field(repr=False)
    rough_tail: bool = field(default=True, kw_only=True)

    @property
    def correction(self) -> Vector:
        """How far to trust the estimate: per subnetwork, 1 - mean SERE / mean corrected rate.

        It predicts the share by which `sere` is low. `sere_corrected` has it for free, and the
        other methods compute it when first asked. NaN where no rate was computed or all are 0.
        """
        return np.asarray(value_of(self._correction))

    def __repr__(self) -> str:
        return self._summary(of_the_tail=(" (may be over 3% off)" if self.rough_tail else ""))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Rates):
    """Means over fading samples.

    Attributes:
        stderr: the standard error of each user's rate; NaN after a single sample.
        sample_rate: the users' mean rate, sample by sample; NaN under the hardening bound.
        mean_stderr: the standard error of the mean rate, which allows for correlated users.
        samples: how many samples were drawn.
        bias: how far each user's rate is expected to lie above the truth, so that `rate - bias`
            is unbiased to first order. It arises where powers or the bound come from means over
            the samples, and falls as 1 / samples. It is 0 under `allocation="joint"`, and
            otherwise NaN after a single sample.
        heavy_tails: whether the mean rate hangs on a few samples with deep fades. It may then be
            off by several times `mean_stderr`, even after `bias`.

    The sampler for the paper's model never forms a precoder. There the first reading of
    `user_power_w` or `station_power_w` repeats the samples with one.
    """

    stderr: Vector
    sample_rate: Vector
    mean_stderr: float
    samples: int
    bias: Vector = field(default_factory=lambda: np.zeros(()), kw_only=True)
    heavy_tails: bool = field(default=False, kw_only=True)
    _sinr: Vector | None = field(default=None, kw_only=True)

    @property
    def sinr(self) -> Vector:
        """The linear SINR by (sample, user), if `simulate` had `keep_sinr=True`."""
        if self._sinr is None:
            raise AttributeError(
                "this simulation has kept no sinr; call sere.simulate(net, keep_sinr=True, ...)"
            )
        return self._sinr

    def __repr__(self) -> str:
        bias = f", with a bias of {self.bias.mean():+.3f}" if self.bias.any() else ""
        return self._summary(f" ± {self.mean_stderr:.3f} from {self.samples:,} samples{bias}")


SOURCES = EXACT, COMBINED, SIMULATED = "exact", "estimate and simulation", "simulation"
"""Stores hold their places."""


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredRates(Rates):
    """Rates free of Monte Carlo's bias, with their measured errors.

    Attributes:
        error: half the 95% interval of the mean rate, in bit/s/Hz; 0 where the rate is exact.
        user_error: likewise for each user's rate.
        source: "exact", "estimate and simulation", or "simulation".
        samples: how many fading samples were drawn.
        checked_subnetworks: if only some subnetworks of a large network were simulated, which ones.

    The errors are those of the rates. The powers are means over the samples; in a large network,
    and where the rate is exact, they are the estimate's.
    """

    error: float
    user_error: Vector
    source: str
    samples: int
    checked_subnetworks: Indices | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        error = f" ± {self.error:.3f} at 95%" if self.samples else ""
        return self._summary(f"{error} ({how_found(self)})")


def how_found(rates: MeasuredRates) -> str:
    how = rates.source + (f", {rates.samples:,} samples" if rates.samples else "")
    if rates.checked_subnetworks is None:
        return how
    return f"{how} of {len(rates.checked_subnetworks):,} subnetworks"


@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """An objective in the large-system limit, and its slopes by each subnetwork's α and watts."""

    value: float
    alpha: Vector
    power_w: Vector

    def __repr__(self) -> str:
        return (
            f"Gradient in the large-system limit: value {self.value:.4g}\n"
            f"  by alpha {self.alpha}\n  by power_w {self.power_w}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best setting found.

    Attributes:
        alpha, power_w: per subnetwork; pass both to `sere.rates` for the true rates.
        value, initial_value: the objective in the large-system limit, there and at the start.
        rate: the limit's per-user rate there, in bit/s/Hz.
        evaluations: how often the objective and its gradient were computed.
        converged: whether the search met its tolerance.
    """

    alpha: Vector
    power_w: Vector
    value: float
    initial_value: float
    rate: Vector
    evaluations: int
    converged: bool

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (
            f"Optimum for {len(self.alpha):,} subnetworks: in the large-system limit the objective "
            f"rose from {self.initial_value:.4g} to {self.value:.4g} "
            f"({state}, {self.evaluations} steps)"
        )
