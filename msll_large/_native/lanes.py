"""Eight float64 values that compiled code treats as one number.

A *panel* is an (n, 8) array: eight columns interleaved, so that one pass over a sparse matrix
serves them all with one vector instruction per entry. A *block* is a stack of panels,
(groups, n, 8). LLVM lowers the lanes to whatever vector width the machine has.

`load` and `store` address any C-contiguous array by flat row, unchecked. On a 1-D array they
move single numbers, so the same kernel also compiles for one column.
"""

import ctypes
import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from msll_large._native.jit import intrinsic
from msll_large._typing import Array

LANES = 8
VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
CACHE_LINE = 64  # bytes


class VectorType(types.Type):
    """So many floats of one precision, with arithmetic among themselves and with numbers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


LANES_TYPE = VectorType(types.float64, LANES)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        element = manager.lookup(numba_type.dtype).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(element, numba_type.count))


def padded(count: int) -> int:
    """The least multiple of the lane count that holds `count` columns."""
    return -(-count // LANES) * LANES


def aligned_zeros(*shape: int, dtype: Any = float) -> Array:
    """Zeros that start on a cache line. Pages that are never touched cost no memory."""
    size = math.prod(shape)
    raw = np.zeros(size + CACHE_LINE, dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % CACHE_LINE // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def to_block(columns: Array) -> Array:
    """Interleave the columns of an (n, c) array into a block."""
    rows, count = columns.shape
    block = aligned_zeros(padded(count) // LANES, rows, LANES)
    for group, first in enumerate(range(0, count, LANES)):
        block[group, :, : min(LANES, count - first)] = columns[:, first : first + LANES]
    return block


def to_panels(columns: Array) -> Array:
    """The same, with the panels one below the other: (groups n, 8)."""
    return to_block(columns).reshape(-1, LANES)


def from_block(block: Array) -> Array:
    """The (n, 8 groups) array that a block holds."""
    return block.transpose(1, 0, 2).reshape(block.shape[1], -1)


def spread(context: Any, builder: Any, value: Any, value_type: Any, kind: Any = LANES_TYPE) -> Any:
    """Emit a vector of this `kind` that holds the value, unless that is one already."""
    if value_type == kind:
        return value
    scalar = context.cast(builder, value, value_type, kind.dtype)
    first = builder.insert_element(context.get_value_type(kind)(None), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, kind.count)(None))


def row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, row_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    if array_type.ndim > 1:
        data = builder.bitcast(data, VECTOR.as_pointer())
    return builder.gep(data, [context.cast(builder, args[1], row_type, types.intp)], inbounds=True)


def _element(array: Any) -> Any:
    return LANES_TYPE if array.ndim > 1 else types.float64


@intrinsic
def load(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(row_pointer(context, builder, signature, args), align=8)

    return _element(array)(array, row), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        item = spread(context, builder, args[2], value) if array.ndim > 1 else args[2]
        builder.store(item, row_pointer(context, builder, signature, args), align=8)

    return types.none(array, row, value), generate


@intrinsic
def filled(typing_context: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a row of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return spread(context, builder, args[1], value) if like.ndim > 1 else args[1]

    return _element(like)(like, value), generate


@intrinsic
def lane(typing_context: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args) if row == LANES_TYPE else args[0]

    return types.float64(row, types.intp), generate


@intrinsic
def with_lane(typing_context: Any, row: Any, index: Any, value: Any) -> Any:
    """`row` with one lane replaced."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[2], args[1]) if row == LANES_TYPE else args[2]

    return row(row, types.intp, types.float64), generate


@intrinsic
def lane_count(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, LANES if array.ndim > 1 else 1)

    return types.intp(array), generate


@intrinsic
def root(typing_context: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.sqrt.v{LANES}f64" if row == LANES_TYPE else "llvm.sqrt.f64"
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return row(row), generate


@intrinsic
def magnitude(typing_context: Any, row: Any) -> Any:
    """The absolute value of each lane, of any vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = f"v{row.count}f{row.dtype.bitwidth}" if isinstance(row, VectorType) else "f64"
        kind = ir.FunctionType(args[0].type, [args[0].type])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.{size}")
        return builder.call(function, args)

    return row(row), generate


@intrinsic
def larger(typing_context: Any, first: Any, second: Any) -> Any:
    """Lane by lane, of any vectors; the first where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[1], args[0]), args[1], args[0])

    return first(first, first), generate


@intrinsic
def has_nan(typing_context: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_unordered("uno", args[0], args[0]), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(LANES_TYPE), generate


@intrinsic
def largest(typing_context: Any, row: Any) -> Any:
    """The largest lane; NaN if any lane is."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if row != LANES_TYPE:
            return args[0]
        value = args[0]
        for shift in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INT, LANES), [i ^ shift for i in range(LANES)])
            other = builder.shuffle_vector(value, value, order)
            keep = builder.or_(
                builder.fcmp_ordered(">", value, other), builder.fcmp_unordered("uno", value, value)
            )
            value = builder.select(keep, value, other)
        return builder.extract_element(value, _INT(0))

    return types.float64(row), generate


def part_of(parts: int) -> Any:
    """A function `(panels, index)` that views one of so many equal parts of a stack of panels.

    Without reference counting, only an intrinsic may return a view.
    """

    @intrinsic
    def part(typing_context: Any, panels: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            view = context.make_array(panels)(context, builder, args[0])
            rows = builder.udiv(builder.extract_value(view.shape, 0), args[1].type(parts))
            view.shape = builder.insert_value(view.shape, rows, 0)
            view.nitems = size = builder.mul(rows, rows.type(LANES))
            view.data = builder.gep(view.data, [builder.mul(size, args[1])])
            return view._getvalue()

        return panels(panels, types.intp), generate

    return part


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (
            spread(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(a, b, flags=("contract",))

    def typer(left: Any, right: Any) -> Any:
        kinds = {kind for kind in (left, right) if isinstance(kind, VectorType)}
        return kinds.pop() if len(kinds) == 1 else None

    for each in operators:
        type_callable(each)(lambda context: typer)
        for pair in (
            (VectorType, VectorType),
            (VectorType, types.Number),
            (types.Number, VectorType),
        ):
            lower_builtin(each, *pair)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)
