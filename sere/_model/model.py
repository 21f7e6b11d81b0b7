"""The one description of the model.

A field of `Model` is a keyword of `estimate`, `simulate`, `optimize` and `gradient`. With a
`config` check it is also a config key, an axis and part of a store's identity. Its default must
give the numbers that held before it existed, since older stores are read as having that value.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sere._errors import CombinationError, IgnoredKeywordWarning, warn
from sere._keywords import amounts, check_fields, keyword, number, one_of, spelled_out
from sere._model import lsfd as lsfd_rules
from sere._model import power, precoders
from sere._model import serving as serving_rules
from sere._model.pilots import Pilots
from sere._model.support import THE_PAPERS_MODEL, Features, features_of_keywords
from sere._network.network import USUAL_NOISE_W
from sere._own import OwnFunction, choice_or_function_name

_Function = TypeVar("_Function", bound=Callable[..., Any])

POWER_IN_THE_UPLINK = (
    "power_w is what a subnetwork sends in the downlink; give the users' watts as uplink_power_w"
)
_THERMAL_DBM_PER_HZ = -174.0


def _pilots(name: str, value: Any) -> Pilots:
    if isinstance(value, Pilots):
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        return Pilots(value)  # type: ignore[arg-type]
    raise ValueError(f"{name} must be a count, sere.Pilots(count, ...) or None, not {value!r}")


def _precoder(name: str, value: Any) -> Any:
    return OwnFunction.of(name, value) or choice_or_function_name(name, value, precoders.PRECODERS)


def _in_the_uplink(model: "Model") -> str | None:
    return "it is for the downlink" if model.is_uplink else None


def _in_the_downlink(model: "Model") -> str | None:
    return None if model.is_uplink else "it is for link=uplink"


def _not_fractional(model: "Model") -> str | None:
    starts_from_it = _is(model.allocation, "fractional") or _is(model.allocation, "sum_rate")
    starts_from_it |= model.takes_turns and not model.has_own_rule
    return None if starts_from_it else "it is for allocation=fractional"


def _unregularized(model: "Model") -> str | None:
    if model.is_uplink:
        return "the uplink's combiners go by the users' powers"
    if model.directions.regularized:
        return None
    return "the precoders mr and zf have no regulariser, nor has one of your own"


def _limited_by_station(model: "Model") -> str | None:
    if model.station_power_w is None:
        return _in_the_uplink(model)
    return "station_power_w takes its place"


def _without_pilots(model: "Model") -> str | None:
    return None if model.pilots else "without pilots.count the channels are known perfectly"


@dataclass(frozen=True, eq=False)
class Model:
    precoder: Any = keyword(
        "rzf",
        '"rzf", "zf", "mr", "p_mmse" or "mmse"; in the uplink it names the combiner. For '
        "Monte Carlo, also a function `(net, estimates, rng)` that returns directions.",
        _precoder,
    )
    noise_w: float = keyword(USUAL_NOISE_W, "the noise power N0, in watts.", number(1e-100, 1e100))
    power_w: ArrayLike = keyword(
        1.0,
        "the watts P that a subnetwork may send in the downlink; a scalar, or one each.",
        amounts,
        number(1e-12, 1e12),
        _limited_by_station,
        flag="W",
    )
    alpha: ArrayLike | None = keyword(
        None,
        "RZF's α; a scalar, or one for each subnetwork. By default the paper's N0 / (P β), with "
        "the subnetwork's own β = N / K.",
        amounts,
        number(0, 1e100),
        _unregularized,
    )
    regularizer: ArrayLike | None = keyword(
        None,
        'N α, in place of `alpha`. "zf" and "mr" have none.',
        amounts,
        number(0, 1e100),
        _unregularized,
    )
    precision: str = keyword(
        "auto",
        '"auto" uses single precision where it is safe; "double" never does.',
        one_of("auto", "double"),
        config=True,
    )
    pilots: Pilots | None = keyword(
        None,
        "their count, or `sere.Pilots(count, ...)`; None for perfect channel knowledge.",
        _pilots,
        Pilots,
        _without_pilots,
        flag="COUNT",
    )
    serving: Any = keyword(
        "subnetwork",
        'which stations serve a user. "subnetwork": those of its subnetwork. "dcc": the book\'s '
        "rule, one user for each pilot. A number Q: its Q strongest. Or give a boolean (user, "
        "station) matrix, or a function `(net, pilot, rng)` that returns one.",
        serving_rules.checked,
        serving_rules.checked_rule,
        flag="RULE",
    )
    allocation: Any = keyword(
        "auto",
        'the power control: "equal", "fractional", "max_min", "sum_rate", each user\'s watts, or a '
        "function `(net, moments, rng)` that returns them. In the local downlink watts are per "
        '(user, station). "joint" is the paper\'s rule, which scales a subnetwork to P in every '
        'fading sample. "auto" is "joint" where that is possible, and otherwise "equal".',
        power.checked,
        power.checked_rule,
        flag="RULE",
    )
    station_power_w: ArrayLike | None = keyword(
        None,
        "the watts that a station may send, in place of `power_w`; a scalar, or one each.",
        amounts,
        number(1e-12, 1e12),
        _in_the_uplink,
        flag="W",
    )
    bound: str = keyword(
        "ergodic",
        '"ergodic" if receivers know their channel, "hardening" if only its mean, "estimated" if '
        "the central uplink goes by its estimates.",
        one_of("ergodic", "hardening", "estimated"),
        config=True,
        flag="NAME",
    )
    noise_dbm: float | None = keyword(
        None,
        "the noise in dBm, in place of `noise_w`.",
        number(-500, 200),
        config=True,
        flag="DBM",
    )
    bandwidth_hz: float | None = keyword(
        None,
        "in place of `noise_w`: thermal noise of -174 dBm/Hz.",
        number(1e-3, 1e15),
        config=True,
    )
    noise_figure_db: float = keyword(
        0.0, "added to the thermal noise of `bandwidth_hz`.", number(0, 100), config=True
    )
    link: str = keyword(
        "downlink",
        '"downlink" or "uplink".',
        one_of("downlink", "uplink"),
        config=True,
        flag="NAME",
    )
    processing: str = keyword(
        "central",
        '"central" if a user\'s stations form its direction together, "local" if each alone.',
        one_of("central", "local"),
        config=True,
        flag="NAME",
    )
    lsfd: str = keyword(
        "optimal",
        'how the local uplink weighs its stations\' estimates: "optimal", "partial" or "none".',
        one_of(*lsfd_rules.RULES),
        config=True,
    )
    uplink_power_w: ArrayLike = keyword(
        0.1,
        "the most watts that a user sends; a scalar, or one each.",
        amounts,
        number(1e-12, 1e12),
        _in_the_downlink,
    )
    power_exponent: float | None = keyword(
        None,
        'under "fractional", a user\'s power goes as its gain to this exponent. By default the '
        "book's: 0.5 in the local downlink, and otherwise -0.5.",
        number(-4, 4),
        config=True,
        ignored=_not_fractional,
    )
    prelog: float | None = keyword(
        None,
        "the factor before log2(1 + SINR). By default it is 1 - count / block with pilots, and "
        "1 without.",
        number(1e-6, 1),
        config=True,
    )
    normalization: str = keyword(
        "mean",
        'how the downlink gives a beam its watts: "mean" on average over the fading, "sample" in '
        'every sample. Under "none" your own precoder gives √W, which is sent as it is.',
        one_of("mean", "sample", "none"),
        config=True,
    )

    @classmethod
    def of_call(cls, keywords: "Keywords") -> "Model":
        """From a public function, which knows what was given even where that is the default."""
        model = cls(**keywords)  # type: ignore[arg-type]
        if model.is_uplink and "power_w" in keywords:
            raise ValueError(POWER_IN_THE_UPLINK)
        return model

    def __post_init__(self) -> None:
        check_fields(self)
        clash = next(self._clashes(), None) if self.features else None
        if clash:
            raise CombinationError(clash)

    def _clashes(self) -> Iterator[str]:
        if self.precoder == "zf" and self.alpha is not None and np.any(self.alpha):
            yield "alpha must be left out with precoder='zf', which is alpha = 0"
        if self.alpha is not None and self.regularizer is not None:
            yield "give alpha or regularizer, not both; the regularizer is N times alpha"
        noises = [
            self.noise_w != USUAL_NOISE_W,
            self.noise_dbm is not None,
            bool(self.bandwidth_hz),
        ]
        if sum(noises) > 1:
            yield "give only one of noise_w, noise_dbm and bandwidth_hz"
        if self.noise_figure_db and not self.bandwidth_hz:
            yield "noise_figure_db needs bandwidth_hz"
        if self.bound == "estimated" and (self.is_local or not self.is_uplink):
            yield "bound='estimated' needs link='uplink' and processing='central'"
        if self.lsfd != "optimal" and not self.has_lsfd:
            yield (
                f"lsfd={self.lsfd!r} weighs the stations' local estimates, so it needs "
                "link='uplink' and processing='local'"
            )
        if self.normalization != "mean" and self.is_uplink:
            yield f"normalization={self.normalization!r} is for the downlink's precoders"
        if self.precoder_sets_power and not isinstance(self.precoder, OwnFunction):
            yield "normalization='none' needs a precoder of your own, which sets the powers itself"
        if self.precoder_sets_power and not _is(self.allocation, "auto"):
            yield "under normalization='none' your precoder sets the powers; leave allocation out"
        if _is(self.power_rule, "joint"):
            needs = {
                "normalization='sample'": self.normalization == "sample",
                "link='uplink'": self.is_uplink,
                "processing='local'": self.is_local,
                "bound='hardening'": self.bound == "hardening",
                "station_power_w": self.station_power_w is not None,
                "a serving other than 'subnetwork'": not self.serves_by_subnetwork,
            }
            joint = "allocation='joint'"
            if _is(self.allocation, "auto"):
                joint += ", which 'auto' is here,"
            for other in (other for other, given in needs.items() if given):
                yield (
                    f"{joint} does not go with {other}; use allocation='equal', 'fractional' or "
                    "'max_min'"
                )

    @property
    def noise(self) -> float:
        """In watts, however it was given."""
        dbm = self.noise_dbm
        if self.bandwidth_hz:
            dbm = _THERMAL_DBM_PER_HZ + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db
        return self.noise_w if dbm is None else float(10 ** (dbm / 10 - 3))

    @property
    def usual_prelog(self) -> float:
        return 1.0 if self.pilots is None else 1 - self.pilots.count / self.pilots.block

    @property
    def serves_by_subnetwork(self) -> bool:
        return _is(self.serving, "subnetwork")

    @property
    def power_rule(self) -> Any:
        if not _is(self.allocation, "auto"):
            return self.allocation
        by_subnetwork = self.serves_by_subnetwork and self.station_power_w is None
        is_joint = by_subnetwork and self.is_central_downlink and self.normalization == "mean"
        return "joint" if is_joint else "equal"

    @property
    def is_uplink(self) -> bool:
        return self.link == "uplink"

    @property
    def is_local(self) -> bool:
        return self.processing == "local"

    @property
    def is_central_downlink(self) -> bool:
        return not self.is_uplink and not self.is_local

    @property
    def is_local_downlink(self) -> bool:
        return self.is_local and not self.is_uplink

    @property
    def has_lsfd(self) -> bool:
        return self.is_uplink and self.is_local

    @property
    def weighs_stations(self) -> bool:
        return self.has_lsfd and self.lsfd != "none"

    @property
    def estimates_by_statistics(self) -> bool:
        return self.pilots is not None and self.pilots.estimator != "ls"

    @property
    def uses_subnetworks(self) -> bool:
        """Whether they decide who serves whom, the power limits or the regulariser."""
        by_default = self.directions.regularized and self.regularizer is None
        in_the_downlink = self.station_power_w is None or by_default
        return self.serves_by_subnetwork or (in_the_downlink and not self.is_uplink)

    @property
    def has_given_watts(self) -> bool:
        return isinstance(self.allocation, np.ndarray)

    @property
    def precoder_sets_power(self) -> bool:
        """Whether the user's precoder sets the powers, so that no rule does."""
        return self.normalization == "none"

    @property
    def may_pass_limits(self) -> bool:
        """Every rule keeps to them by itself."""
        return self.has_given_watts or self.precoder_sets_power

    @property
    def directions(self) -> precoders.Precoder:
        """A function's directions take the place of MR's."""
        return precoders.PRECODERS[
            "mr" if isinstance(self.precoder, OwnFunction) else self.precoder
        ]

    @property
    def optimizes(self) -> bool:
        """Whether its powers follow from the moments, in the uplink too."""
        return self.has_own_rule or any(_is(self.allocation, one) for one in power.OPTIMIZERS)

    @property
    def takes_turns(self) -> bool:
        """Whether its powers follow from the uplink's combiners, which depend on them in turn."""
        go_by_powers = self.precoder != "mr" or self.weighs_stations
        return self.is_uplink and self.optimizes and go_by_powers

    @property
    def has_own_rule(self) -> bool:
        return isinstance(self.allocation, OwnFunction)

    @property
    def searches(self) -> bool:
        """Whether its powers may take a numerical search, and not just a balancing."""
        return self.optimizes and (self.is_local_downlink or not _is(self.allocation, "max_min"))

    @property
    def takes_sample_means(self) -> bool:
        """Whether Monte Carlo sets powers, weights or the bound on means over its samples."""
        if self.precoder_sets_power:
            return self.bound == "hardening"
        if not self.is_uplink:
            return not self.averages_samples
        return self.bound == "hardening" or self.optimizes or self.weighs_stations

    @property
    def averages_samples(self) -> bool:
        """Whether Monte Carlo keeps a running mean, to which samples can be added."""
        return _is(self.power_rule, "joint")

    @cached_property
    def features(self) -> Features:
        return features_of_keywords(self)

    @property
    def is_the_papers(self) -> bool:
        """On a network with uncorrelated Rayleigh fading, that is."""
        return THE_PAPERS_MODEL.covers(self.features)

    @property
    def scales_with_power(self) -> bool:
        """Whether only the ratio of `power_w` to the noise counts."""
        in_watts = self.pilots, self.alpha, self.regularizer, self.station_power_w
        is_scaled = not self.is_uplink and not self.precoder_sets_power
        return is_scaled and all(value is None for value in in_watts)

    def why_ignored(self, name: str) -> str | None:
        """Why no method reads that keyword under this model; None if one does."""
        reason = self.__dataclass_fields__[name].metadata["ignored"]
        return reason(self) if reason else None

    def ignored_keywords(self) -> dict[str, str]:
        """Those that were given in vain, and why."""
        reasons = ((name, self.why_ignored(name)) for name in self.features if "." not in name)
        defaults = self.__dataclass_fields__
        return {
            name: why
            for name, why in reasons
            if why and not np.all(getattr(self, name) == defaults[name].default)
        }

    def keywords(self) -> dict[str, Any]:
        """What gives this model again, with no warning."""
        left_out = {*self.ignored_keywords(), *(["power_w"] if self.is_uplink else [])}
        return {k.name: getattr(self, k.name) for k in fields(self) if k.name not in left_out}

    def warn_of_ignored_keywords(self) -> None:
        for name, why in self.ignored_keywords().items():
            warn(f"{name} changes no rate: {why}", IgnoredKeywordWarning)

    def on(self, channel: Features) -> "Model":
        """On a network with those features. Raises `CombinationError`."""
        if self.pilots is None:
            return self
        if self.pilots.estimator == "lmmse" and "fading" not in channel:  # it is mmse there
            return replace(self, pilots=replace(self.pilots, estimator="mmse"))
        is_gaussian = channel.get("fading") in (None, "Rician")
        if self.bound == "estimated" and not (is_gaussian and self.pilots.estimator == "mmse"):
            raise CombinationError(
                "bound='estimated' needs MMSE estimates of Gaussian channels, whose errors do not "
                f"depend on the estimates; with pilots.estimator={self.pilots.estimator} and "
                f"fading={channel.get('fading', 'Rayleigh')}, use bound='ergodic' or 'hardening'"
            )
        return self

    def require_the_papers(self, what: str, instead: str, channel: Features) -> None:
        """`channel` has the network's features."""
        if lacking := THE_PAPERS_MODEL.lacks(self.features | channel):
            raise CombinationError(
                f"{what} is for the paper's model alone, and not for {lacking}: the central "
                "downlink with no pilots and no correlation, precoder 'rzf' or 'zf', and "
                f"allocation='joint', with subnetwork serving and no station_power_w; {instead}"
            )


def _is(value: Any, name: str) -> bool:
    return isinstance(value, str) and value == name


class Keywords(TypedDict, total=False):
    """`Model`'s fields again, in the form from which editors and type checkers show keywords."""

    precoder: Any
    noise_w: float
    power_w: ArrayLike
    alpha: ArrayLike | None
    regularizer: ArrayLike | None
    precision: str
    pilots: Pilots | int | None
    serving: Any
    allocation: Any
    station_power_w: ArrayLike | None
    bound: str
    noise_dbm: float | None
    bandwidth_hz: float | None
    noise_figure_db: float
    link: str
    processing: str
    lsfd: str
    uplink_power_w: ArrayLike
    power_exponent: float | None
    prelog: float | None
    normalization: str


KEYWORDS = fields(Model)


def takes_model(function: _Function) -> _Function:
    return spelled_out(function, Model, "The model")
