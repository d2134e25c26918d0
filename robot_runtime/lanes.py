"""Vector registers for kernels, where LLVM does not find the best loop by itself.

They are LLVM's portable vectors, which become one AVX-512, two AVX2 or four NEON registers.
Nothing here checks its bounds, and none of it can be called from plain Python.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8  # doubles that are worked on at once
GATHERED = 16  # pixels that `gather` fetches

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_LANE, _INDEX = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's name for LANES doubles."""


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_lanes = _Lanes("lanes")


def _pointer(context: Any, builder: Any, kind: Any, values: Any, to: Any) -> Any:
    """`values` are a matrix, a row and a column."""
    matrix = context.make_array(kind)(context, builder, values[0])
    element = cgutils.get_item_pointer(context, builder, kind, matrix, values[1:3])
    return builder.bitcast(element, to.as_pointer())


def _zeros(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_DOUBLES, [0.0] * LANES)


def _load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, matrix, values, _DOUBLES), align=8)

    return _lanes(matrix, types.intp, types.intp), emit


def _store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[3], _pointer(context, builder, matrix, values, _DOUBLES), align=8)

    return types.void(matrix, types.intp, types.intp, value), emit


def _store_down(_: Any, matrix: Any, row: Any, column: Any, four: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        a, b, c, d = cgutils.unpack_tuple(builder, values[3])

        def picked(first: Any, second: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes)
            return builder.shuffle_vector(first, second, mask)

        for odd in range(2):
            pairs = [lane + side for lane in range(odd, LANES, 2) for side in (0, LANES)]
            left, right = picked(a, b, pairs), picked(c, d, pairs)
            for even in range(0, LANES, 2):
                value = picked(left, right, [even, even + 1, LANES + even, LANES + even + 1])
                at = values[0], builder.add(values[1], _INDEX(even + odd)), values[2]
                builder.store(value, _pointer(context, builder, matrix, at, value.type), align=8)

    return types.void(matrix, types.intp, types.intp, four), emit


def _add_scaled(_: Any, total: Any, weight: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        one = builder.insert_element(ir.Constant(_DOUBLES, None), values[1], _LANE(0))
        every = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_LANE, LANES), None))
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{LANES}f64"
        )
        return builder.call(fused, [every, values[2], values[0]])

    return _lanes(total, types.float64, value), emit


def _gather(_: Any, source: Any, table: Any, at: Any, target: Any, to: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pixels, offsets, result = (
            context.make_array(signature.args[i])(context, builder, values[i]).data
            for i in (0, 1, 3)
        )
        # Two offsets to a load, low end first, as x86 and ARM keep them.
        pairs = builder.bitcast(builder.gep(offsets, [values[2]]), _INDEX.as_pointer())
        found = ir.Constant(ir.VectorType(ir.IntType(8), GATHERED), None)
        for lane in range(GATHERED):
            pair = builder.load(builder.gep(pairs, [_INDEX(lane // 2)]), align=4)
            offset = builder.and_(builder.lshr(pair, _INDEX(32 * (lane % 2))), _INDEX(2**32 - 1))
            pixel = builder.load(builder.gep(pixels, [offset]))
            found = builder.insert_element(found, pixel, _LANE(lane))
        place = builder.bitcast(builder.gep(result, [values[4]]), found.type.as_pointer())
        builder.store(found, place, align=1)

    return types.void(source, table, types.intp, target, types.intp), emit


def _prefetch(_: Any, source: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = builder.gep(
            context.make_array(source)(context, builder, values[0]).data, values[1:]
        )
        kind = ir.FunctionType(ir.VoidType(), [place.type, _LANE, _LANE, _LANE])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _LANE(0), _LANE(2), _LANE(1)])  # to read, from level 2, as data

    return types.void(source, types.intp), emit


def _square(_: Any, source: Any, at: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pixels, pair = context.make_array(source)(context, builder, values[0]).data, ir.IntType(16)
        top, bottom = (
            builder.load(builder.bitcast(builder.gep(pixels, [offset]), pair.as_pointer()), align=1)
            for offset in (values[1], builder.add(values[1], values[2]))
        )
        return builder.or_(
            builder.zext(top, _LANE), builder.shl(builder.zext(bottom, _LANE), _LANE(16))
        )

    return types.uint32(source, types.intp, types.intp), emit


Intrinsic = Callable[..., Any]
zeros: Intrinsic = intrinsic(_zeros)
load: Intrinsic = intrinsic(_load)  # (matrix, row, column): from there along the row
store: Intrinsic = intrinsic(_store)  # (matrix, row, column, lanes)
store_down: Intrinsic = intrinsic(_store_down)  # (matrix, row, column, four lanes): as columns
add_scaled: Intrinsic = intrinsic(_add_scaled)  # (total, weight, lanes)
# (pixels, offsets, at, target, to): target[to + i] = pixels[offsets[at + i]], each taken as flat
gather: Intrinsic = intrinsic(_gather)
square: Intrinsic = intrinsic(_square)  # (pixels, at, width): two by two, a byte each from low up
prefetch: Intrinsic = intrinsic(_prefetch)  # (pixels, at): start reading, and do not wait
