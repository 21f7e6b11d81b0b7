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

_BLAS = ("{c}herk", "{c}gemm", "{c}trmm", "{r}gemm", "{r}syrk")
_LAPACK = ("{c}potrf", "{c}trtri", "{c}lauum", "{c}potrs")
HERK, GEMM, TRMM, REAL_GEMM, REAL_SYRK, POTRF, TRTRI, LAUUM, POTRS = range(len(_BLAS + _LAPACK))
PLAIN, TRANSPOSED, ADJOINT, LOWER, UPPER, LEFT, RIGHT, NON_UNIT = b"NTCLULRN"


def names(single: bool) -> list[str]:
    return [
        name.format(c="c" if single else "z", r="s" if single else "d") for name in _BLAS + _LAPACK
    ]


@cache
def routines(single: bool) -> Array:
    """Addresses of the routines of this precision, indexed by the constants above."""
    modules = ["scipy.linalg.cython_blas"] * len(_BLAS) + ["scipy.linalg.cython_lapack"] * len(
        _LAPACK
    )
    addresses = list(map(get_cython_function_address, modules, names(single)))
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
