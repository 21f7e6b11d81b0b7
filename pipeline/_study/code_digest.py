"""A digest of what a user's function does, by which a store notices that it was edited.

It covers the function's source without comments, docstrings and layout, and whatever that names:
the user's other functions and classes, constants, arrays and a model's weights. Installed
libraries count by name alone.
"""

import ast
import hashlib
import inspect
import linecache
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_CHANGING = {"append", "extend", "insert", "add", "update", "setdefault", "pop", "clear"}
_DEFINITIONS = (ast.FunctionDef, ast.Lambda)
_DEEPEST = 30


def digest_of(function: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(function, {}, 0):
        digest.update(part if isinstance(part, bytes) else part.encode(errors="replace") + b"\0")
    return f"digest {digest.hexdigest()[:12]}"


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


def _parts(value: Any, seen: dict[int, Any], depth: int) -> Iterator[str | bytes]:
    if isinstance(value, bool | int | float | complex | str | bytes | range | Path | None):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        with np.errstate(all="ignore"):  # without the last bits, in which machines differ
            yield from (str(value.shape), np.asarray(value, np.complex64).tobytes())
    elif id(value) not in seen and depth < _DEEPEST:
        seen[id(value)] = value  # held, so that no other object takes its id
        for inner in _contents(value):
            yield from _parts(inner, seen, depth + 1)


def _contents(value: Any) -> Iterator[Any]:
    kind = type(value)
    if isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from (len(value), *value)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest_of, value))
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif wrapped := inspect.getattr_static(value, "__wrapped__", None):
        yield getattr(value, "__wrapped__", wrapped)
    elif isinstance(value, FunctionType | type) and not _is_the_users(value.__module__):
        yield value.__name__
    elif isinstance(value, FunctionType):
        yield from _of_function(value)
    elif isinstance(value, type):
        members = vars(value).items()
        yield from (one for one in members if not one[0].startswith("_") or callable(one[1]))
        yield from value.__bases__
    elif isinstance(value, property):
        yield value.fget
    elif hasattr(kind, "state_dict"):  # PyTorch's models
        yield from (kind, value.state_dict())
    elif hasattr(kind, "__array__") and hasattr(kind, "shape"):
        yield np.asarray(value.detach().cpu() if hasattr(kind, "detach") else value).tolist()
    else:
        yield kind
        if _is_the_users(kind.__module__) or kind.__name__ in ("SimpleNamespace", "Namespace"):
            yield getattr(value, "__dict__", None)


def _of_function(function: FunctionType) -> Iterator[Any]:
    code = function.__code__
    nodes = _definitions(function)
    yield from [ast.unparse(node) for node in nodes] or [repr(_instructions(code))]
    yield from (function.__defaults__, function.__kwdefaults__)
    names = {name for one in _codes(code) for name in one.co_names}
    used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            used[name] = cell.cell_contents
    if nodes:  # an attribute may be named like an unrelated variable
        named = {one.id for node in nodes for one in ast.walk(node) if isinstance(one, ast.Name)}
        used = {name: used[name] for name in used.keys() & (named - {*_reassigned(_source(code))})}
        for name in used.keys() & set(_changed_by(nodes)):
            used[name] = _code_behind(used[name])
    for _, value in sorted(used.items()):
        if not isinstance(value, ModuleType):
            yield value
        elif _is_the_users(value.__name__):
            yield {name: vars(value)[name] for name in sorted(names & vars(value).keys())}


def _code_behind(value: Any) -> Any:
    """Of something whose state changes: `helpers.update(x)` still runs the user's code."""
    if isinstance(value, ModuleType | type):
        return value
    return type(value) if _is_the_users(type(value).__module__) else None


def _changed_by(nodes: list[ast.AST]) -> Iterator[str]:
    """Caches and counters, which differ from call to call."""
    for node in (one for top in nodes for one in ast.walk(top)):
        match node:
            case ast.Nonlocal(names):
                yield from names
            case ast.Subscript(ast.Name(name), ctx=ast.Store()):
                yield name
            case ast.Call(ast.Attribute(ast.Name(name), method)) if method in _CHANGING:
                yield name


def _reassigned(source: str) -> Iterator[str]:
    for node in ast.walk(_parsed(source)[0]):
        yield from node.names if isinstance(node, ast.Global) else ()


def _source(code: CodeType) -> str:
    return "".join(linecache.getlines(code.co_filename))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _instructions(code: CodeType) -> list[Any]:
    """Where there is no source. They differ between releases of Python."""

    def spelled(constant: Any) -> Any:
        return digest_of(constant) if isinstance(constant, frozenset | CodeType) else constant

    return [(one.co_code, one.co_names, [*map(spelled, one.co_consts)]) for one in _codes(code)]


def _definitions(function: FunctionType) -> list[ast.AST]:
    """Its source; none if that is lost, or if its file has changed since it was imported."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        tree, compiled = _parsed(_source(code))
    except (SyntaxError, ValueError):
        return []
    # A notebook compiles its statements one by one, to other instructions.
    if function.__module__ != "__main__" and _instructions(code) not in compiled:
        return []
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, _DEFINITIONS)
        and getattr(node, "name", "<lambda>") == code.co_name
        and code.co_firstlineno == (getattr(node, "decorator_list", None) or [node])[0].lineno
    ]


@lru_cache(16)
def _parsed(source: str) -> tuple[ast.Module, list[Any]]:
    compiled = compile(source, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree, list(map(_instructions, _codes(compiled)))
