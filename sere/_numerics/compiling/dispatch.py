"""A kernel, as Python calls it and as other kernels do."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

from numba import config, types
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sere._numerics.compiling.cache import KernelCache
from sere._numerics.compiling.libraries import FinishedLibrary, UnfinishedLibrary
from sere._numerics.threads import off_the_clock


@cache
def _announce() -> None:
    print("Compiling SERE's kernels for this machine; later runs load them.", file=sys.stderr)


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels cannot run as plain Python, so NUMBA_DISABLE_JIT is left to the user's own code."""
    with global_compiler_lock:
        settings: Any = config
        before, settings.DISABLE_JIT = settings.DISABLE_JIT, False
        try:
            yield
        finally:
            settings.DISABLE_JIT = before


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

    def __init__(self, function: Callable[..., Any], fastmath: Any) -> None:
        options = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": fastmath}
        options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": False}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)

    def compile(self, signature: Any) -> Any:
        """Or load from the cache."""
        with off_the_clock(), _jit_enabled():
            if not isinstance(self._cache, KernelCache):  # not at import: it looks for a folder
                self._cache: Any = KernelCache(self.py_func)
            return super().compile(signature)

    @cached_property
    def _callee(self) -> _Callee:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, targetoptions=options, pipeline_class=_Compiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)
