"""Arithmetic on the short rows of a filter's matrices, as single vector operations.

LLVM unrolls a short loop of fixed length before it tries to vectorise it, and numba leaves off the pass
that would pack the pieces again. So a row of two dozen numbers, written as a loop, is done one number at a
time. These can be called from kernels only. `length` must be a constant, and the rows contiguous.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FLAGS = ("contract",)
_Formula = Callable[[Any, Any, Any], Any]


def _row_operation(formula: _Formula) -> Callable[[Any, float, Any, int], None]:
    """`target = formula(builder, target, weight * source)`, for the first `length` elements."""

    def typed(_: Any, target: Any, weight: Any, source: Any, length: Any) -> Any:
        if not isinstance(length, types.IntegerLiteral):
            return None
        if any(row.dtype != types.float64 or row.ndim != 1 or row.layout != "C" for row in (target, source)):
            return None
        vector = ir.VectorType(ir.DoubleType(), length.literal_value)

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            to, of = (
                builder.bitcast(context.make_array(row)(context, builder, value).data, vector.as_pointer())
                for row, value in zip(signature.args[::2], arguments[::2], strict=True)
            )
            weights = ir.Constant(vector, None)
            for place in range(vector.count):
                weights = builder.insert_element(weights, arguments[1], ir.IntType(32)(place))
            weighted = builder.fmul(weights, builder.load(of, align=8), flags=_FLAGS)
            builder.store(formula(builder, builder.load(to, align=8), weighted), to, align=8)

        return types.void(target, types.float64, source, length), build

    operation: Callable[[Any, float, Any, int], None] = intrinsic(prefer_literal=True)(typed)
    return operation


add_scaled = _row_operation(lambda builder, target, weighted: builder.fadd(target, weighted, flags=_FLAGS))
"""target += weight * source"""

scale_by = _row_operation(lambda builder, target, weighted: builder.fmul(target, weighted))
"""target *= weight * source"""
