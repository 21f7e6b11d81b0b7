"""Elementary functions of single-precision lanes. The C library's take one value at a time.

The random streams are made of `log`, `exp`, `cos` and `sin`, so their arithmetic must not change.
The rest serve gains, and are the shortest minimax polynomials that hold to 3e-7.
"""

import numpy as np

from sere._numerics.jit import inlined_kernel
from sere._numerics.lanes import Lanes, cast, view

_SQRT_HALF_BITS, _ONE_BITS = 0x3F3504F3, 0x3F800000
_LN_2 = float(np.log(2))


@inlined_kernel
def log(x: Lanes) -> Lanes:
    offset = view(x, np.int32) - _SQRT_HALF_BITS
    mantissa = view((offset & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    return cast(offset >> 23, np.float32) * _LN_2 + s * (
        2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7)))
    )


@inlined_kernel
def exp(x: Lanes) -> Lanes:
    """0 under the range of single precision, and infinite over it."""
    twos = min(max(x * (1 / _LN_2), -127), 128)
    whole = cast(twos + 127.5, np.int32)
    r = (twos - cast(whole - 127, np.float32)) * _LN_2
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return (1 + r * (1 + r * (1 / 2 + r * tail))) * view(whole << 23, np.float32)


@inlined_kernel
def cos(x: Lanes) -> Lanes:
    """For |x| up to π/2, as `sin`."""
    z = x * x
    tail = 1 / 40320 + z * (-1 / 3628800 + z * (1 / 479001600))
    return 1 + z * (-1 / 2 + z * (1 / 24 + z * (-1 / 720 + z * tail)))


@inlined_kernel
def sin(x: Lanes) -> Lanes:
    z = x * x
    tail = -1 / 5040 + z * (1 / 362880 + z * (-1 / 39916800))
    return x * (1 + z * (-1 / 6 + z * (1 / 120 + z * tail)))


@inlined_kernel
def quick_cos(x: Lanes) -> Lanes:
    z = x * x
    return 1 + z * (-0.499999323 + z * (0.0416639895 + z * (-0.00138559272 + z * 2.31943876e-5)))


@inlined_kernel
def quick_sin(x: Lanes) -> Lanes:
    z = x * x
    return x * (
        1 + z * (-0.166666571 + z * (0.00833301729 + z * (-0.000198066152 + z * 2.60005477e-6)))
    )


@inlined_kernel
def log2(x: Lanes) -> Lanes:
    bits = view(x, np.int32)
    r = view((bits & 0x7FFFFF) ^ _ONE_BITS, np.float32) - 1.5
    tail = -0.0705896209 + r * (0.0373112686 + r * (-0.0251233526 + r * 0.0151254211))
    fraction = 0.584962765 + r * (0.961795379 + r * (-0.320632338 + r * (0.142545326 + r * tail)))
    return cast((bits >> 23) - 127, np.float32) + fraction


@inlined_kernel
def exp2(x: Lanes) -> Lanes:
    twos = min(max(x, -127), 128)
    whole = cast(twos + 127.5, np.int32)
    r = twos - cast(whole - 127, np.float32)
    tail = 0.0555073373 + r * (0.00967151257 + r * 0.00132647329)
    return (1 + r * (0.693146978 + r * (0.240222421 + r * tail))) * view(whole << 23, np.float32)


@inlined_kernel
def inverse_fourth_root(x: Lanes, scale: float) -> Lanes:
    """Times `scale`. A guess from the bits, and a polynomial in its error: dividing is too slow."""
    guess = view(0x4F58CAE5 - (view(x, np.int32) >> 2), np.float32)
    square = guess * guess
    e = 1 - x * (square * square)
    tail = scale * 0.15629292 + e * (scale * 0.11861111 + e * (scale * 0.09160878))
    return guess * (scale + e * (scale * 0.24999503 + e * tail))
