"""A kernel, as Python calls it and as other kernels do."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from numba import types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sere._numerics.compiling.cache import KernelCache
from sere._numerics.compiling.libraries import FinishedLibrary, UnfinishedLibrary
from sere._numerics.compiling.plain import jit_enabled, plain_kernel, warn_of_fallback
from sere._numerics.threads import off_the_clock


@cache
def _announce() -> None:
    print("Compiling SERE's kernels for this machine; later runs load them.", file=sys.stderr)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Numba makes millions of objects, which Python would search for cycles over and over."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        _announce()
        kind = UnfinishedLibrary if self.state.flags.no_cpython_wrapper else FinishedLibrary
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_collecting():
            return super().compile_extra(function)


class _Callee(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it anew for each constant that it is given."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class Kernel(CPUDispatcher):
    """A compiled function. Python calls cached machine code, and other kernels an unfinished twin.

    Numba would optimise and translate a kernel again at each level of its callers.
    """

    _hooks_work = True

    def __init__(self, function: Callable[..., Any], fastmath: Any) -> None:
        options = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": fastmath}
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": False}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)
        self._cache: Any = KernelCache(function)

    def compile(self, signature: Any) -> Any:
        """Or load from the cache."""
        with off_the_clock(), global_compiler_lock, jit_enabled():
            if not Kernel._hooks_work:
                return self._compile_plainly(signature)
            try:
                return super().compile(signature)
            except Exception as error:
                return self._fall_back(signature, error)

    def _fall_back(self, signature: Any, cause: Exception) -> Any:
        """The hooks are to blame only if the kernel compiles without them."""
        Kernel._hooks_work = False
        try:
            entry_point = self._compile_plainly(signature)
        except Exception:
            Kernel._hooks_work = True
            raise
        warn_of_fallback(cause)
        return entry_point

    def _compile_plainly(self, signature: Any) -> Any:
        entry_point = self._plain.compile(signature)
        if signature not in self.overloads:
            self.add_overload(self._plain.overloads[signature])
        return entry_point

    @cached_property
    def _plain(self) -> Any:
        return plain_kernel(self.py_func, self.targetoptions["fastmath"])

    @cached_property
    def _callee(self) -> _Callee:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, targetoptions=options, pipeline_class=_Compiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee if Kernel._hooks_work else self._plain)
