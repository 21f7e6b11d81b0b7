"""Types of operators, worked out once. Numba would try all its rules anew at every `+` and `[]`."""

import operator
from functools import cache
from typing import Any

from numba import types
from numba.core.utils import OPERATORS_TO_BUILTINS

_REMEMBERED = {*OPERATORS_TO_BUILTINS, operator.getitem, operator.setitem, len, range}


class RememberingContext:
    """Stands in for Numba's typing context."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        is_builtin = isinstance(function, types.Function) and function.typing_key in _REMEMBERED
        if is_builtin and not keywords:
            return signature_of(self._context, function, tuple(arguments))
        return self._context.resolve_function_type(function, arguments, keywords)


@cache
def signature_of(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})
