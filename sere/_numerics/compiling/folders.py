"""Where compiled kernels are kept, and under which names.

The first folder that can be written to takes new kernels. Folders that cannot be written to are
still read, so that kernels in a read-only install serve all its users.
"""

import getpass
import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

from sere._numerics.sources import IMPORTED_DIGEST, PACKAGE, digest_of_files

# These shape every kernel, by intrinsics and hooks that no kernel's bytecode shows.
_FOUNDATIONS = ("lanes", "blas", "compiling/dispatch", "compiling/libraries")
# Numba's settings that change its machine code.
_CODE_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def _short(*parts: object, length: int = 16) -> str:
    """Names are digests, since Windows ends a path at 260 characters."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:length]


_COMPILER = _short(
    digest_of_files(PACKAGE / "_numerics" / f"{name}.py" for name in _FOUNDATIONS),
    numba.__version__,
    length=8,
)
_RELEASE = _short(IMPORTED_DIGEST, numba.__version__, length=12)


def _build() -> list[object]:
    return [sys.version, *(getattr(numba.config, name, None) for name in _CODE_SETTINGS)]


def entry_name(kernel: object, ingredients: object) -> str:
    """A kernel keeps the name's first two parts through any edit of its ingredients."""
    return f"{_COMPILER}.{_short(kernel, _build(), length=10)}.{_short(ingredients, length=10)}.nbc"


def compiled_mark(purpose: object) -> Path:
    """A file in the cache that may say that these kernels are there, for this kind of machine.

    Its first part names the machine. It is shared as widely as the cache, and goes with the code.
    """
    machine = _short(get_host_cpu_name(), _build(), length=8)
    return writable_folder() / f"{machine}.{_RELEASE}.{_short(purpose, length=8)}.nbi"


def remove_outdated(entry: Path) -> None:
    """This kernel's earlier entries, those of another compiler, and other releases' marks."""
    same_kernel = entry.stem.rpartition(".")[0]
    for path in entry.parent.glob("*.nbc"):
        is_replaced = path.name.startswith(same_kernel) and path != entry
        if is_replaced or not path.name.startswith(_COMPILER):
            path.unlink(missing_ok=True)
    for path in entry.parent.glob("*.nbi"):
        if _RELEASE not in path.name:
            path.unlink(missing_ok=True)


def _usual_folders() -> list[Path]:
    """Outside the package each install has its own, or two would remove each other's kernels."""
    install = f"sere-{_short(str(PACKAGE), length=8)}"
    chosen = getattr(numba.config, "CACHE_DIR", "")
    found = [Path(chosen, install)] if chosen else []
    found.append(PACKAGE / "__pycache__" / "kernels")
    with suppress(RuntimeError):  # a container's user may have no home
        found.append(Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "numba", install))
    return found


def writable_folder() -> Path:
    for folder in _usual_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if _is_writable(folder):
                return folder
    return _private_temporary_folder()


def readable_folders() -> list[Path]:
    read_only = (one for one in _usual_folders() if os.path.isdir(one) and not _is_writable(one))
    return [*read_only, writable_folder()]


@cache
def _is_writable(folder: Path) -> bool:
    """By trying, since `os.access` knows nothing of quotas and network file systems."""
    with suppress(OSError), tempfile.TemporaryFile(dir=folder):
        return True
    return False


@cache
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
