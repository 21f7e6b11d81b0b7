"""What every estimator gives."""

from typing import NamedTuple

from sere._estimators.plain_error import Diversity
from sere._results import Sent
from sere._types import Vector


class Reception(NamedTuple):
    """What the wanted users receive."""

    rate: Vector
    signal_w: Vector
    intra_w: Vector
    inter_w: Vector
    iterations: int
    residual: float
    sent: Sent
    correction: Vector | None = None
    diversity: Diversity | None = None
    """What `trust` goes by beyond the paper's model."""
    plain_rate: Vector | None = None
    """Before the correction."""
    has_exact_moments: bool = False

    def with_rates_times(self, factor: float) -> "Reception":
        if factor == 1:
            return self
        plain = None if self.plain_rate is None else factor * self.plain_rate
        return self._replace(rate=factor * self.rate, plain_rate=plain)
