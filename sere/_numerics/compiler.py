"""Where our compilation departs from Numba's own."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba import config, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from sere._numerics.kernel_cache import KernelCache
from sere._numerics.threads import off_the_clock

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


class _FinishedLibrary(_SelfContainedLibrary):
    def _get_module_for_linking(self) -> Any:
        """Names alone. Nothing links to it, and each process that loads it would parse the rest."""
        names = (
            one.name
            for one in self._final_module.functions
            if one.linkage == Linkage.external and not one.is_declaration
        )
        return parse_assembly(
            "\n".join(f'define void @"{name}"() {{ ret void }}' for name in names)
        )


class _UnfinishedLibrary(_SelfContainedLibrary):
    """Only for linking into callers, which optimise and translate all that they hold anyway."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)  # only Python calls need one

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True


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


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        _announce()
        kind = _UnfinishedLibrary if self.state.flags.no_cpython_wrapper else _FinishedLibrary
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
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
