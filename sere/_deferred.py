"""A part of a result that would cost several times the rest, and so is found when first read."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_BYTES_A_NODE, _BYTES_BESIDES = 100, 10_000


class Deferred:
    """It pickles to plain data, whatever it was made from.

    That is the recipe as bytes, if it is no larger than a list of the network's nodes. A recipe
    with a lambda or a matrix in it is carried out first.
    """

    def __init__(self, recipe: Callable[[], Any], nodes: int) -> None:
        self._recipe: Callable[[], Any] | bytes | None = recipe
        self._value: Any = None
        self._most_bytes = _BYTES_A_NODE * nodes + _BYTES_BESIDES

    def get(self) -> Any:
        if (recipe := self._recipe) is not None:
            self._value = (pickle.loads(recipe) if isinstance(recipe, bytes) else recipe)()
            self._recipe = None
        if isinstance(self._value, Exception):
            raise self._value
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        if callable(self._recipe):
            with suppress(Exception):  # the user's objects may refuse in any way
                if len(recipe := pickle.dumps(self._recipe)) <= self._most_bytes:
                    return vars(self) | {"_recipe": recipe}
            try:
                self.get()
            except (ValueError, ArithmeticError) as error:  # the rest of the result still holds
                return vars(self) | {"_recipe": None, "_value": error}
        return vars(self)


def value_of(part: Any) -> Any:
    return part.get() if isinstance(part, Deferred) else part
