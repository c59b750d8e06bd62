"""Eight rows of lanes as one number, so that code for one column also serves eight at once.

Where a column holds eight values in a row of lanes, eight columns hold them in a *square*: its k-th
row has the k-th value of each column. An array of shape (n, 8, 8) holds squares. The functions
here take rows and squares alike.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from msll_large._native.jit import inlined, intrinsic
from msll_large._native.lanes import LANES, LANES_TYPE, VECTOR

_SQUARE = ir.VectorType(ir.DoubleType(), LANES * LANES)
_ALL = range(LANES)


class _SquareType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Square")


SQUARE_TYPE = _SquareType()


@register_model(_SquareType)
class _SquareModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _SQUARE)


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def whole_rows(order: list[int]) -> list[int]:
    return [LANES * k + column for k in order for column in _ALL]


def _element(array: Any) -> Any:
    return SQUARE_TYPE if array.ndim == 3 else LANES_TYPE


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, args[0]).data
    data = builder.bitcast(data, (_SQUARE if array.ndim == 3 else VECTOR).as_pointer())
    return builder.gep(data, [context.cast(builder, args[1], index, types.intp)], inbounds=True)


@intrinsic
def fetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=8)

    return _element(array)(array, index), generate


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)

    return types.none(array, index, _element(array)), generate


@intrinsic
def zero_for(typing_context: Any, array: Any) -> Any:
    kind = _SQUARE if array.ndim == 3 else VECTOR
    return _element(array)(array), lambda *_: ir.Constant(kind, None)


@intrinsic
def shared(typing_context: Any, row: Any, like: Any) -> Any:
    """Eight values that are the same for each column of `like`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if like == LANES_TYPE:
            return args[0]
        return shuffled(builder, args[0], args[0], [k for k in _ALL for _ in _ALL])

    return like(row, like), generate


@intrinsic
def repeated(typing_context: Any, columns: Any) -> Any:
    """The square that has one value for each column, eight times."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffled(builder, args[0], args[0], whole_rows([0] * LANES))

    return SQUARE_TYPE(columns), generate


@intrinsic
def summed(typing_context: Any, square: Any) -> Any:
    """Each column's sum, as a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [shuffled(builder, args[0], args[0], whole_rows([k])) for k in _ALL]
        while len(rows) > 1:
            rows = [
                builder.fadd(a, b, flags=("contract",))
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return LANES_TYPE(square), generate


@intrinsic
def transformed(typing_context: Any, table: Any, first: Any, values: Any) -> Any:
    """Each column's eight values, times the matrix whose columns are rows from `first` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, totals = _pointer(context, builder, signature, args), [None, None]
        for k in _ALL:
            weights = builder.load(builder.gep(start, [ir.IntType(64)(k)]), align=8)
            order = [k] * LANES
            if values == SQUARE_TYPE:
                weights = shuffled(builder, weights, weights, [m for m in _ALL for _ in _ALL])
                order = whole_rows(order)
            term = builder.fmul(
                weights, shuffled(builder, args[2], args[2], order), flags=("contract",)
            )
            chain = k % 2 if values == LANES_TYPE else 0  # a square has enough to do side by side
            totals[chain] = (
                builder.fadd(totals[chain], term, flags=("contract",)) if totals[chain] else term
            )
        return builder.fadd(*totals) if totals[1] else totals[0]

    return values(table, first, values), generate


@inlined
def times(row: Any, values: Any) -> Any:
    return shared(row, values) * values


def _define_arithmetic(instruction: str, *operators: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))

    def typer(left: Any, right: Any) -> Any:
        return SQUARE_TYPE if left == right == SQUARE_TYPE else None

    for each in operators:
        type_callable(each)(lambda context: typer)
        lower_builtin(each, SQUARE_TYPE, SQUARE_TYPE)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
