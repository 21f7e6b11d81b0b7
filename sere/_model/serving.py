"""Which stations serve which user."""

from typing import Any

import numpy as np

from sere import _checks
from sere._network import Network
from sere._network.parts import read_only_copy, seed_of
from sere._own import OwnFunction, choice_or_function_name, generator
from sere._types import Array, Indices, Vector

RULES = ("subnetwork", "dcc")


def checked_rule(name: str, value: Any) -> str | int:
    if isinstance(value, str):
        try:
            return choice_or_function_name(name, value, RULES)
        except ValueError as error:
            raise ValueError(f"{error} Or give how many stations serve each user.") from None
    return _checks.whole(name, value, 1, _checks.MAX_ANTENNAS)


def checked(name: str, value: Any) -> Any:
    if own := OwnFunction.of(name, value):
        return own
    if isinstance(value, str) or np.ndim(value) == 0:
        return checked_rule(name, value)
    matrix = np.asarray(value)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not np.isin(matrix, (0, 1)).all():
        raise ValueError(
            f"{name} must be a (user, station) matrix of booleans, a count, or one of {RULES}"
        )
    return matrix.astype(bool)


def served(rule: Any, net: Network, gains: Vector, pilot: Indices, context: object) -> Array:
    """(user, station): whether that station serves that user. Ties go to the lowest index."""
    if isinstance(rule, OwnFunction):
        arguments = read_only_copy(net), pilot.copy(), generator(rule.key, seed_of(net)), context
        return rule.array(arguments, gains.shape, "b", "user, station")
    if isinstance(rule, np.ndarray):
        if rule.shape != gains.shape:
            raise ValueError(
                f"serving must have the shape (user, station) = {gains.shape}, not {rule.shape}"
            )
        return rule
    if rule == "subnetwork":
        return np.asarray(net.user_subnetwork[:, None] == net.station_subnetwork)
    if rule == "dcc":
        return _dynamic_cooperation(gains, pilot)
    count = min(rule, gains.shape[1])
    weakest = np.partition(gains, -count, axis=1)[:, -count, None]
    above, level = gains > weakest, gains == weakest
    return np.asarray(
        above | (level & (level.cumsum(axis=1) <= count - above.sum(axis=1, keepdims=True)))
    )


def _dynamic_cooperation(gains: Vector, pilot: Indices) -> Array:
    """The book's Algorithm 4.1: a user's best station, and each station's best user per pilot."""
    matrix, stations = np.zeros(gains.shape, bool), np.arange(gains.shape[1])
    matrix[np.arange(len(gains)), gains.argmax(axis=1)] = True
    for shared in np.unique(pilot):
        users = np.flatnonzero(pilot == shared)
        matrix[users[gains[users].argmax(axis=0)], stations] = True
    return matrix
