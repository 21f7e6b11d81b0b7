"""How a kernel's LLVM code is optimised and linked."""

from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary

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


class FinishedLibrary(_SelfContainedLibrary):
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


class UnfinishedLibrary(_SelfContainedLibrary):
    """Only for linking into callers, which optimise and translate all that they hold anyway."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)  # only Python calls need one

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True
