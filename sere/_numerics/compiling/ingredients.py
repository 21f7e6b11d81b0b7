"""What a kernel's machine code is made from, so that only an edit of that compiles it again.

That is its own bytecode, the constants that it reads, the kernels that it calls, and the fields of
the named tuples that it takes. Comments, docstrings and line numbers do not count.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, ModuleType
from typing import Any

from numba import types
from numba.extending import is_jitted


@cache
def digest_of_kernel(function: Callable[..., Any]) -> str:
    """Of the function as it is in memory, whatever has since become of its file."""
    code = list(_parts_of(function.__code__, function.__doc__))
    names = sorted(_names_in(function.__code__))
    read = [
        (name, _described(function.__globals__[name], names))
        for name in names
        if name in function.__globals__
    ]
    return hashlib.sha256(repr((code, function.__defaults__, read)).encode()).hexdigest()


def fields_in(kind: Any) -> Iterator[object]:
    """Of the named tuples in a signature, which Numba's names for their types leave out."""
    if isinstance(kind, types.NamedTuple | types.NamedUniTuple):
        yield kind.instance_class.__module__, kind.fields
    for member in kind if isinstance(kind, tuple) else getattr(kind, "types", ()):
        yield from fields_in(member)


def _parts_of(code: CodeType, docstring: str | None) -> Iterator[object]:
    yield code.co_code, code.co_names, inspect.getargs(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _parts_of(constant, None)
        else:
            yield None if constant is docstring else constant


def _names_in(code: CodeType) -> set[str]:
    """Those of globals and of attributes."""
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def _described(value: Any, names: list[str]) -> object:
    """`names` has any attribute of a module that the kernel may read."""
    if is_jitted(value):
        options = value.targetoptions
        fastmath = sorted(options.get("fastmath") or ())
        return digest_of_kernel(value.py_func), fastmath, options.get("inline")
    if isinstance(value, ModuleType):
        ours = vars(value) if value.__name__.startswith("sere.") else {}
        return value.__name__, [_described(ours[name], []) for name in names if name in ours]
    if callable(value):  # a named tuple, or an intrinsic, whose file `folders` has hashed
        return value.__module__, value.__name__, getattr(value, "_fields", None)
    return pickle.dumps(value)
