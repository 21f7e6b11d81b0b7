"""NumPy's `empty`, `zeros`, `ones` and `full`, written straight into the kernel that calls them.

Numba would compile several functions for each rank and type, which takes longer than most kernels.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.extending import intrinsic
from numba.np.arrayobj import _empty_nd_impl, _parse_shape


def _array_type(shape: Any, dtype: Any, default: Any) -> Any:
    is_given = dtype is not None and not isinstance(dtype, types.Omitted)
    return types.Array(parse_dtype(dtype) if is_given else default, parse_shape(shape), "C")


def _allocate(context: Any, builder: Any, signature: Any, values: Any, fill: Any) -> Any:
    """`fill` is None, or a value and its type."""
    kind, sizes = (
        signature.return_type,
        _parse_shape(context, builder, signature.args[0], values[0]),
    )
    array = _empty_nd_impl(context, builder, kind, sizes)
    if fill:
        value = context.cast(builder, *fill, kind.dtype)
        with cgutils.for_range(builder, array.nitems) as loop:
            context.pack_value(builder, kind.dtype, value, builder.gep(array.data, [loop.index]))
    return array._getvalue()  # noqa: SLF001


def _filled_with(number: int | None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fill = None if number is None else (context.get_constant(types.int64, number), types.int64)
        return _allocate(context, builder, signature, values, fill)

    def filled(typing: Any, shape: Any, dtype: Any = None) -> Any:
        kind = _array_type(shape, dtype, types.float64)
        return kind(shape, dtype or types.Omitted(None)), generate

    return intrinsic(filled)


def _full(typing: Any, shape: Any, value: Any, dtype: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _allocate(context, builder, signature, values, (values[1], value))

    kind = _array_type(shape, dtype, types.unliteral(value))
    return kind(shape, value, dtype or types.Omitted(None)), generate


_OURS = {
    "empty": _filled_with(None),
    "zeros": _filled_with(0),
    "ones": _filled_with(1),
    "full": intrinsic(_full),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class DirectAllocation(FunctionPass):
    _name = "sere_allocation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for one in block.find_insts(ir.Assign):
                value = one.value
                if isinstance(value, ir.Expr) and value.op == "getattr" and value.attr in _OURS:
                    owner = ir_utils.guard(ir_utils.get_definition, state.func_ir, value.value)
                    if isinstance(owner, ir.Global) and owner.value is np:
                        one.value = ir.Global(value.attr, _OURS[value.attr], value.loc)
        return True
