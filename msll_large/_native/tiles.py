"""Columns as vectors of their own, in single or double precision.

A *tile* is 256 bytes of such a vector, which compiled code treats as one number: enough
independent work to keep a core's multipliers busy. One kernel so serves both precisions.
As with lanes, loads and stores are unchecked, and arrays are addressed as if they were flat.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._native.jit import intrinsic
from msll_large._native.lanes import CACHE_LINE, LANES, LANES_TYPE, VECTOR, VectorType, spread

_TILE_BITS = 2048
_INT = ir.IntType(32)
_FLUSH_SUBNORMALS = 0x8040  # x86's bits FTZ and DAZ
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _tile_type(array: Any) -> VectorType:
    return VectorType(array.dtype, _TILE_BITS // array.dtype.bitwidth)


def vector_pointer(
    context: Any, builder: Any, array_type: Any, array: Any, at: Any, count: int
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(array_type.dtype), count)
    return builder.bitcast(builder.gep(data, [at], inbounds=True), vector.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(order))


@intrinsic
def tile_length(typing_context: Any, array: Any) -> Any:
    return types.int64(array), lambda *_: ir.IntType(64)(_tile_type(array).count)


@intrinsic
def filled_tile(typing_context: Any, like: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return spread(context, builder, args[1], value, _tile_type(like))

    return _tile_type(like)(like, value), generate


@intrinsic
def load_tile(typing_context: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = vector_pointer(context, builder, array, args[0], args[1], _tile_type(array).count)
        return builder.load(pointer, align=4)

    return _tile_type(array)(array, types.int64), generate


@intrinsic
def store_tile(typing_context: Any, array: Any, at: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = vector_pointer(context, builder, array, args[0], args[1], _tile_type(array).count)
        builder.store(args[2], pointer, align=4)

    return types.none(array, types.int64, _tile_type(array)), generate


@intrinsic
def prefetch_tile(typing_context: Any, array: Any, at: Any) -> Any:
    """Ask for it to be brought into the second level of the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = vector_pointer(context, builder, array, args[0], args[1], 1)
        first = builder.bitcast(pointer, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, locality, of_data = _INT(0), _INT(2), _INT(1)
        for byte in range(0, _TILE_BITS // 8, CACHE_LINE):
            builder.call(function, [builder.gep(first, [_INT(byte)]), to_read, locality, of_data])

    return types.none(array, types.int64), generate


def _fold(combine: Any) -> Any:
    @intrinsic
    def folded(typing_context: Any, tile: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, count = args[0], tile.count
            while count := count // 2:
                low = shuffle(builder, value, value, list(range(count)))
                high = shuffle(builder, value, value, list(range(count, 2 * count)))
                value = combine(builder, low, high)
            number = builder.extract_element(value, _INT(0))
            return context.cast(builder, number, tile.dtype, types.float64)

        return types.float64(tile), generate

    return folded


#: The sum of a vector's lanes, and the largest of them if none is NaN.
tile_sum = _fold(lambda builder, a, b: builder.fadd(a, b))
tile_max = _fold(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def load_eight(typing_context: Any, array: Any, at: Any) -> Any:
    """Eight consecutive entries of either precision, as lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entries = builder.load(
            vector_pointer(context, builder, array, args[0], args[1], LANES), align=4
        )
        return entries if entries.type == VECTOR else builder.fpext(entries, VECTOR)

    return LANES_TYPE(array, types.int64), generate


@intrinsic
def store_eight(typing_context: Any, array: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = vector_pointer(context, builder, array, args[0], args[1], LANES)
        kind = ir.VectorType(context.get_value_type(array.dtype), LANES)
        entries = args[2] if kind == VECTOR else builder.fptrunc(args[2], kind)
        builder.store(entries, pointer, align=4)

    return types.none(array, types.int64, LANES_TYPE), generate


def _control_register(builder: Any, instruction: str, cell: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(cell, cgutils.voidptr_t)])


@intrinsic
def flush_subnormals(typing_context: Any) -> Any:
    """Have this thread take subnormal numbers for zero, and return the mode to restore.

    The tail of a front soon underflows in single precision, and x86 cores then slow down up to a
    hundredfold.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _IS_X86:
            return _INT(0)
        cell = cgutils.alloca_once(builder, _INT)
        _control_register(builder, "stmxcsr", cell)
        mode = builder.load(cell)
        builder.store(builder.or_(mode, _INT(_FLUSH_SUBNORMALS)), cell)
        _control_register(builder, "ldmxcsr", cell)
        return mode

    return types.int32(), generate


@intrinsic
def restore_mode(typing_context: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.none(types.int32), generate
