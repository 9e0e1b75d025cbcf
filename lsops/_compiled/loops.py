"""`span`: the ``range`` for loops over the few entries of a sparse row.

Its index is unsigned, so Numba adds no test for wraparound, and LLVM leaves the loop rolled.
The unrolled form of ``range`` costs more to enter than a short row costs to process.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model


class _Span(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("span", types.uint64)


@register_model(_Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, span: _Span) -> None:
        members = [("cursor", types.EphemeralPointer(types.uint64)), ("stop", types.uint64)]
        super().__init__(manager, span, members)


@intrinsic
def span(typing: Any, start: Any, stop: Any) -> Any:
    """Iterate from `start` up to `stop`, neither of them negative."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = context.make_helper(builder, signature.return_type)
        first = context.cast(builder, args[0], start, types.uint64)
        state.cursor = cgutils.alloca_once_value(builder, first)
        state.stop = context.cast(builder, args[1], stop, types.uint64)
        return state._getvalue()

    return _Span()(start, stop), generate


@lower_builtin("iternext", _Span)
@iternext_impl(RefType.UNTRACKED)
def _advance(context: Any, builder: Any, signature: Any, args: Any, result: Any) -> None:
    state = context.make_helper(builder, signature.args[0], args[0])
    index = builder.load(state.cursor)
    result.set_valid(builder.icmp_unsigned("<", index, state.stop))
    result.yield_(index)
    builder.store(builder.add(index, index.type(1)), state.cursor)
