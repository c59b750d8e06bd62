"""Tuples of eight numbers, or of eight rows of lanes, which stay in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._native.jit import intrinsic
from msll_large._native.lanes import LANES, LANES_TYPE, VECTOR, spread
from msll_large._native.tiles import shuffle, vector_pointer


def _loads(builder: Any, data: Any, at: Any, step: Any) -> list[Any]:
    first = builder.gep(data, [at], inbounds=True)
    offsets = [builder.mul(step, step.type(i)) for i in range(LANES)]
    return [builder.load(builder.gep(first, [each], inbounds=True), align=4) for each in offsets]


@intrinsic
def spaced(typing_context: Any, array: Any, first: Any, step: Any) -> Any:
    """Rows of a panel, or entries of a vector, `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        if array.ndim > 1:
            data = builder.bitcast(data, VECTOR.as_pointer())
        items = _loads(builder, data, *args[1:])
        return context.make_tuple(builder, signature.return_type, items)

    item = LANES_TYPE if array.ndim > 1 else array.dtype
    return types.UniTuple(item, LANES)(array, types.int64, types.int64), generate


@intrinsic
def looked_up(typing_context: Any, values: Any, places: Any, first: Any, step: Any) -> Any:
    """The values at the entries of `places`, a flat uint32 array, that are `step` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(values)(context, builder, args[0]).data
        table = context.make_array(places)(context, builder, args[1]).data
        items = [
            builder.load(builder.gep(data, [builder.zext(place, ir.IntType(64))], inbounds=True))
            for place in _loads(builder, table, *args[2:])
        ]
        return context.make_tuple(builder, signature.return_type, items)

    return types.UniTuple(values.dtype, LANES)(values, places, types.int64, types.int64), generate


@intrinsic
def as_lanes(typing_context: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = VECTOR(None)
        for i, number in enumerate(cgutils.unpack_tuple(builder, args[0])):
            lanes = builder.insert_element(lanes, number, ir.IntType(32)(i))
        return lanes

    return LANES_TYPE(numbers), generate


@intrinsic
def add_products(typing_context: Any, sums: Any, weights: Any, rows: Any) -> Any:
    """Each of the sums plus its weight times its row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals, parts = [], (cgutils.unpack_tuple(builder, each) for each in args)
        for total, weight, row in zip(*parts, strict=True):
            factor = spread(context, builder, weight, types.float64)
            product = builder.fmul(factor, row, flags=("contract",))
            totals.append(builder.fadd(total, product, flags=("contract",)))
        return context.make_tuple(builder, sums, totals)

    return sums(sums, weights, rows), generate


@intrinsic
def store_vectors(
    typing_context: Any, array: Any, at: Any, pitch: Any, count: Any, square: Any
) -> Any:
    """Store the first `count` of a tuple of lanes, `pitch` entries apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target, at, pitch, count, vectors = args
        for i, vector in enumerate(cgutils.unpack_tuple(builder, vectors)):
            with builder.if_then(builder.icmp_signed("<", count.type(i), count)):
                builder.store(
                    vector, vector_pointer(context, builder, array, target, at, LANES), align=8
                )
            at = builder.add(at, pitch)

    return types.none(array, types.int64, types.int64, types.int64, square), generate


@intrinsic
def transposed(typing_context: Any, square: Any) -> Any:
    """Of a tuple of eight rows of lanes. Each round swaps blocks of half the last one's width."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, args[0])
        for width in 4, 2, 1:
            upper = [LANES + i - width if i & width else i for i in range(LANES)]
            lower = [i + width for i in upper]
            for i in range(LANES):
                if not i & width:
                    pair = rows[i], rows[i + width]
                    rows[i] = shuffle(builder, *pair, upper)
                    rows[i + width] = shuffle(builder, *pair, lower)
        return context.make_tuple(builder, square, rows)

    return square(square), generate
