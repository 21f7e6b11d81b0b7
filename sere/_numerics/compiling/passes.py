"""Numba's pipeline, less the passes that no kernel needs and with our shortcuts."""

from typing import Any

from numba.core import typed_passes, untyped_passes
from numba.core.compiler import DefaultPassBuilder

from sere._numerics.compiling.allocation import DirectAllocation
from sere._numerics.compiling.lowering import ShortLowering
from sere._numerics.compiling.operators import RememberingContext

# Kernels have no `with`, closures or comprehensions, and no arithmetic on whole arrays to fuse.
_NEEDLESS = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    typed_passes.NopythonRewrites,
)


def pipeline(state: Any) -> Any:
    state.typingctx.refresh()  # our allocations may have been imported just now
    state.typingctx = RememberingContext(state.typingctx)
    manager = DefaultPassBuilder.define_nopython_pipeline(state)
    manager.add_pass_after(DirectAllocation, untyped_passes.InlineInlinables)
    manager.passes = [
        (ShortLowering if one is typed_passes.NativeLowering else one, description)
        for one, description in manager.passes
        if one not in _NEEDLESS
    ]
    manager.finalize()
    return manager
