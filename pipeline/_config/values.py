"""Reading single config values as people write them, and never as another number."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from pipeline._axes import distinct
from sere._internal import CHECKS, OwnFunction, checks

MAX_AXIS_VALUES = 100_000
MAX_SHARDS = 100_000
MAX_METRICS = 100
DECIMAL = re.compile(r"[-+]?(\d+(_\d{3})*\.?\d*|\.\d+)([eE][-+]?\d+)?")
_RANGE_FORM = "{start: 200, stop: 1000, step: 200}"

Reader = Callable[[Any], Any]


def decimal(text: str) -> int | float:
    return int(text) if text.lstrip("+-").replace("_", "").isdigit() else float(text)


def numeric(value: Any) -> Any:
    if isinstance(value, str) and DECIMAL.fullmatch(value.strip()):
        return decimal(value.strip())
    return value


def whole(low: int, high: int) -> Reader:
    return lambda value: checks.whole("it", numeric(value), low, high)


def number(low: float, high: float) -> Reader:
    return lambda value: checks.number("it", numeric(value), low, high) + 0.0  # no -0.0


def choice(what: str, options: Iterable[str]) -> Reader:
    return lambda value: checks.choice(what, value, options)


def checked(argument: str) -> Reader:
    """As the library checks its argument of that name."""
    return lambda value: CHECKS[argument]("it", numeric(value))


def as_given(value: Any) -> Any:
    """Where pydantic's check of the type is enough."""
    return value


def optional(read: Reader) -> Reader:
    return lambda value: None if value is None else read(value)


def text(value: Any) -> str:
    if (
        isinstance(value, bool)
        or not isinstance(value, str | int | float)
        or not str(value).strip()
    ):
        raise ValueError(f"it must be some text, not {value!r}")
    if re.search(r"[\x00-\x1f]", str(value)):
        raise ValueError(f"{value!r} holds a line break or another control character")
    return str(value)


def matching(pattern: str, example: str) -> Reader:
    def read(value: Any) -> str:
        if not re.fullmatch(pattern, text(value)):
            raise ValueError(f"it must look like {example}, not {value!r}")
        return text(value)

    return read


def byte_size(value: Any) -> str:
    return str(matching(r"(?i)\d+(\.\d+)? ?[MGT]i?B?", "4GB")(value))


def shard(value: Any) -> str:
    found = re.fullmatch(r"(\d{1,9}) ?/ ?(\d{1,9})", str(value).strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]) <= MAX_SHARDS:
        raise ValueError(
            f"it must be i/n, as in 2/8, with 1 <= i <= n <= {MAX_SHARDS:,}; got {value!r}"
        )
    return f"{int(found[1])}/{int(found[2])}"


def scalar(value: Any) -> Any:
    """For a key of the user's own function, whose type is not known."""
    if isinstance(value, list | dict) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"it must hold single finite values, not {value!r}")
    return text(value) if isinstance(value, str) else value


def scalar_or_list(value: Any) -> Any:
    return list(map(scalar_or_list, value)) if isinstance(value, list) else scalar(value)


def keywords(given: Any) -> dict[str, Any]:
    """For the user's own functions."""
    if not isinstance(given, dict | None):
        raise ValueError(f"it must be a section of keys, as in own.threshold=0.9, not {given!r}")
    for name in (name for name in given or () if not str(name).isidentifier()):
        raise ValueError(f"{name!r} cannot be a function's keyword")
    return {name: scalar_or_list(value) for name, value in (given or {}).items()}


def metric_name(function: str) -> str:
    return function.rpartition(".")[2]


def metrics(given: Any) -> list[str]:
    """One `module.function`, or a list of them."""
    functions = [] if given in (None, []) else axis(text)(given)
    if len(functions) > MAX_METRICS:
        raise ValueError(f"it takes up to {MAX_METRICS} functions, not {len(functions):,}")
    seen: dict[str, str] = {}
    for function in functions:
        if not OwnFunction.is_name(function):
            raise ValueError(f"it takes functions of yours, as module.function, not {function!r}")
        # Some file systems ignore the letter case.
        if (other := seen.setdefault(metric_name(function).lower(), function)) != function:
            raise ValueError(f"{other} and {function} would have one variable; rename either")
    return [function.strip() for function in functions]


def axis(read: Reader, key: str = "") -> Reader:
    """A scalar, a list or an inclusive range; repeated values count once."""

    def read_axis(value: Any) -> list[Any]:
        values = _expand(value) if isinstance(value, dict) else value
        values = values if isinstance(values, list) else [values]
        if not 1 <= len(values) <= MAX_AXIS_VALUES:
            raise ValueError(f"it needs from 1 to {MAX_AXIS_VALUES:,} values, not {len(values):,}")
        for item in values:
            if isinstance(item, str) and re.fullmatch(r"[-+\d. ]+(:[-+\d. ]+)+", item):
                raise ValueError(f"'{item}' is ambiguous as a range; write it like {_RANGE_FORM}")
            if isinstance(item, str) and "," in item:
                raise ValueError(f"'{item}' has a comma; write lists as [2, 4], decimals as 2.5")
        return distinct(key, map(read, values))

    return read_axis


def _expand(given: dict[str, Any]) -> list[float]:
    if not {"start", "stop"} <= set(given) <= {"start", "stop", "step"}:
        raise ValueError(f"a range looks like {_RANGE_FORM}, not {given}")
    start, stop, step = (
        checks.number(key, numeric(given.get(key, 1)), -1e15, 1e15)
        for key in ("start", "stop", "step")
    )
    steps = (stop - start) / step if step else math.inf
    if not 0 <= steps < MAX_AXIS_VALUES:
        raise ValueError(f"the range {given} must hold from 1 to {MAX_AXIS_VALUES:,} values")
    # Rounded, so that a value is the same cell whether it came from a range or from a list.
    digits = max(10, 6 - math.floor(math.log10(abs(step))))
    return [round(start + i * step, digits) for i in range(math.floor(steps + 1e-9) + 1)]
