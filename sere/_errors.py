"""Errors and warnings of the library."""

import inspect
import warnings

CELL_FAULTS = (Exception, SystemExit)
"""What fails one cell of a sweep, and not the run. A user's function may call `sys.exit`."""


class InfeasibleError(ValueError):
    """Zero-forcing was asked of a subnetwork that cannot separate its users."""


class ConvergenceError(ArithmeticError):
    """The fixed point was not solved to tolerance."""


class ConvergenceWarning(UserWarning):
    """A fixed iteration count or a cap ended the work before it met its tolerance."""


class AccuracyWarning(UserWarning):
    """A result may be wrong, as when a method or a model is used outside its range."""


class PowerLimitWarning(AccuracyWarning):
    """Given watts, or an own precoder's, pass the limit of a station, a subnetwork or a user."""


class IgnoredKeywordWarning(UserWarning):
    """A keyword was given that changes no rate of this model, as `alpha` under MR."""


class CombinationError(ValueError):
    """Keywords that are each valid, but not together. In a sweep such a cell is infeasible."""


class SizeError(ValueError):
    """A network is past a stated limit of size. A sweep refuses it before it starts."""


class OwnFunctionError(ValueError):
    """A function of the user's returned something that cannot be used."""


class FileWarning(UserWarning):
    """A file was read, but holds something that is seldom meant."""


def warn(message: str, kind: type[Warning]) -> None:
    """As from the line that called the library, however deep inside it this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sere."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
