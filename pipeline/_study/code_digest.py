"""A digest of a user's function: its instructions, and the functions and constants that it names.

A run finds edits by rating finished cells again. The digest is for what that cannot reach: a merge,
a worker with an older import, and an edit that shows only in other cells. It leaves out classes,
arrays and whatever else may change while a program runs.
"""

import dis
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_LAYOUT = {"NOP", "EXTENDED_ARG"}


def digest_of(function: Any) -> str:
    """It differs between versions of Python."""
    text = repr(list(_parts(function, set())))
    return f"digest {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def is_imported(function: Any) -> bool:
    """Whether a worker imports it by name. Any other is sent to the worker as it is."""
    module = getattr(function, "__module__", "__main__")
    found = getattr(sys.modules.get(module), getattr(function, "__name__", ""), None)
    return module != "__main__" and found is function


def _is_the_users(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if (module or "").partition(".")[0] in ("sere", "pipeline", *sys.stdlib_module_names):
        return module == "__main__"
    return file is None or not any(map(Path(file).is_relative_to, _LIBRARIES))


def _parts(value: Any, seen: set[Any]) -> Iterator[Any]:
    if isinstance(value, float):  # without the last bits, in which machines differ
        yield f"{value:.7g}"
    elif isinstance(value, int | str | None):
        yield value
    elif isinstance(value, tuple):
        yield [list(_parts(one, seen)) for one in value]
    elif isinstance(value, partial):
        yield from _parts((value.func, value.args, *value.keywords.items()), seen)
    elif inspect.isroutine(value):
        value = inspect.unwrap(value)
        if (
            isinstance(value, FunctionType)
            and value not in seen
            and _is_the_users(value.__module__)
        ):
            seen.add(value)
            yield from _of_function(value, seen)


def _of_function(function: FunctionType, seen: set[Any]) -> Iterator[Any]:
    steps = list(_instructions(function.__code__))
    for step in (step for step in steps if step.opname not in _LAYOUT):
        is_jump = step.opcode in dis.hasjrel  # whose distance depends on the layout
        yield step.opname, None if is_jump else list(_parts(step.argval, seen))
    named = {step.argval for step in steps if isinstance(step.argval, str)}
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    for name in sorted(values.keys() - set(_counters(function, steps))):
        if isinstance(value := values[name], ModuleType) and _is_the_users(value.__name__):
            value = tuple(vars(value)[one] for one in sorted(named & vars(value).keys()))
        yield from _parts(value, seen)
    yield from _parts((function.__defaults__, *(function.__kwdefaults__ or {}).items()), seen)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _instructions(step.argval) if isinstance(step.argval, CodeType) else [step]


def _counters(function: FunctionType, steps: list[dis.Instruction]) -> Iterator[str]:
    """What it assigns under `nonlocal`, or any function of its file under `global`."""
    yield from (step.argval for step in steps if step.opname == "STORE_DEREF")
    others = [one for one in list(function.__globals__.values()) if isinstance(one, FunctionType)]
    for one in (function, *(one for one in others if one.__globals__ is function.__globals__)):
        inner = _instructions(one.__code__)
        yield from (step.argval for step in inner if step.opname == "STORE_GLOBAL")
