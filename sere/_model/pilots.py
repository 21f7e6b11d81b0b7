"""Who sends which pilot."""

from dataclasses import MISSING, dataclass
from functools import partial
from typing import Any

import numpy as np

from sere import _checks
from sere._errors import CombinationError
from sere._keywords import check_fields, keyword, named, number, whole
from sere._model.channel_estimation import CHANNEL_ESTIMATORS
from sere._network import Network
from sere._network.parts import read_only_copy, seed_of
from sere._own import OwnFunction, choice_or_function_name, generator
from sere._types import Indices, Vector

RULES = ("book", "random")
_MAX_LENGTH = 10_000_000


def _assignment(name: str, values: Any) -> Any:
    if own := OwnFunction.of(name, values):
        return own
    if isinstance(values, str):
        return choice_or_function_name(name, values, RULES)
    array = _checks.finite(name, values, 0, _MAX_LENGTH)
    if array.ndim != 1:
        raise ValueError(f"{name} must hold one pilot per user, not shape {array.shape}")
    return tuple(_checks.integers(name, array).tolist())


@dataclass(frozen=True)
class Pilots:
    """Orthogonal uplink pilots, from which the stations estimate the channels.

    Attributes:
        count: how many there are, τ. Users on one pilot contaminate each other's estimates.
        power_w: each user's pilot power.
        block: symbols in a coherence block. Rates carry the prelog 1 - count / block, unless
            the model's `prelog` gives another.
        assignment: by default, or as "book", the first τ users get one each, and every later one
            the pilot that is least used at its strongest station. Under "random" each user draws
            its own, by the network's seed. Or give each user's pilot, from 0, or a function
            `(net, count, rng)` that returns them.
        estimator: how the stations estimate the channels. "mmse" knows each line of sight and its
            phase, "lmmse" only the channels' second moments, and "ls" (least squares) nothing.
            Under Rayleigh fading the first two are the same.
    """

    count: int = keyword(
        MISSING,
        "how many pilots; without any, channels are known",
        whole(1, _MAX_LENGTH),
        config=True,
    )
    power_w: float = keyword(0.1, "each user's", number(1e-30, 1e30), config=True)
    block: int = keyword(200, "symbols in a coherence block", whole(1, 10**12), config=True)
    assignment: Any = keyword(
        None, "book, random or yours", _assignment, named(*RULES), in_config="book"
    )
    estimator: str = keyword(
        "mmse",
        "mmse, lmmse or ls",
        partial(_checks.choice, options=CHANNEL_ESTIMATORS),
        config=True,
    )

    def __post_init__(self) -> None:
        check_fields(self, "pilots.")
        if self.count >= self.block:
            raise CombinationError(
                f"pilots.count={self.count} leaves no symbols for data in "
                f"pilots.block={self.block}; use fewer pilots, or a longer block"
            )
        if (
            isinstance(self.assignment, tuple)
            and (highest := np.max(self.assignment, initial=0)) >= self.count
        ):
            raise ValueError(
                f"pilots.assignment has the pilot {highest}, past count - 1 = {self.count - 1}"
            )


def assign(net: Network, gains: Vector, pilots: Pilots | None, context: object) -> Indices:
    K = len(gains)
    if pilots is None:
        return np.arange(K)
    if isinstance(own := pilots.assignment, OwnFunction):
        arguments = read_only_copy(net), pilots.count, generator(own.key, seed_of(net)), context
        pilot = own.array(arguments, (K,), "iu", "user,")
        if not 0 <= pilot.min() <= pilot.max() < pilots.count:
            raise own.refusal(
                f"pilots from {pilot.min()} to {pilot.max()}, and not from 0 to {pilots.count - 1}"
            )
        return pilot.astype(np.int64)
    if pilots.assignment == "random":
        return generator("pilots.assignment", seed_of(net)).integers(pilots.count, size=K)
    if isinstance(pilots.assignment, tuple):
        return _checks.spread("pilots.assignment", pilots.assignment, K, "user").astype(np.int64)
    pilot, strongest = np.arange(K), gains.argmax(axis=1)
    on_pilot = gains[: pilots.count].copy()
    for k in range(pilots.count, K):  # the book's Algorithm 4.1
        pilot[k] = on_pilot[:, strongest[k]].argmin()
        on_pilot[pilot[k]] += gains[k]
    return pilot
