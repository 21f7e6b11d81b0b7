"""What results are made from: our release, the user's source, and the files that it opens.

Python's audit events show the files. They miss what a library opens in C, as HDF5 does, and all
that happened before a run began. So a digest that is unchanged only spares a run most of its check.
"""

import ast
import hashlib
import inspect
import json
import os
import platform
import site
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from importlib import metadata
from importlib.machinery import ModuleSpec
from importlib.util import decode_source, find_spec, resolve_name
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

import sere
from pipeline._errors import InputError
from sere._internal import sources as of_sere

_PACKAGE = Path(__file__).parent
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "dask", "xarray", "zarr", "hydra-core")
_DIGEST = of_sere.IMPORTED_DIGEST[:6] + of_sere.digest_of_sources(_PACKAGE)[:6]
RELEASE = f"{sere.__version__}+{_DIGEST}"
"""With a digest of the source, since two checkouts may share a version number."""
SCRIPT = "__main__"
LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(of_sere.PACKAGE),
        str(_PACKAGE),
    )
)
"""The folders whose files are not the user's."""
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/")
_CACHES = (".pyc", ".nbi", ".nbc")
_CLOCK_LAG_SECONDS = 0.02  # of the times that a file system gives

Digests = dict[str, str]
"""Of files, by their paths."""


@cache
def versions() -> dict[str, str]:
    """As a store keeps them."""
    found = {"sere": sere.__version__, "source": _DIGEST}
    found |= {"commit": commit} if (commit := _commit()) else {}
    found |= {"python": platform.python_version()}
    return found | {name: metadata.version(name) for name in _LIBRARIES}


def _commit() -> str | None:
    """Of a checkout, or of an installation from a git URL."""
    with suppress(OSError, subprocess.SubprocessError, ImportError, KeyError):
        if (_PACKAGE.parent / ".git").exists():
            command = ["git", "-C", str(_PACKAGE.parent), "rev-parse", "HEAD"]
            return subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.strip()
        origin = metadata.distribution("sere").read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    return None


def digest_of(content: str | bytes) -> str:
    data = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def digest_of_file(path: str) -> str | None:
    """None if there is no such file here."""
    with suppress(OSError, ValueError):
        if os.path.isfile(path):
            found = os.stat(path)
            return _digest_at(os.path.abspath(path), found.st_size, found.st_ctime_ns)
    return None


@lru_cache(4096)  # a function may open a large file for every network
def _digest_at(path: str, size: int, changed_ns: int) -> str:
    if path.endswith(".py"):
        return _syntax_of(decode_source(Path(path).read_bytes()))
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


_thread = threading.local()


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    heard = getattr(_thread, "heard", None) if event == "open" else None
    if heard is not None:
        path, _, flags = arguments
        if not isinstance(path, int) and not flags & os.O_WRONLY:
            heard.add(os.path.abspath(os.fsdecode(path)))


@cache
def _listen() -> None:
    """A hook cannot be removed, so only a process that needs it gets it."""
    sys.addaudithook(_hear)


@contextmanager
def reading() -> Iterator[Digests]:
    """At the end it holds the user's modules that were imported within, and the files read there.

    A file that was also written within is an output, or scratch.
    """
    _listen()
    opened, start, heard = Digests(), time.time() - _CLOCK_LAG_SECONDS, set[str]()
    outer, _thread.heard = getattr(_thread, "heard", None), heard
    modules = len(sys.modules)
    try:
        yield opened
    finally:
        _thread.heard = outer
    paths = [str(spec.origin) for spec in _imported_since(modules).values()]
    for path in filter(_is_data, heard):
        with suppress(OSError):
            if not start <= os.path.getmtime(path) <= time.time():
                paths.append(path)
    for path in paths:
        if digest := digest_of_file(path):
            opened[_portable(path)] = digest


def _imported_since(count: int) -> dict[str, ModuleSpec]:
    """The user's modules, after the first `count` of all."""
    specs = {}
    for name, module in list(sys.modules.items())[count:] if len(sys.modules) > count else ():
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if spec and spec.has_location and not spec.origin.startswith(LIBRARIES):
            specs[name] = spec
    return specs


def _is_data(path: str) -> bool:
    if path.startswith(LIBRARIES + _SYSTEM) or path.endswith(_CACHES):
        return False
    modules = list(sys.modules.values()) if path.endswith(".py") else []
    return not any(getattr(module, "__dict__", {}).get("__file__") == path for module in modules)


def _portable(path: str) -> str:
    """So that a project may move, with its files."""
    return path.removeprefix(os.path.join(os.getcwd(), ""))


class _Module(NamedTuple):
    """As this process has imported it, which may no longer be as its file is."""

    spec: ModuleSpec
    text: str
    opened: Digests | None
    """While it was imported; None if that was before a run."""


_modules: dict[str, _Module] = {}


@contextmanager
def importing() -> Iterator[None]:
    """Note what the modules that are imported within are made from."""
    count = len(sys.modules)
    with reading() as opened:
        yield
    specs = _imported_since(count)
    for spec in specs.values():
        opened.pop(_portable(str(spec.origin)), None)
    for name, spec in specs.items():
        _modules[name] = _Module(spec, _text_of(spec), opened)


def _text_of(spec: ModuleSpec) -> str:
    """Empty for a compiled module, or a folder."""
    with suppress(OSError):
        if str(spec.origin).endswith(".py"):
            return decode_source(Path(str(spec.origin)).read_bytes())
    return ""


