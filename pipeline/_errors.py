"""Errors that reach the user as one message."""

from collections.abc import Iterator
from contextlib import contextmanager

RESUME = "Finished work is kept; run the same command again to go on."


class InputError(ValueError):
    """A config, file or store that cannot be used. The command exits with status 2."""


class RunError(RuntimeError):
    """The disk or the cluster ended a run, which can be resumed. The command exits with 1."""


class FailedCellsWarning(UserWarning):
    """A run finished, but some cells failed."""


@contextmanager
def as_input_error(prefix: str = "") -> Iterator[None]:
    """The library's refusals are the user's mistakes here."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{prefix}{error}") from None
