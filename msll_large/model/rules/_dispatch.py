"""From an operator or a ufunc to its rule, with NumPy's promotion of the kinds of number."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large.model._registry import RULES, call_by_rule, rule
from msll_large.model._symbols import (
    BOOL,
    COMPLEX,
    FLOAT,
    INT,
    Scalar,
    Vector,
    find_tape,
    known,
    lift,
    lift_all,
)
from msll_large.model._tape import Tape, Untraceable, WritesConstant
from msll_large.model.rules import _elementwise
from msll_large.model.rules._deferred import LinearMap, Scaled

_PREDICATES = {
    "less", "greater", "less_equal", "greater_equal", "equal", "not_equal", "isnan", "isinf",
    "isfinite", "logical_and", "logical_or", "logical_xor", "logical_not",
}  # fmt: skip
# Of integers, these give integers.
_WHOLE = {
    "add", "subtract", "multiply", "floor_divide", "remainder", "fmod", "negative", "positive",
    "conjugate", "square", "power", "maximum", "minimum", "fmax", "fmin", "absolute", "sign",
    "floor", "ceil", "trunc",
}  # fmt: skip
# What these mean if all operands are NumPy's booleans.
_LOGICAL = {
    "add": "logical_or", "maximum": "logical_or", "fmax": "logical_or", "bitwise_or": "logical_or",
    "multiply": "logical_and", "minimum": "logical_and", "fmin": "logical_and",
    "bitwise_and": "logical_and", "bitwise_xor": "logical_xor", "invert": "logical_not",
}  # fmt: skip
_KEEPS_BOOLEANS = {"absolute", "floor", "ceil", "trunc"}


def apply_ufunc(name: str, *operands: Any) -> Any:
    if name == "matmul":
        return RULES["numpy.matmul"](*operands)
    if (scaled := Scaled.of(name, operands)) is not None:
        return scaled
    symbols = lift_all(*operands)
    tape, kind = symbols[0].tape, max(each.kind for each in symbols)
    if hasattr(np, name) and all(known(each) is not None for each in symbols):
        return lift(tape, getattr(np, name)(*map(known, symbols)))  # as in 2 * np.ones(n)
    if kind == BOOL:
        name = _LOGICAL.get(name, name)
    rules = _elementwise.COMPLEX if kind == COMPLEX else _elementwise.REAL
    if name not in rules or (name == "reciprocal" and kind < FLOAT):
        raise tape.refusal(f"it applies {name} to values of type {symbols[0].dtype}")
    result = rules[name](*(_as_float(each) for each in symbols))
    if kind == COMPLEX:
        return result
    if name in _PREDICATES or (kind == BOOL and name in _KEEPS_BOOLEANS):
        kind = BOOL
    else:
        kind = max(kind, INT if name in _WHOLE else FLOAT)
    if not result.ndim:
        return Scalar(tape, result.ids, kind)
    is_operand = any(result.ids is each.ids for each in symbols)
    return Vector(tape, result.ids.copy() if is_operand else result.ids, kind)


def _as_float(value: Any) -> Any:
    return value if value.kind >= FLOAT else type(value)(value.tape, value.ids)


@rule("operator")
def _apply_operator(name: str, *operands: Any) -> Any:
    if name == "multiply":
        matrices = [each for each in operands if sp.issparse(each) or isinstance(each, np.matrix)]
        weights = [each for each in operands if isinstance(each, Scalar)]
        if matrices and weights:
            return LinearMap.of(weights[0].tape, matrices[0]) * weights[0]
        if matrices and isinstance(matrices[0], sp.spmatrix | np.matrix):
            name = "matmul"
    is_python = all(
        each.is_python if isinstance(each, Scalar) else type(each) in (bool, int, float)
        for each in operands
    )
    if not is_python:
        return apply_ufunc(name, *operands)
    symbols = lift_all(*operands)
    if not name.startswith("bitwise"):  # Python computes with booleans as with integers
        symbols = [Scalar(each.tape, each.ids, max(each.kind, INT)) for each in symbols]
    divides = name in ("divide", "floor_divide", "remainder")
    if name == "power" or (divides and known(symbols[-1]) is None):
        symbols[0].tape.refuse_in_try("divides Python numbers, or raises one to a power,")
    result = apply_ufunc(name, *symbols)
    return Scalar(result.tape, result.ids, FLOAT if name == "power" else result.kind, True)


def _is_from_library(ufunc: Any) -> bool:
    """A ufunc of the user's may bear the name of one of NumPy's."""
    if getattr(np, ufunc.__name__, None) is ufunc:
        return True
    import scipy.special

    return getattr(scipy.special, ufunc.__name__, None) is ufunc


def _outer(name: str, left: Any, right: Any) -> Any:
    left, right = lift_all(left, right)
    return apply_ufunc(name, left[(..., *[None] * right.ndim)], right)


@rule("ufunc")
def _apply_method(tape: Tape, ufunc: Any, method: str, args: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__ if _is_from_library(ufunc) else f"the ufunc {ufunc.__name__}"
    if method not in ("__call__", "outer"):
        full_name, function = f"numpy.{name}.{method}", getattr(ufunc, method)
        return call_by_rule(tape, full_name, function, args, options)
    (out,), where = options.pop("out", [None]), options.pop("where", True)
    if out is not None and not isinstance(out, Vector) and out.dtype != object:
        tape.refusal("it writes traced values into an array of plain numbers")
        raise WritesConstant(out)
    if options.get("dtype") in (float, np.float64):
        del options["dtype"]
        args = [lift(tape, each).astype(float) for each in args]
    has_rule = name in _elementwise.REAL or name in _LOGICAL or name == "matmul"
    if options or not has_rule:
        result = tape.isolate(name, getattr(ufunc, method) if method == "outer" else ufunc,
                              args, options)  # fmt: skip
    else:
        args = args if find_tape(args) else [lift(tape, each) for each in args]
        result = (_outer if method == "outer" else apply_ufunc)(name, *args)
    if out is None:
        if where is not True:
            raise Untraceable(f"it calls {name} with where= but no out=")
        return result
    out[...] = result if where is True else np.where(where, result, out)
    return out


for _name in _elementwise.REAL:
    RULES[f"method.{_name}"] = functools.partial(apply_ufunc, _name)
RULES["method.conj"] = RULES["method.conjugate"]