def _module(name: str, package: str) -> _Module | None:
    """None for a library's. The function's own `package` is the user's wherever it is installed."""
    top = name.partition(".")[0]
    with suppress(ImportError, ValueError, AttributeError):
        spec = find_spec(top)
        place = spec and next(iter(spec.submodule_search_locations or ()), spec.origin)
        is_library = not place or not os.path.isabs(place) or (place + os.sep).startswith(LIBRARIES)
        if (not is_library or top == package) and (spec := find_spec(name)):
            if name not in sys.modules:  # a function imports it when it is called
                text = _text_of(spec)
                files = {_portable(str(spec.origin)): _syntax_of(text)} if text else {}
                return _Module(spec, text, files)
            if name not in _modules or _modules[name].spec is not spec:  # as after a reload
                _modules[name] = _Module(spec, _text_of(spec), None)
            return _modules[name]
    return None


@lru_cache(256)
def _syntax_of(text: str) -> str:
    """A digest that ignores comments and layout."""
    with suppress(SyntaxError):
        text = ast.unparse(ast.parse(text))
    return digest_of(text)


def _imports_in(text: str, package: str | None) -> Iterator[str]:
    """Every name that may be a module's."""
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and (package or not node.level):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _reached(value: Any, seen: set[int]) -> Iterator[Any]:
    """An object, and what it holds or names, as far as that is the user's."""
    if id(value) in seen:
        return
    seen.add(id(value))
    yield value
    inner: list[Any] = []
    if isinstance(value, partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value) and not value.__code__.co_filename.startswith(LIBRARIES):
        inner = list(value.__defaults__ or ())
        with suppress(ValueError):  # a variable that has no value yet
            named = inspect.getclosurevars(value)
            held = {**named.nonlocals, **named.globals}
            inner += [held[name] for name in sorted(held)]
    for one in inner:
        yield from _reached(one, seen)


class Source(NamedTuple):
    """Of one of the user's functions."""

    texts: dict[str, str]
    """By the name of each file, as in `pkg/helpers.py`."""
    syntax: dict[str, str]
    """A digest of each module's code, by its name."""
    digest: str
    opened: Digests
    """By its modules, as they were imported."""
    is_complete: bool
    """False where it may rest on what a program has done before the run."""

    @classmethod
    def of(cls, name: str, function: Any, is_given: bool) -> "Source":
        """`is_given` as an object. Raises `InputError` if its files are newer than its import."""
        package = name.partition(".")[0]
        reached = list(_reached(function, set())) if is_given else [function]
        texts, waiting = _of_the_script(reached), [name.rpartition(".")[0]]
        waiting += [one.__name__ for one in reached if inspect.ismodule(one)]
        waiting += [str(getattr(one, "__module__", "")) for one in filter(callable, reached)]
        waiting += [one for text in texts.values() for one in _imports_in(text, None)]
        modules: dict[str, _Module | None] = {SCRIPT: None, "": None}
        while waiting:
            if (one := waiting.pop()) not in modules:
                module = modules[one] = _module(one, package)
                waiting += [one.rpartition(".")[0]]
                waiting += _imports_in(module.text, module.spec.parent) if module else ()
        found = {one: module for one, module in modules.items() if module and module.text}
        for one, module in found.items():
            _require_as_imported(one, module)
            is_package = module.spec.submodule_search_locations is not None
            texts[one.replace(".", "/") + ("/__init__.py" if is_package else ".py")] = module.text
        parts = [*sorted(map(_syntax_of, texts.values())), *filter(None, map(_plain, reached))]
        return cls(
            texts,
            {one: _syntax_of(module.text) for one, module in found.items()},
            digest_of(repr(parts)),
            {path: d for one in found.values() for path, d in (one.opened or {}).items()},
            not is_given and all(module.opened is not None for module in found.values()),
        )

    def imported_here(self) -> tuple[bool, Digests]:
        """For a worker: whether it has the same code, and what its own imports have opened."""
        held = {
            name: _module(name, name.partition(".")[0]) for name in self.syntax.keys() & sys.modules
        }
        modules = {name: module for name, module in held.items() if module}
        is_same = all(_syntax_of(one.text) == self.syntax[name] for name, one in modules.items())
        return is_same, {p: d for one in modules.values() for p, d in (one.opened or {}).items()}


def _of_the_script(reached: list[Any]) -> dict[str, str]:
    """A script's file. A notebook has none, so there it is the text of each function."""
    own = [one for one in reached if callable(one) and getattr(one, "__module__", "") == SCRIPT]
    with suppress(OSError, AttributeError):
        path = Path(str(sys.modules[SCRIPT].__file__))
        return {path.name: decode_source(path.read_bytes())} if own else {}
    texts = {}
    for one in own:
        with suppress(OSError, TypeError, TokenError):
            texts[f"{one.__name__}.py"] = inspect.getsource(one)
    return texts


def _plain(value: Any) -> str | None:
    """A number, a text or an array that a function holds, which its source need not show."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return digest_of(value.tobytes())
    if isinstance(value, tuple):
        return repr(list(map(_plain, value)))
    return repr(value) if isinstance(value, int | float | complex | str | np.generic) else None


def _require_as_imported(name: str, module: _Module) -> None:
    """Otherwise this process and the workers would compute with different versions."""
    changed = [
        p for p, digest in (module.opened or {}).items() if digest_of_file(p) not in (digest, None)
    ]
    if _syntax_of(_text_of(module.spec) or module.text) != _syntax_of(module.text):
        changed.append(str(module.spec.origin))
    if changed:
        raise InputError(
            f"{changed[0]} has changed since this program imported {name}; reload that module "
            "with importlib.reload, or start the program again"
        )
