"""A cache of machine code in place of Numba's: checked, and safe to share between machines.

Numba's has no checksum, and looks only at a kernel's own file, though the machine code holds the
kernels that it calls. It also numbers its files by an index, on which two writers can disagree.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from sere._numerics.compiling import folders
from sere._numerics.compiling.ingredients import digest_of_kernel, fields_in

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _without_environments(part: Any) -> Any:
    """Callees need none, and loading theirs would import a large part of Numba."""
    return () if isinstance(part, tuple) and all(isinstance(p, Environment) for p in part) else part


class KernelCache(NullCache):
    """A file for each signature and processor, replaced whole. A damaged one counts as missing."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        kernel = function.__module__, function.__qualname__, signature, codegen.magic_tuple()
        return folders.entry_name(kernel, (digest_of_kernel(function), *fields_in(signature)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        name = self._name(sig, target_context.codegen())
        for folder in folders.readable_folders():
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, payload):
                rtsys.initialize(target_context)  # all that loaded code needs of the compiler
                return CompileResult._rebuild(target_context, *pickle.loads(payload))  # noqa: SLF001
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if self._function.__closure__ or cres.library.has_dynamic_globals:
            return  # a closure's values and a pointer are this process's own
        name, folder = self._name(sig, cres.codegen), folders.writable_folder()
        payload = dumps(tuple(map(_without_environments, cres._reduce())))  # noqa: SLF001
        partial = folder / f"{uuid.uuid4().hex[:16]}.partial"
        try:
            partial.write_bytes(_checksum(name, payload) + payload)
            partial.replace(folder / name)
            folders.remove_outdated(folder / name)
        except OSError:  # a full disk only costs the next process a compilation
            with suppress(OSError):
                partial.unlink()
