"""Validation of arguments, and the limits of size."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from sere._errors import SizeError
from sere._types import Indices, Positions, Vector

MAX_USERS = 2_000_000
MAX_ANTENNAS = 20_000_000
MAX_SUBNETWORKS = 100_000
MAX_SAMPLES = 10_000_000
MAX_THREADS = 1024
MAX_SEED = 2**64 - 1
MAX_COORDINATE_M = 1e9
MAX_MATRIX_ENTRIES = 2_000_000_000
_LARGEST = float(np.finfo(np.float64).max)

_Function = TypeVar("_Function", bound=Callable[..., Any])
# What papers and other programs call our keywords, where the spelling gives no hint.
_OTHER_NAMES = {
    "users": ("ues", "num_ues", "num_users", "n_users"),
    "stations": ("l", "aps", "num_aps", "n_aps", "bs", "access_points", "station_count"),
    "antennas": ("n", "num_antennas"),
    "side_m": ("area", "size", "length"),
    "precoder": ("combiner", "combining", "beamformer", "receiver", "scheme"),
    "pilots": ("tau", "tau_p", "tau_c", "csi"),
    "noise_w": ("snr", "snr_db", "sigma2", "n0"),
    "allocation": ("power_control",),
    "link": ("direction", "uplink", "downlink"),
}


def suggestion(given: object, options: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest option, and the options."""
    names = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(given).lower(), names, n=1)
    guess = f"Did you mean '{names[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(names.values())}."


def names_the_right_keyword(function: _Function) -> _Function:
    """Python's own message about an unknown keyword does not say which ones there are."""
    known = [name for name in inspect.signature(function).parameters if name not in ("cls", "self")]
    accepted = set(known)

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for given in keywords:
            if given not in accepted:
                meant = [name for name in known if given.lower() in _OTHER_NAMES.get(name, ())]
                advice = suggestion(meant[0] if meant else given, known)
                raise TypeError(f"{function.__qualname__} has no keyword {given!r}. {advice}")
        return function(*arguments, **keywords)

    return cast(_Function, checked)


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """One of `options`, in any letter case."""
    options = list(options)
    if isinstance(value, str) and value.strip().lower() in options:
        return value.strip().lower()
    raise ValueError(f"unknown {name} {value!r}. {suggestion(value, options)}")


def whole(name: str, value: object, low: int, high: int) -> int:
    if type(value) is int and low <= value <= high:  # the usual case, without `Real`'s slow test
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        exact = int(value) if isinstance(value, int | np.integer) else float(value)
        if low <= exact <= high and exact == int(exact):
            return int(exact)
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")


def seed(value: object) -> int:
    return whole("seed", value, 0, MAX_SEED)


def number(name: str, value: object, low: float, high: float) -> float:
    if type(value) is float and low <= value <= high:
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high:
        return float(value)
    raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")


def finite(name: str, values: ArrayLike, low: float = -np.inf, high: float = np.inf) -> Vector:
    """A float64 copy of `values`, all of them finite and within the bounds."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO":
            raise TypeError(f"got {given.dtype}")
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error})") from None
    least, most = (array.item(array.argmin()), array.item(array.argmax())) if array.size else (0, 0)
    if array.size and not max(low, -_LARGEST) <= least <= most <= min(high, _LARGEST):
        good = np.isfinite(array) & (array >= low) & (array <= high)
        where = tuple(int(i) for i in np.argwhere(~good)[0])
        entry = f"{name}{list(where)}" if where else name
        raise ValueError(
            f"{entry} is {array[where]:g}; it must be finite, from {low:g} to {high:g}"
        )
    return array


def positions(name: str, values: ArrayLike, most: int) -> tuple[Positions, Vector | None]:
    """On the ground, and the heights if there is a third column."""
    array = finite(name, values, -MAX_COORDINATE_M, MAX_COORDINATE_M)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not 1 <= len(array) <= most:
        raise ValueError(
            f"{name} must have shape (n, 2), or (n, 3) with heights, n from 1 to {most:,}, not "
            f"{array.shape}"
        )
    return (array, None) if array.shape[1] == 2 else (array[:, :2].copy(), array[:, 2].copy())


def per_item(
    name: str, values: ArrayLike, count: int, item: str, low: float, high: float
) -> Vector:
    """One value per item, from a scalar or from `count` values."""
    return spread(name, finite(name, values, low, high), count, item)


def spread(name: str, values: ArrayLike, count: int, item: str) -> Vector:
    """As `per_item`, for values that have been checked."""
    array = np.array(values, dtype=np.float64)
    if array.ndim == 0:
        return np.full(count, array)
    if array.shape != (count,):
        raise ValueError(
            f"{name} must be a scalar or one value per {item} ({count}), not shape {array.shape}"
        )
    return array


def integers(name: str, values: Vector) -> Indices:
    rounded = values.astype(np.int64)
    if (rounded != values).any():
        raise ValueError(f"{name} must hold whole numbers, not {values[rounded != values][0]:g}")
    return rounded


def good_integers(values: ArrayLike, count: int, low: int, high: int) -> Indices | None:
    """A quick way for an array that needs neither converting nor a message: its copy."""
    if isinstance(values, np.ndarray) and values.dtype == np.int64 and values.shape == (count,):
        copy = np.array(values)
        if count and low <= copy[copy.argmin()] and copy[copy.argmax()] <= high:
            return copy
    return None


def labels(name: str, values: ArrayLike, count: int, item: str) -> Indices:
    if (good := good_integers(values, count, 0, MAX_SUBNETWORKS - 1)) is not None:
        return good
    array = finite(name, values, 0, MAX_SUBNETWORKS - 1)
    if array.shape != (count,):
        raise ValueError(f"{name} must hold one label per {item} ({count}), not {array.shape}")
    return integers(name, array)


def matrix_fits(what: str, rows: int, columns: int, advice: str) -> None:
    if rows * columns > MAX_MATRIX_ENTRIES:
        raise SizeError(
            f"{what} needs a {rows:,} x {columns:,} matrix, over the limit of "
            f"{MAX_MATRIX_ENTRIES:,} entries; {advice}"
        )
