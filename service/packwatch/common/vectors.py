"""Arithmetic on the short rows of a filter's matrices, as single vector operations.

LLVM unrolls a short loop of fixed length before it tries to vectorise it, and numba leaves off the pass
that would pack the pieces again. So a row of two dozen numbers, written as a loop, is done one number at a
time. Each loop here is therefore replaced by vector instructions, if `length` is a constant and the rows
are contiguous. That rests on numba's internals, so it is tried first, and the loop stays if it fails.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit, types

from packwatch.common.arrays import Floats
from packwatch.common.jit import specialise

log = logging.getLogger(__name__)

_RowOperation = Callable[[Floats, float, Floats, int], None]


def add_scaled(target: Floats, weight: float, source: Floats, length: int) -> None:
    for j in range(length):
        target[j] += weight * source[j]


def scale_by(target: Floats, weight: float, source: Floats, length: int) -> None:
    for j in range(length):
        target[j] *= weight * source[j]


def _packed(instruction: str, count: int) -> _RowOperation:
    """`target = instruction(target, weight * source)` on `count` elements, as LLVM's vector instructions."""
    from llvmlite import ir
    from numba.extending import intrinsic

    vector = ir.VectorType(ir.DoubleType(), count)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, of = (
            builder.bitcast(context.make_array(row)(context, builder, value).data, vector.as_pointer())
            for row, value in zip(signature.args[::2], arguments[::2], strict=True)
        )
        weights = ir.Constant(vector, None)
        for place in range(count):
            weights = builder.insert_element(weights, arguments[1], ir.IntType(32)(place))
        weighted = builder.fmul(weights, builder.load(of, align=8), flags=("contract",))
        result = getattr(builder, instruction)(builder.load(to, align=8), weighted, flags=("contract",))
        builder.store(result, to, align=8)

    @intrinsic  # type: ignore[untyped-decorator]
    def packed(_: Any, target: Any, weight: Any, source: Any) -> Any:
        return types.void(target, types.float64, source), build

    def operation(target: Floats, weight: float, source: Floats, length: int) -> None:
        packed(target, weight, source)

    return operation


@cache
def _packing_works() -> bool:
    """Asked only while a kernel is being compiled, so a start from the cache does not pay for it."""
    target = np.ones(3)
    try:
        njit(_packed("fadd", 2))(target, 2.0, np.ones(3), 2)
    except Exception as error:
        log.warning("Kernels will be slower: this numba has no vector instructions for them (%r).", error)
        return False
    return target.tolist() == [3.0, 3.0, 1.0]


def _offer_packed(loop: _RowOperation, instruction: str) -> None:
    def choose(target: Floats, weight: float, source: Floats, length: int) -> _RowOperation:
        """Is given numba's types of the arguments. numba wants the signature of the loop, to the letter."""
        count = getattr(length, "literal_value", None)
        rows: tuple[Any, Any] = target, source
        fits = count and all((row.dtype, row.ndim, row.layout) == (types.float64, 1, "C") for row in rows)
        return _packed(instruction, int(count or 0)) if fits and _packing_works() else loop

    specialise(loop, choose)


_offer_packed(add_scaled, "fadd")
_offer_packed(scale_by, "fmul")
