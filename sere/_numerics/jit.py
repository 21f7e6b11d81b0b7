"""How kernels are compiled."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from sere._numerics.kernel_cache import KernelCache
from sere._types import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, because the
# precision guards test for them.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
# On Intel processors LLVM would use only half of each AVX-512 register.
_WIDEST_VECTORS = '"prefer-vector-width"="512"'


class _SelfContainedLibrary(JITCodeLibrary):
    """Machine code that calls only its own copies of other kernels.

    Numba leaves those copies as weak symbols, which bind to whichever copy the process met first.
    Copies order their sums differently, so a process that compiled would differ in the last bits
    from one that loaded.
    """

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration:
                set.add(function.attributes, _WIDEST_VECTORS)  # llvmlite's own `add` lacks it
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


@cache
def _announce() -> None:
    print("Compiling SERE's kernels for this machine; later runs load them.", file=sys.stderr)


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        _announce()
        codegen = self.state.targetctx.codegen()
        self.state.library = _SelfContainedLibrary(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _compile(function: _Function, fastmath: Any) -> _Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    options["no_cfunc_wrapper"] = True  # less to compile; nothing calls a kernel from C
    compiled: Any = numba.njit(pipeline_class=_Compiler, **options)(function)
    compiled._cache = KernelCache(function)  # noqa: SLF001  (Numba has no other hook)
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile on first use, free to reorder arithmetic."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: _Function) -> _Function:
    """Compile on first use, with the arithmetic as written: the same bits on every processor."""
    return _compile(function, fastmath=False)  # unsaid, it would be the first caller's


def inlined_kernel(function: _Function) -> _Function:
    """A formula that is written into each kernel that calls it, under that kernel's rules."""
    return cast(_Function, numba.njit(inline="always")(function))


@kernel
def aligned_empty(size: int, dtype: np.dtype[Any]) -> Array:
    """Starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + 16, dtype)
    skip = (64 - int(buffer.ctypes.data % 64)) // buffer.itemsize
    return buffer[skip : skip + size]
