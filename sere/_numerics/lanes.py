"""`WIDTH` numbers as one value in a kernel, which each processor keeps in its vector registers.

Numba vectorises a loop at the width of its widest type, so one 64-bit value halves the speed of the
rest, and a long formula waits on its own latency. Lanes take arithmetic, `<`, `<=`, `>`, `min`,
`max` and `abs`. A scalar beside them takes their type, so single precision stays single.

Nothing is bounds-checked: a row must be `padded`.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from sere._numerics.jit import inlined_kernel

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
_WIDEST = 32
HAS_AVX_512 = "+avx512f" in _FEATURES
WIDTH = _WIDEST if HAS_AVX_512 else _WIDEST // 2  # two registers of single precision
FEW = 4
"""The width of `load_few`, for short rows: one register of doubles under AVX2."""
Lanes: TypeAlias = Any

_INDEX = ir.IntType(32)


@inlined_kernel
def padded(count: int) -> int:
    return -(-count // _WIDEST) * _WIDEST


class _Type(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        one = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(one, kind.width))


def _spread(context: Any, builder: Any, value: Any, kind: Any, wanted: _Type) -> Any:
    if kind == wanted:
        return value
    empty = context.get_value_type(wanted)(None)
    one = context.cast(builder, value, kind, wanted.dtype)
    first = builder.insert_element(empty, one, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, wanted.width)(None))


def _llvm(builder: Any, name: str, *operands: Any, result: Any = None) -> Any:
    lanes = operands[-1].type
    signature = ir.FunctionType(result or lanes, [operand.type for operand in operands])
    name = f"llvm.{name}.v{lanes.count}{lanes.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _define(symbol: Any, build: Callable[..., Any], operands: int = 2, result: Any = None) -> None:
    """Teach Numba an operator or a built-in function, for lanes of one type and scalars."""

    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            lanes = {kind for kind in kinds if isinstance(kind, _Type)}
            return (result or lanes.pop())(*kinds) if len(lanes) == 1 else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = next(kind for kind in signature.args if isinstance(kind, _Type))
        pairs = zip(values, signature.args, strict=True)
        return build(builder, lanes.dtype, *(_spread(context, builder, *p, lanes) for p in pairs))

    infer_global(symbol)(Typing)
    mixed = [(_Type, _Type), (_Type, types.Number), (types.Number, _Type)]
    for kinds in mixed if operands == 2 else [(_Type,)]:
        lower_builtin(symbol, *kinds)(generate)


def _instruction(real: str, signed: str, unsigned: str) -> Callable[..., Any]:
    def build(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        name = real if dtype in types.real_domain else signed if dtype.signed else unsigned
        return getattr(builder, name)(a, b)

    return build


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, _, a, b: builder.fcmp_ordered(relation, a, b)


def _first_if(relation: str) -> Callable[..., Any]:
    return lambda builder, _, a, b: builder.select(builder.fcmp_ordered(relation, a, b), a, b)


for _symbols, _names in {
    (operator.add, operator.iadd): ("fadd", "add", "add"),
    (operator.sub,): ("fsub", "sub", "sub"),
    (operator.mul,): ("fmul", "mul", "mul"),
    (operator.truediv,): ("fdiv", "sdiv", "udiv"),
    (operator.and_,): ("", "and_", "and_"),
    (operator.xor,): ("", "xor", "xor"),
    (operator.lshift,): ("", "shl", "shl"),
    (operator.rshift,): ("", "ashr", "lshr"),
}.items():
    for _symbol in _symbols:
        _define(_symbol, _instruction(*_names))
for _symbol, _relation in {operator.lt: "<", operator.le: "<=", operator.gt: ">"}.items():
    _define(_symbol, _comparison(_relation), result=_Type(types.boolean))
_define(min, _first_if("<"))
_define(max, _first_if(">"))
_define(abs, lambda builder, _, lanes: _llvm(builder, "fabs", lanes), operands=1)


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any, lanes: _Type) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [place])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


def _loading(width: int) -> Callable[..., Any]:
    def load(typing: Any, array: Any, place: Any) -> Any:
        """From a C-contiguous array, at `place` in its flat form."""
        lanes = _Type(array.dtype, width)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(
                _address(context, builder, array, values[0], values[1], lanes), align=1
            )

        return (lanes(array, types.intp), generate) if array.layout == "C" else None

    return load


def _store(typing: Any, array: Any, place: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, array, values[0], values[1], lanes), align=1
        )

    signature = types.void(array, types.intp, _Type(array.dtype, getattr(lanes, "width", WIDTH)))
    return (signature, generate) if array.layout == "C" else None


def _cast(typing: Any, value: Any, dtype: Any) -> Any:
    """Lanes of `dtype` from a scalar or from lanes. Integers narrow, or convert as signed."""
    wanted = _Type(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if value == wanted or not isinstance(value, _Type):
            return _spread(context, builder, values[0], value, wanted)
        old, new = value.dtype, wanted.dtype
        if new not in types.real_domain:
            name = "fptosi" if old in types.real_domain else "trunc"
        elif old not in types.real_domain:
            name = "sitofp"
        else:
            name = "fpext" if new.bitwidth > old.bitwidth else "fptrunc"
        return getattr(builder, name)(values[0], context.get_value_type(wanted))

    return wanted(value, dtype), generate


def _view(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits, as another type."""
    wanted = _Type(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(wanted))

    return wanted(lanes, dtype), generate


def _halves(typing: Any, lanes: Any) -> Any:
    """The high and the low 32 bits of 64, each as if it were a single-precision number."""
    both = types.UniTuple(_Type(types.float32), 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.bitcast(values[0], ir.VectorType(ir.FloatType(), 2 * WIDTH))
        firsts = (1, 0) if sys.byteorder == "little" else (0, 1)
        picks = (ir.VectorType(_INDEX, WIDTH)(list(range(i, 2 * WIDTH, 2))) for i in firsts)
        return context.make_tuple(
            builder, both, [builder.shuffle_vector(words, words, p) for p in picks]
        )

    return both(lanes), generate


def _where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` is lanes; `otherwise` may be a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values[:2], _spread(context, builder, values[2], otherwise, chosen))

    return chosen(condition, chosen, otherwise), generate


def _sqrt(typing: Any, lanes: Any) -> Any:
    return lanes(lanes), lambda _, builder, __, values: _llvm(builder, "sqrt", *values)


def _total(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = values[0].type.element
        return _llvm(builder, "vector.reduce.fadd", real(-0.0), *values, result=real)

    return lanes.dtype(lanes), generate


load: Any = intrinsic(_loading(WIDTH))
load_half: Any = intrinsic(_loading(WIDTH // 2))
load_few: Any = intrinsic(_loading(FEW))
store: Any = intrinsic(_store)
cast: Any = intrinsic(_cast)
view: Any = intrinsic(_view)
halves: Any = intrinsic(_halves)
where: Any = intrinsic(_where)
sqrt: Any = intrinsic(_sqrt)
total: Any = intrinsic(_total)


@inlined_kernel
def get(array: Any, entry: int) -> tuple[Lanes, Lanes]:
    """Complex lanes. An *entry* of an array is `WIDTH` real parts, and then the imaginary ones."""
    return load(array, 2 * WIDTH * entry), load(array, 2 * WIDTH * entry + WIDTH)


@inlined_kernel
def put(array: Any, entry: int, real: Lanes, imaginary: Lanes) -> None:
    store(array, 2 * WIDTH * entry, real)
    store(array, 2 * WIDTH * entry + WIDTH, imaginary)
