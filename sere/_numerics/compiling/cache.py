"""Numba's cache, keyed on all our sources and safe to share between machines.

Numba itself looks only at a kernel's own file, though its machine code holds the kernels that it
calls. It also numbers its files through an index, on which two writers can disagree.
"""

import getpass
import hashlib
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import FunctionCache
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

# Numba's settings that change its machine code, and that its own key leaves out.
_CODE_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


@cache
def sources_digest() -> str:
    """Of every file, since any may hold a constant that a kernel has compiled in."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _code_settings() -> list[Any]:
    return [getattr(numba.config, name) for name in _CODE_SETTINGS]


def _without_environments(part: Any) -> Any:
    """Callees need none, and loading theirs would import a large part of Numba."""
    return () if isinstance(part, tuple) and all(isinstance(p, Environment) for p in part) else part


class _Entries:
    """One file per signature and processor, named after them and replaced whole."""

    def __init__(self, folder: str, kernel_name: str) -> None:
        self._folder, self._kernel_name = Path(folder), kernel_name

    def _path(self, key: Any) -> Path:
        entry = _short(key, _code_settings())
        return self._folder / f"{self._kernel_name}.{sources_digest()}.{entry}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, compiled: Any) -> None:
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(dumps(tuple(map(_without_environments, compiled))))
            partial.replace(self._path(key))
            for path in self._folder.glob("*.nb[ci]"):
                if sources_digest() not in path.name:
                    path.unlink(missing_ok=True)
        except OSError:  # a full disk only costs the next process a compilation
            with suppress(OSError):
                partial.unlink()


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            super().__init__(function)
        except RuntimeError:  # Numba can write neither beside the source nor under the home folder
            numba.config.CACHE_DIR = str(_private_temporary_folder())  # type: ignore[attr-defined]
            super().__init__(function)
        self._cache_file: Any = _Entries(self.cache_path, self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba's own first imports its whole compiler, which loaded code does not need."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def compiled_mark(purpose: object) -> Path:
    """A file in the cache that may say that these kernels are there, for this kind of machine.

    Its first part names the machine. It is shared as widely as the cache, and goes with the code.
    """
    machine = _short(sys.version, get_host_cpu_name(), _code_settings())
    folder = Path(KernelCache(compiled_mark).cache_path)
    return folder / f"{machine}.{sources_digest()}.{_short(purpose)}.nbi"


def _short(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _private_temporary_folder() -> Path:
    """This user's folder under the temporary directory, which nobody else can write to."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container whose user has no name
        user = "user"
    folder = Path(tempfile.gettempdir(), f"sere-{user}")
    fresh = Path(tempfile.mkdtemp(prefix="sere-"))
    folder.mkdir(mode=0o700, exist_ok=True)
    found, expected = folder.lstat(), fresh.lstat()
    if found.st_uid != expected.st_uid or stat.S_IMODE(found.st_mode ^ expected.st_mode):
        return fresh
    fresh.rmdir()
    return folder
