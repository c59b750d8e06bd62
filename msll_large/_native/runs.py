"""Element-wise work that fills all eight lanes, on panels and on single vectors alike.

A *run* is one row of a panel, or eight consecutive entries of a vector. So the loop

    for row in range(0, size, run_length(a)):
        total += load_run(a, row, size - row) * load_run(b, row, size - row)

serves both, and `per_column(a, total)` then gives a product for each column.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._native.jit import inlined, intrinsic
from msll_large._native.lanes import LANES, LANES_TYPE, VECTOR, row_pointer
from msll_large._typing import Array

_INT, _WORD = ir.IntType(32), ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(row_pointer(context, builder, signature, args), VECTOR.as_pointer())


def _partly(builder: Any, source: Any, target: Any, count: Any) -> None:
    number = ir.DoubleType().as_pointer()
    source, target = builder.bitcast(source, number), builder.bitcast(target, number)
    cgutils.memcpy(builder, target, source, count)


@intrinsic
def run_length(typing_context: Any, array: Any) -> Any:
    """The rows in a run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _WORD(1 if array.ndim > 1 else LANES)

    return types.int64(array), generate


@intrinsic
def zero_run(typing_context: Any) -> Any:
    return LANES_TYPE(), lambda *_: ir.Constant(VECTOR, None)


@intrinsic
def load_run(typing_context: Any, array: Any, row: Any, left: Any) -> Any:
    """The run from `row` on, with zeros beyond the `left` rows that remain."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        if array.ndim > 1:
            return builder.load(address, align=8)
        result, rest = cgutils.alloca_once(builder, VECTOR), cgutils.alloca_once(builder, VECTOR)
        full = builder.icmp_signed(">=", args[2], _WORD(LANES))
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=8), result)
            with part:
                builder.store(ir.Constant(VECTOR, None), rest)
                _partly(builder, address, rest, args[2])
                builder.store(builder.load(rest), result)
        return builder.load(result)

    return LANES_TYPE(array, row, types.int64), generate


@intrinsic
def store_run(typing_context: Any, array: Any, row: Any, left: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        if array.ndim > 1:
            builder.store(args[3], address, align=8)
            return
        rest = cgutils.alloca_once(builder, VECTOR)
        full = builder.icmp_signed(">=", args[2], _WORD(LANES))
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(args[3], address, align=8)
            with part:
                builder.store(args[3], rest)
                _partly(builder, rest, address, args[2])

    return types.none(array, row, types.int64, LANES_TYPE), generate


@intrinsic
def per_column(typing_context: Any, like: Any, run: Any) -> Any:
    """A sum of runs as a row of the array `like`: for a vector, the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[1]
        if like.ndim > 1:
            return total
        for shift in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INT, LANES), [i ^ shift for i in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, order))
        return builder.extract_element(total, _INT(0))

    return (LANES_TYPE if like.ndim > 1 else types.float64)(like, LANES_TYPE), generate


@inlined
def inner(a: Array, b: Array) -> Any:
    """The inner product of each column."""
    size, total = len(a), zero_run()
    for row in range(0, size, run_length(a)):
        total += load_run(a, row, size - row) * load_run(b, row, size - row)
    return per_column(a, total)


@inlined
def copy(target: Array, source: Array) -> None:
    """Into the first rows of `target`."""
    size = len(source)
    for row in range(0, size, run_length(source)):
        store_run(target, row, size - row, load_run(source, row, size - row))


@inlined
def set_zero(target: Array) -> None:
    size = len(target)
    for row in range(0, size, run_length(target)):
        store_run(target, row, size - row, zero_run())


@inlined
def set_scaled(target: Array, scale: Any, source: Array) -> None:
    size = len(target)
    for row in range(0, size, run_length(target)):
        store_run(target, row, size - row, scale * load_run(source, row, size - row))


@inlined
def add_scaled(target: Array, base: Array, scale: Any, change: Array) -> None:
    """target = base + scale change."""
    size = len(target)
    for row in range(0, size, run_length(target)):
        left = size - row
        store_run(
            target, row, left, load_run(base, row, left) + scale * load_run(change, row, left)
        )
