"""SciPy's BLAS and LAPACK, called from kernels.

SciPy's Python wrappers hold the GIL and cost as much as a small subnetwork's arithmetic, and Numba
binds neither `herk` nor `trtri`. Addresses are passed as arguments, so that kernels stay cacheable.

Integers and characters are passed as pointers to 64 bits. On a little-endian machine a library with
32-bit integers reads the same value there, so one kernel serves both kinds of build.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from sere._types import Array

ROUTINES = dict.fromkeys(("herk", "gemm", "trmm"), "blas")
ROUTINES |= dict.fromkeys(("potrf", "trtri", "lauum", "potrs"), "lapack")
HERK, GEMM, TRMM, POTRF, TRTRI, LAUUM, POTRS = range(len(ROUTINES))
PLAIN, ADJOINT, LOWER, LEFT, RIGHT, NON_UNIT = b"NCLLRN"


@cache
def routines(single: bool) -> Array:
    """Addresses of the complex routines of this precision, indexed by the constants above."""
    prefix = "c" if single else "z"
    addresses = [
        get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        for name, library in ROUTINES.items()
    ]
    return np.array(addresses, dtype=np.uintp)


def _fortran_call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays, integers and characters, each by reference."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                integer = context.cast(builder, value, kind, types.int64)
                pointer = cgutils.alloca_once_value(builder, integer)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


fortran: Any = intrinsic(_fortran_call)
