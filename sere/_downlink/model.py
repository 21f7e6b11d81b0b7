"""The one description of the downlink model.

A field of `Model` is a keyword of `estimate`, `simulate`, `optimize` and `gradient`. With a
`config` check it is also a config key, an axis and part of a store's identity. Its default must
give the numbers that held before it existed, since older stores are read as having that value.
"""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._errors import CombinationError

PRECODERS = ("rzf", "zf")

Check = Callable[[str, Any], Any]
"""Takes a name for its message and a value, and returns the value in its plain form."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _keyword(default: Any, meaning: str, check: Check, config: Check | None = None) -> Any:
    """`config` checks the single value that a config may give."""
    return field(default=default, metadata={"meaning": meaning, "check": check, "config": config})


def _number(low: float, high: float) -> Check:
    return partial(_checks.number, low=low, high=high)


def _one_of(*options: str) -> Check:
    return partial(_checks.choice, options=options)


_amounts = partial(_checks.finite, low=0, high=1e100)
_precision = _one_of("auto", "double")


@dataclass(frozen=True, eq=False)
class Model:
    precoder: str = _keyword("rzf", '"rzf", or "zf" for α = 0.', _one_of(*PRECODERS))
    noise_w: float = _keyword(1e-12, "noise power N0.", _number(1e-100, 1e100))
    power_w: ArrayLike = _keyword(
        1.0, "transmit power P, a scalar or one per subnetwork.", _amounts, _number(1e-12, 1e12)
    )
    alpha: ArrayLike | None = _keyword(
        None,
        "likewise; by default the paper's N0 / (P β) with the subnetwork's own β = N / K.",
        _amounts,
        _number(0, 1e100),
    )
    precision: str = _keyword(
        "auto",
        '"auto" uses single precision where it is safe; "double" never does.',
        _precision,
        _precision,
    )

    def __post_init__(self) -> None:
        for keyword in KEYWORDS:
            if (value := getattr(self, keyword.name)) is not keyword.default:
                check = keyword.metadata["check"]
                object.__setattr__(self, keyword.name, check(keyword.name, value))
        if self.precoder == "zf" and self.alpha is not None and np.any(self.alpha):
            raise CombinationError("alpha must be left out with precoder='zf', which is alpha = 0")


class Keywords(TypedDict, total=False):
    """`Model`'s fields again, in the form from which editors and type checkers show keywords."""

    precoder: str
    noise_w: float
    power_w: ArrayLike
    alpha: ArrayLike | None
    precision: str


KEYWORDS = fields(Model)


def takes_model(function: _Function) -> _Function:
    """Spell out `**model` in the function's signature and docstring, for `help` and notebooks."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    kind = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(k.name, kind, default=k.default, annotation=k.type) for k in KEYWORDS
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    lines = (
        textwrap.fill(f"{k.name}: {k.metadata['meaning']}", 92, subsequent_indent="    ")
        for k in KEYWORDS
    )
    listed = textwrap.indent("\n".join(lines), "    ")
    function.__doc__ = f"{inspect.getdoc(function)}\n\nThe model:\n{listed}"
    return function
