"""How precise an answer must be."""

from typing import Any, NamedTuple

LEAST_RTOL = 1e-6


class Tolerance(NamedTuple):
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
