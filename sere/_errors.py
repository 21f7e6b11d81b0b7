"""Errors and warnings of the library."""


class InfeasibleError(ValueError):
    """Zero-forcing was asked of a subnetwork that cannot separate its users."""


class ConvergenceError(ArithmeticError):
    """The fixed point was not solved to tolerance."""


class ConvergenceWarning(UserWarning):
    """A fixed iteration count or a cap ended the work before it met its tolerance."""


class AccuracyWarning(UserWarning):
    """An estimator or a path-loss model was used outside the range in which it holds."""


class CombinationError(ValueError):
    """Keywords that are each valid, but not together. In a sweep such a cell is infeasible."""


class FileWarning(UserWarning):
    """A file was read, but holds something that is seldom meant."""
