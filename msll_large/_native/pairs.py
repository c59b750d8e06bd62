"""Four complex numbers in a row of lanes: their real parts, and then their imaginary parts."""

from typing import Any

from llvmlite import ir

from msll_large._native.jit import inlined, intrinsic
from msll_large._native.lanes import LANES, LANES_TYPE, VECTOR
from msll_large._native.squares import shuffled, times, whole_rows

PAIRS = LANES // 2
_REAL, _IMAGINARY = list(range(PAIRS)), list(range(PAIRS, LANES))


def _shuffle(order: list[int]) -> Any:
    """From 0 the lanes are a row's, and from LANES those of its negative."""

    @intrinsic
    def rearranged(typing_context: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            chosen = order if row == LANES_TYPE else whole_rows(order)
            return shuffled(builder, args[0], builder.fneg(args[0]), chosen)

        return row(row), generate

    return rearranged


_NEGATED = [LANES + each for each in _IMAGINARY]
#: The real, or the imaginary, parts as real factors.
real_parts, imaginary_parts = _shuffle(_REAL + _REAL), _shuffle(_IMAGINARY + _IMAGINARY)
times_i, conjugate = _shuffle(_NEGATED + _REAL), _shuffle(_REAL + _NEGATED)


@inlined
def complex_product(a: Any, b: Any) -> Any:
    """`b` may be a square."""
    return times(real_parts(a), b) + times(imaginary_parts(a), times_i(b))


@inlined
def complex_inverse(a: Any) -> Any:
    real, imaginary = real_parts(a), imaginary_parts(a)
    return conjugate(a) / (real * real + imaginary * imaginary)


@intrinsic
def where_nonzero(typing_context: Any, test: Any, chosen: Any, other: Any) -> Any:
    """Lane by lane: `chosen` where `test` is not zero, else `other`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(
            builder.fcmp_unordered("!=", args[0], ir.Constant(VECTOR, None)), args[1], args[2]
        )

    return LANES_TYPE(test, chosen, other), generate
