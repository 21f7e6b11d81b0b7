"""Shorter LLVM code for the commonest statements, since compiling costs by its length.

Each shortcut means what Numba's own code means, and whatever it does not know goes to that.
"""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, ir_utils
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from sere._numerics.compiling.operators import signature_of

_VIEWS = {"getattr", "getitem", "static_getitem", "build_tuple", "exhaust_iter"}
_INDEX = llvm.IntType(64)
_RANGE, _RANGE_ITERATOR = types.range_state64_type, types.range_iter64_type


class _Lower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self._uncounted = self._find_uncounted()
        self._counting, self._not_counting = self.context, self.context.subtarget(enable_nrt=False)

    def _holds_memory(self, name: str) -> bool:
        return bool(self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo())

    def _find_uncounted(self) -> set[str]:
        """Variables that need no count of references: numbers, and views of the arguments.

        The caller keeps those alive until the kernel returns.
        """
        sources: dict[str, set[str]] = {}
        counted = set()
        for block in self.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                name, value = assignment.target.name, assignment.value
                of_name = sources.setdefault(name, set())
                if not self._holds_memory(name) or isinstance(value, ir.Arg):
                    continue
                if isinstance(value, ir.Var):
                    of_name.add(value.name)
                elif self._is_view(value):
                    of_name.update(one.name for one in value.list_vars())
                else:
                    counted.add(name)
        while more := {name for name in sources.keys() - counted if sources[name] & counted}:
            counted |= more
        return sources.keys() - counted

    def _is_view(self, value: Any) -> bool:
        if not isinstance(value, ir.Expr) or value.op not in _VIEWS:
            return False
        index = {"getitem": "index", "static_getitem": "index_var"}.get(value.op)
        index = index and getattr(value, index)
        return not (index and self._holds_memory(index.name))  # an array as the index copies

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value in self._uncounted:
            return
        is_assignment = isinstance(inst, ir.Assign)
        borrows = (
            is_assignment
            and inst.target.name in self._uncounted
            and self._holds_memory(inst.target.name)
        )
        self.context = self._not_counting if borrows else self._counting
        super().lower_inst(inst)
        self.context = self._counting

    def _address(self, array: Any, index: Any) -> Any:
        """Of one number in a C-contiguous array; None for any other indexing."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        is_tuple = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(kinds), True)
            and isinstance(kind.dtype, types.Number)
            and all(types.unliteral(one) in (types.int64, types.uint64) for one in kinds)
            and not self.context.enable_boundscheck
        ):
            return None
        model, value = self.context.data_model_manager[kind], self.loadvar(array.name)
        place, indices = None, self.loadvar(index.name)
        for axis, one in enumerate(kinds):
            at = builder.extract_value(indices, axis) if is_tuple else indices
            size = builder.extract_value(value, [model.get_field_position("shape"), axis])
            if one.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, _INDEX(0)), builder.add(at, size), at
                )
            place = at if place is None else builder.add(builder.mul(place, size), at)
        return builder.gep(model.get(builder, value, "data"), [place])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(
            self.builder, self.builder.load(address), signature.return_type, resty
        )

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> None:
        if (address := self._address(target, index)) is None:
            super().lower_setitem(target, index, value, signature)
            return
        kinds = self.typeof(value.name), self.typeof(target.name).dtype
        self.builder.store(
            self.context.cast(self.builder, self.loadvar(value.name), *kinds), address
        )

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        if expr.static_rhs is not ir.UNDEFINED:  # a constant power
            return super().lower_binop(resty, expr, op)
        context, signature = self.context, self.fndesc.calltypes[expr]
        function = context.typing_context.resolve_value_type(op)
        operands = [
            context.cast(self.builder, self.loadvar(one.name), self.typeof(one.name), kind)
            for one, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        found = signature_of(context.typing_context, function, signature.args)
        result = context.get_function(function, found)(self.builder, operands)
        return context.cast(self.builder, result, signature.return_type, resty)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("getiter", "iternext", "pair_first", "pair_second"):
            kind, value = self.typeof(expr.value.name), self.loadvar(expr.value.name)
            if expr.op == "getiter" and kind == _RANGE and self._steps_by_one(expr.value):
                return self._start_counting(value)
            if expr.op == "iternext" and kind == _RANGE_ITERATOR:
                return self._count_on(resty, value)
            if kind == types.Pair(types.int64, types.boolean):
                return self.builder.extract_value(value, int(expr.op == "pair_second"))
        return super().lower_expr(resty, expr)

    def _steps_by_one(self, variable: Any) -> bool:
        call = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        is_call = isinstance(call, ir.Expr) and call.op == "call"
        function = getattr(self.typeof(call.func.name), "typing_key", None) if is_call else None
        return function is range and len(call.args) in (1, 2)

    def _start_counting(self, state: Any) -> Any:
        builder = self.builder
        start, stop, step = (builder.extract_value(state, place) for place in range(3))
        now, left = (cgutils.alloca_once(builder, _INDEX) for _ in range(2))
        builder.store(start, now)
        builder.store(builder.sub(stop, start), left)
        return cgutils.make_anonymous_struct(builder, [now, stop, step, left])

    def _count_on(self, pair: Any, iterator: Any) -> Any:
        builder = self.builder
        now, step, left = (builder.extract_value(iterator, place) for place in (0, 2, 3))
        value, count = builder.load(now), builder.load(left)
        builder.store(builder.add(value, step), now)
        builder.store(builder.sub(count, _INDEX(1), flags=["nsw"]), left)
        return cgutils.make_anonymous_struct(
            builder, [value, builder.icmp_signed(">", count, _INDEX(0))]
        )


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    _name = "sere_lowering"
    lowering_class = _Lower
