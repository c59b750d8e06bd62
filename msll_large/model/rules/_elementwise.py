"""The ufuncs of NumPy and scipy.special in terms of the tape's operations, by their names.

Each rule gets symbols, and need not mind the kind of its result. A smooth function tells extreme
arguments by equalities, since the integrator would watch an inequality or a floor as a switch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from msll_large.model import _opcodes as op
from msll_large.model._symbols import join_parts, known, record, symbol
from msll_large.model._tape import ONE

_MAX_MULTIPLIED_POWER = 8
_EXPREL_SERIES_BELOW = 1e-3  # where the quotient's derivative would lose its digits
_ROUNDER = 1.5 * 2.0**52  # near it, floats are the whole numbers
_RESCALE = 2.0**600  # it brings any square that overflows, or underflows, back into range
_ABSORBS_TINY = 1e-270  # what vanishes in a sum with this is near to underflow


def _recorded(operation: int) -> Callable[..., Any]:
    return functools.partial(record, operation)


select, sqrt, exp, expm1, log, log1p = map(
    _recorded, (op.SELECT, op.SQRT, op.EXP, op.EXPM1, op.LOG, op.LOG1P)
)
sin, cos, arctan2, floor, finite, maximum, minimum = map(
    _recorded, (op.SIN, op.COS, op.ARCTAN2, op.FLOOR, op.FINITE, op.MAXIMUM, op.MINIMUM)
)
less, equal = _recorded(op.LESS), _recorded(op.EQUAL)


def sign(x: Any) -> Any:
    return less(0.0, x) - less(x, 0.0)


def trunc(x: Any) -> Any:
    return sign(x) * floor(abs(x))


def _whole_power(base: Any, exponent: int) -> Any:
    if exponent < 0:
        return 1.0 / _whole_power(base, -exponent)
    if exponent == 0:
        return symbol(base.tape, np.full(base.shape, ONE))
    if exponent == 1:
        return base
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _is_small_and_whole(exponents: Any) -> bool:
    if exponents is None or np.iscomplexobj(exponents):
        return False
    return bool(np.all((np.abs(exponents) <= _MAX_MULTIPLIED_POWER) & (exponents % 1 == 0)))


def _power(base: Any, exponent: Any) -> Any:
    exponents = known(exponent)
    if exponents is not None and not exponent.ndim and exponents == 0.5:
        return sqrt(base)
    if not _is_small_and_whole(exponents):
        return record(op.POWER, base, exponent)
    if not exponent.ndim:
        return _whole_power(base, int(exponents))
    ids = np.full(np.broadcast_shapes(base.shape, exponent.shape), ONE)
    for each in np.unique(exponents):  # as in the orders of reactions
        np.copyto(ids, _whole_power(base, int(each)).ids, where=exponents == each)
    return symbol(base.tape, ids)


def _fmod(a: Any, b: Any) -> Any:
    return a - b * trunc(a / b)


def _floor_divide(a: Any, b: Any) -> Any:
    """The rounded quotient may reach a whole number that the true one stays under."""
    quotient = floor(a / b)
    return quotient - less(record(op.FMA, -quotient, b, a) * b, 0.0)


def _rint(x: Any) -> Any:
    """Halves go to the even neighbour."""
    above = floor(x + 0.5)
    return select(equal(above - x, 0.5), 2.0 * floor(0.5 * above), above)


def _logaddexp(a: Any, b: Any) -> Any:
    high = select(less(a, b), b, a)
    total = high + log1p(exp(select(less(a, b), a, b) - high))
    return select(equal(1.0 / high, 0.0), high, total)


def _nearest_whole(x: Any) -> Any:
    """With the derivative of x itself."""
    return (x + _ROUNDER) - _ROUNDER


def _logarithm(base: float, x: Any) -> Any:
    """Exact at the powers of the base, where a floor may follow."""
    rough = log(x) / math.log(base)
    whole = _nearest_whole(rough)
    return select(equal(base**whole, x), whole, rough)


def _cbrt(x: Any) -> Any:
    """One Newton step makes up for the rounding of 1 / 3."""
    rough = sign(x) * abs(x) ** (1 / 3)
    step = (x / (rough * rough) - rough) / 3.0
    return rough + select(equal(step, step), step, 0.0)


def _hypot(a: Any, b: Any) -> Any:
    squares = a * a + b * b
    scale = select(equal(squares + _ABSORBS_TINY, _ABSORBS_TINY), _RESCALE, 1.0)
    scale = select(equal(squares, math.inf), 1 / _RESCALE, scale)
    a, b = scale * a, scale * b
    return sqrt(a * a + b * b) / scale


def _unless_large(x: Any, inverse: Any) -> Any:
    """An inverse hyperbolic function at x, or the log(2 x) that it tends to."""
    return select(equal(x * x + 1.0, x * x), log(x) + math.log(2), inverse)


def _arcsinh(x: Any) -> Any:
    side = select(less(x, 0.0), -1.0, 1.0)
    size = side * x
    return side * _unless_large(size, log1p(size + x * x / (1.0 + sqrt(1.0 + x * x))))


def _exprel(x: Any) -> Any:
    series = 1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
    return select(less(abs(x), _EXPREL_SERIES_BELOW), series, expm1(x) / x)


def _gamma(x: Any) -> Any:
    is_odd = floor(x) - 2.0 * floor(0.5 * x)
    size = exp(record(op.LOG_GAMMA, x))
    size = select(equal(x, _nearest_whole(x)), _nearest_whole(size), size)  # a factorial
    return select(less(x, 0.0) * is_odd, -1.0, 1.0) * size


def _truth(x: Any) -> Any:
    return select(x, 1.0, 0.0)


REAL: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: record(op.FMA, a, 1.0, b),
    "subtract": lambda a, b: record(op.FMA, b, -1.0, a),
    "multiply": _recorded(op.FMA),
    "divide": _recorded(op.DIVIDE),
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: record(op.FMA, -_floor_divide(a, b), b, a),
    "fmod": _fmod,
    "negative": lambda x: record(op.FMA, x, -1.0),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "reciprocal": lambda x: 1.0 / x,
    "square": lambda x: x * x,
    "power": _power,
    "float_power": _power,
    "less": less,
    "greater": lambda a, b: less(b, a),
    "less_equal": _recorded(op.LESS_EQUAL),
    "greater_equal": lambda a, b: record(op.LESS_EQUAL, b, a),
    "equal": equal,
    "not_equal": lambda a, b: 1.0 - equal(a, b),
    "logical_and": lambda a, b: select(a, _truth(b), 0.0),
    "logical_or": lambda a, b: select(a, 1.0, _truth(b)),
    "logical_xor": lambda a, b: 1.0 - equal(_truth(a), _truth(b)),
    "logical_not": lambda x: equal(x, 0.0),
    "isnan": lambda x: 1.0 - equal(x, x),
    "isinf": lambda x: equal(abs(x), math.inf),
    "isfinite": lambda x: less(abs(x), math.inf),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda a, b: select(equal(a, a), select(less(a, b), b, a), b),
    "fmin": lambda a, b: select(equal(a, a), select(less(b, a), b, a), b),
    "absolute": _recorded(op.ABS),
    "fabs": _recorded(op.ABS),
    "sign": sign,
    "copysign": lambda a, b: select(less(b, 0.0), -abs(a), abs(a)),
    "heaviside": lambda x, middle: select(equal(x, 0.0), middle, less(0.0, x)),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "trunc": trunc,
    "rint": _rint,
    "sqrt": sqrt,
    "cbrt": _cbrt,
    "hypot": _hypot,
    "exp": exp,
    "exp2": lambda x: 2.0**x,
    "exp10": lambda x: 10.0**x,
    "expm1": expm1,
    "log": log,
    "log2": lambda x: _logarithm(2.0, x),
    "log10": lambda x: _logarithm(10.0, x),
    "log1p": log1p,
    "logaddexp": _logaddexp,
    "sin": sin,
    "cos": cos,
    "tan": lambda x: sin(x) / cos(x),
    "arctan": _recorded(op.ARCTAN),
    "arctan2": arctan2,
    "arcsin": lambda x: arctan2(x, sqrt((1.0 - x) * (1.0 + x))),
    "arccos": lambda x: arctan2(sqrt((1.0 - x) * (1.0 + x)), x),
    "sinh": lambda x: 0.5 * (expm1(x) - expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "tanh": _recorded(op.TANH),
    "arcsinh": _arcsinh,
    "arccosh": lambda x: _unless_large(x, log1p(x - 1.0 + sqrt(x - 1.0) * sqrt(x + 1.0))),
    "arctanh": lambda x: 0.5 * (log1p(x) - log1p(-x)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "erf": _recorded(op.ERF),
    "erfc": _recorded(op.ERFC),
    "ndtr": lambda x: 0.5 * record(op.ERFC, -math.sqrt(0.5) * x),
    "expit": lambda x: exp(-_logaddexp(0.0, -x)),
    "log_expit": lambda x: -_logaddexp(0.0, -x),
    "logit": lambda x: log(x) - log1p(-x),
    "exprel": _exprel,
    "xlogy": lambda a, b: record(op.CHAIN, a, log(b)),
    "xlog1py": lambda a, b: record(op.CHAIN, a, log1p(b)),
    "gammaln": _recorded(op.LOG_GAMMA),
    "gamma": _gamma,
}


def _complex_product(a: Any, b: Any) -> Any:
    return join_parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _complex_quotient(a: Any, b: Any) -> Any:
    if b.dtype != complex:
        return join_parts(a.real / b, a.imag / b)
    return a * np.conjugate(b) / (b.real * b.real + b.imag * b.imag)


def _complex_exp(z: Any) -> Any:
    size = exp(z.real)
    return join_parts(size * cos(z.imag), size * sin(z.imag))


def _complex_log(z: Any) -> Any:
    return join_parts(log(abs(z)), arctan2(z.imag, z.real))


def _complex_power(base: Any, exponent: Any) -> Any:
    exponents = known(exponent)
    if not exponent.ndim and _is_small_and_whole(exponents):
        return _whole_power(base, int(exponents)).astype(complex)
    angle = arctan2(base.imag, base.real)
    if exponent.dtype != complex:  # which also serves a base of zero
        return abs(base) ** exponent * _complex_exp(1j * angle * exponent)
    return _complex_exp(exponent * _complex_log(base))


def _complex_tanh(z: Any) -> Any:
    real, imaginary = record(op.TANH, z.real), np.tan(z.imag)
    return join_parts(real, imaginary) / join_parts(1.0, real * imaginary)


def _complex_sin(z: Any) -> Any:
    return join_parts(sin(z.real) * np.cosh(z.imag), cos(z.real) * np.sinh(z.imag))


def _complex_cos(z: Any) -> Any:
    return join_parts(cos(z.real) * np.cosh(z.imag), -sin(z.real) * np.sinh(z.imag))


# For a complex operand. The others may be real.
COMPLEX: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: join_parts(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: join_parts(a.real - b.real, a.imag - b.imag),
    "multiply": _complex_product,
    "divide": _complex_quotient,
    "negative": lambda z: join_parts(-z.real, -z.imag),
    "positive": lambda z: z.copy(),
    "conjugate": lambda z: join_parts(z.real, -z.imag),
    "reciprocal": lambda z: 1.0 / z,
    "square": lambda z: z * z,
    "power": _complex_power,
    "absolute": lambda z: sqrt(z.real * z.real + z.imag * z.imag),
    "equal": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "not_equal": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "sqrt": lambda z: z**0.5,
    "exp": _complex_exp,
    "log": _complex_log,
    "sin": _complex_sin,
    "cos": _complex_cos,
    "sinh": lambda z: -1j * _complex_sin(1j * z),
    "cosh": lambda z: _complex_cos(1j * z),
    "tanh": _complex_tanh,
}
