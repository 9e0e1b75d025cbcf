"""Short LLVM code for what kernels do most: indexing, arithmetic, `min` and `max`.

Numba's general forms copy all of an array's fields to the stack at each access, and leave LLVM
to remove the copies. Anything that is not handled here goes to those forms.
"""

import math
import operator
import sys
from typing import Any

from llvmlite.ir import Function, FunctionType
from numba import types
from numba.core import callwrapper, cgutils, lowering
from numba.extending import NativeValue, intrinsic

_SCALARS = types.Number, types.Boolean
_HYPOT = "_hypot" if sys.platform == "win32" else "hypot"


def is_plain(kind: Any) -> bool:
    """Say whether a type is a number or a record, or an array or tuple of one such type."""
    member = kind.dtype if isinstance(kind, types.Array | types.UniTuple) else kind
    return isinstance(member, (*_SCALARS, types.Record))


def _extreme(beats: Any) -> Any:
    def extreme(typing: Any, *given: Any) -> Any:
        result = typing.unify_types(*map(types.unliteral, given))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = cgutils.unpack_tuple(builder, args[0])
            best, *others = (
                context.cast(builder, value, kind, result)
                for value, kind in zip(values, given, strict=True)
            )
            compare = context.get_function(beats, types.boolean(result, result))
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        is_real = isinstance(result, types.Integer | types.Float | types.Boolean)
        return (result(types.StarArgTuple.from_types(given)), generate) if is_real else None

    return intrinsic(extreme)


#: What stands for the built-in functions. As in Python, a NaN wins only if it comes first.
EXTREMES = {min: _extreme(operator.lt), max: _extreme(operator.gt)}


class _Wrapper(callwrapper.PyCallWrapper):
    """The entry from Python. It does not check arrays again, as their types chose the kernel."""

    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        checked = api.to_native_value

        def unbox(kind: Any, given: Any) -> Any:
            if not isinstance(kind, types.Array):
                return checked(kind, given)
            with builder.goto_entry_block():
                array = builder.alloca(self.context.get_value_type(kind))
            api.numba_array_adaptor(given, builder.bitcast(array, api.voidptr))
            return NativeValue(builder.load(array))

        api.to_native_value = unbox
        super().build_wrapper(api, builder, *arguments)


class Lowering(lowering.Lower):
    """The translation of typed bytecode, for code that counts no references."""

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, lltype)  # with no record for debuggers

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        context, about = self.context, self.fndesc
        module = context.create_module("wrapper")
        prototype = context.call_conv.get_function_type(about.restype, about.argtypes)
        callee = Function(module, prototype, about.llvm_func_name)
        _Wrapper(context, module, callee, about, self.env, self.call_helper, release_gil).build()
        self.library.add_ir_module(module)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        is_size = expr.op == "getattr" and expr.attr == "size"
        if is_size and isinstance(self.typeof(expr.value.name), types.Array):
            return self._field(expr.value, "nitems")
        is_call = expr.op == "call" and resty == types.float64 and len(expr.args) == 2
        if is_call and getattr(self.typeof(expr.func.name), "typing_key", None) is math.hypot:
            sides = [self._cast(side, resty) for side in expr.args]
            prototype = FunctionType(sides[0].type, [side.type for side in sides])
            hypot = cgutils.get_or_insert_function(self.module, prototype, _HYPOT)
            return self.builder.call(hypot, sides)
        return super().lower_expr(resty, expr)

    def _field(self, array: Any, name: str) -> Any:
        model = self.context.data_model_manager[self.typeof(array.name)]
        return self.builder.extract_value(self.loadvar(array.name), model.get_field_position(name))

    def _cast(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _is_entry(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        return (
            isinstance(kind, types.Array)
            and is_plain(kind)
            and (kind.ndim, kind.layout, kind.aligned) == (1, "C", True)
            and isinstance(self.typeof(index.name), types.Integer)
            and not self.context.enable_boundscheck
        )

    def _address(self, array: Any, index: Any) -> Any:
        builder, place = self.builder, self._cast(index, types.intp)
        if self.typeof(index.name).signed:
            size = builder.extract_value(self._field(array, "shape"), 0)
            is_negative = builder.icmp_signed("<", place, place.type(0))
            place = builder.select(is_negative, builder.add(size, place), place)
        return builder.gep(self._field(array, "data"), [place])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_entry(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        dtype = self.typeof(value.name).dtype
        entry = self.context.unpack_value(self.builder, dtype, self._address(value, index))
        return self.context.cast(self.builder, entry, dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> None:
        if not self._is_entry(target, index):
            return super().lower_setitem(target, index, value, signature)
        dtype = self.typeof(target.name).dtype
        address = self._address(target, index)
        return self.context.pack_value(self.builder, dtype, self._cast(value, dtype), address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        (left, right), kind = signature.args, signature.return_type
        power = getattr(self.typeof(expr.rhs.name), "literal_value", None)
        if op is operator.pow and isinstance(kind, types.Float) and power in (2, 3):
            result = base = self._cast(expr.lhs, kind)
            for _ in range(power - 1):
                result = self.builder.fmul(result, base)
        elif op is not operator.pow and isinstance(left, _SCALARS) and isinstance(right, _SCALARS):
            operands = self._cast(expr.lhs, left), self._cast(expr.rhs, right)
            result = self.context.get_function(op, signature)(self.builder, operands)
        else:
            return super().lower_binop(resty, expr, op)
        return self.context.cast(self.builder, result, kind, resty)
