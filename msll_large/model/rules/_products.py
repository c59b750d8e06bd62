"""Products of dense, sparse and stacked matrices, and contractions of tensors."""

import math
import string
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large.model._operators import Dense
from msll_large.model._registry import RULES, rule
from msll_large.model._symbols import COMPLEX, INT, Symbol, find_tape, known, lift, lift_all, symbol
from msll_large.model._tape import Untraceable
from msll_large.model.rules._deferred import Scaled
from msll_large.model.rules._reductions import by_parts

# A constant matrix stays one operation if it has so many entries in a row, is so full, and takes
# so many multiplications. Otherwise the tape, and a sparse Jacobian, are cheaper.
_LEAST_ROW_ENTRIES, _LEAST_DENSITY, _LEAST_WORK = 12, 0.1, 4000


def along_last_axis(matrix: Any, x: Any) -> Any:
    """A constant matrix, dense or sparse, times each line of x along its last axis."""
    if matrix.shape[1] != x.shape[-1]:
        raise ValueError(f"the shapes {matrix.shape} and {x.shape} do not match")
    if matrix.dtype.kind == "c":
        return along_last_axis(matrix.real, x) + 1j * along_last_axis(matrix.imag, x)
    if x.kind == COMPLEX:
        return by_parts(lambda part: along_last_axis(matrix, part), x)
    tape, (rows, columns) = x.tape, matrix.shape
    count = math.prod(x.shape[:-1])
    lines, shape = x.ids.reshape(count, columns), (*x.shape[:-1], rows)
    entries = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    is_dense = entries >= rows * max(_LEAST_ROW_ENTRIES, _LEAST_DENSITY * columns)
    is_large = tape.prefers_operators and count * entries >= _LEAST_WORK
    if is_dense and is_large and tape.may_depend_on_states(lines):
        operator = Dense(matrix.toarray() if sp.issparse(matrix) else matrix, count)
        return symbol(tape, tape.operate(operator, lines, count * rows).reshape(shape))
    tape.reserve(count * entries)
    matrix = sp.csr_array(matrix)  # so the zeros of a dense matrix cost nothing
    weights = np.tile(tape.constants(matrix.data.astype(float)), count)
    indptr = np.append(0, np.add.outer(matrix.nnz * np.arange(count), matrix.indptr[1:]))
    sums = tape.sums_of_products(indptr, weights, lines[:, matrix.indices].ravel())
    return symbol(tape, sums.reshape(shape))


def _contract(a: Any, b: Any) -> Any:
    """The sums of a * b along the last axis."""
    if a.kind == COMPLEX:
        return _contract(a.real, b) + 1j * _contract(a.imag, b)
    if b.kind == COMPLEX:
        return by_parts(lambda part: _contract(a, part), b)
    first, second = np.broadcast_arrays(a.ids, b.ids)
    a.tape.reserve(first.size)
    indptr = first.shape[-1] * np.arange(math.prod(first.shape[:-1]) + 1)
    sums = a.tape.sums_of_products(indptr, first.ravel(), second.ravel())
    return symbol(a.tape, sums.reshape(first.shape[:-1]))


def _array(value: Any) -> Any:
    """A symbol, a sparse matrix or an array."""
    if isinstance(value, Symbol) or sp.issparse(value):
        return value
    return lift_all(value)[0] if find_tape(value) else np.asarray(value)


def _constant_matrix(value: Any) -> Any:
    if value.ndim != 2:
        return None
    return value if sp.issparse(value) else known(value)


def _product(left: Any, right: Any) -> Any:
    tape = find_tape([left, right])
    assert tape is not None
    if (matrix := _constant_matrix(left)) is not None:
        x = lift(tape, right)
        if x.ndim == 1:
            return along_last_axis(matrix, x)
        return along_last_axis(matrix, x.swapaxes(-1, -2)).swapaxes(-1, -2)
    if (matrix := _constant_matrix(right)) is not None:
        return along_last_axis(matrix.T, lift(tape, left))
    a, b = lift_all(left, right)
    if a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} do not match")
    if b.ndim == 1:
        return _contract(a, b)
    if a.ndim == 1:
        return _contract(a, b.swapaxes(-1, -2))
    return _contract(a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])


@rule("numpy.matmul", "numpy.linalg.matmul")
def matmul(left: Any, right: Any) -> Any:
    if Scaled.is_pending(left):
        return left.weight * matmul(left.matrix, right)
    if Scaled.is_pending(right):
        return right.weight * matmul(left, right.matrix)
    left, right = _array(left), _array(right)
    if find_tape([left, right]) is None:
        return left @ right
    result = _product(left, right)
    dtype = np.result_type(left.dtype, right.dtype)
    if dtype.kind == "b":
        return result != 0
    return symbol(result.tape, result.ids, INT) if dtype.kind in "iu" else result


@rule("numpy.tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = _array(a), _array(b)
    if isinstance(axes, int | np.integer):
        axes = range(-axes, 0), range(axes)
    of_a, of_b = (np.atleast_1d(each).astype(int).tolist() for each in axes)
    a = np.moveaxis(a, of_a, range(-len(of_a), 0))
    b = np.moveaxis(b, of_b, range(len(of_b)))
    rows, columns = a.shape[: a.ndim - len(of_a)], b.shape[len(of_b) :]
    product = matmul(a.reshape(math.prod(rows), -1), b.reshape(-1, math.prod(columns)))
    return product.reshape((*rows, *columns))


@rule("numpy.dot", "method.dot")
def _dot(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if not (a.ndim and b.ndim):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


@rule("numpy.inner")
def _inner(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    return _tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


def _labels(subscripts: str, operands: list[Any]) -> tuple[list[str], str]:
    """A letter for each axis of each operand, and of the result."""
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    labels, longest = [], 0
    for term, operand in zip(given.split(","), operands, strict=True):
        count = operand.ndim - len(term.replace("...", ""))
        labels.append(term.replace("...", spare[:count][::-1]))
        longest = max(longest, count)
    if not arrow:
        once = (letter for letter in given if letter.isalpha() and given.count(letter) == 1)
        result = "..." + "".join(sorted(once))
    return labels, result.replace("...", spare[:longest][::-1])


def _reduced(x: Any, labels: str, needed: str) -> tuple[Any, str]:
    """With the diagonal taken of repeated labels, and summed over those that are not needed."""
    distinct = "".join(dict.fromkeys(labels))
    if distinct != labels:
        x = x.reshape(-1)[np.einsum(f"{labels}->{distinct}", np.arange(x.size).reshape(x.shape))]
    summed = tuple(axis for axis, label in enumerate(distinct) if label not in needed)
    kept = "".join(label for label in distinct if label in needed)
    return (x.sum(axis=summed) if summed else x), kept


def _contracted(
    first: tuple[Any, str], second: tuple[Any, str], needed: str, sizes: dict[str, int]
) -> tuple[Any, str]:
    """Two tensors as one, by a stack of matrix products."""
    (a, of_a), (b, of_b) = (
        _reduced(*first, needed + second[1]),
        _reduced(*second, needed + first[1]),
    )
    stack = "".join(label for label in of_a if label in of_b and label in needed)
    inner = "".join(label for label in of_a if label in of_b and label not in needed)
    rows = "".join(label for label in of_a if label not in of_b)
    columns = "".join(label for label in of_b if label not in of_a)

    def grouped(x: Any, labels: str, *groups: str) -> Any:
        x = np.broadcast_to(x, [sizes[label] for label in labels])
        x = x.transpose([labels.index(label) for label in "".join(groups)])
        shape = [math.prod(sizes[label] for label in group) for group in groups]
        return x.reshape(shape if stack else shape[1:])

    a, b = grouped(a, of_a, stack, rows, inner), grouped(b, of_b, stack, inner, columns)
    labels = stack + rows + columns
    return (matmul(a, b) if inner else a * b).reshape([sizes[label] for label in labels]), labels


@rule("numpy.einsum")
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    arrays = [_array(each) for each in operands]
    if not isinstance(subscripts, str) or all(each.dtype == bool for each in arrays):
        raise Untraceable("it calls einsum without a string of subscripts, or on booleans")
    arrays = [each.astype(int) if each.dtype == bool else each for each in arrays]
    labels, result = _labels(subscripts, arrays)
    sizes: dict[str, int] = {}
    for array, letters in zip(arrays, labels, strict=True):
        sizes |= {
            k: max(size, sizes.get(k, 0)) for k, size in zip(letters, array.shape, strict=True)
        }
    terms = list(zip(arrays, labels, strict=True))
    while len(terms) > 1:

        def needed_after(pair: tuple[int, int]) -> str:
            return result + "".join(term[1] for k, term in enumerate(terms) if k not in pair)

        def size_after(pair: tuple[int, int]) -> int:
            kept = set(terms[pair[0]][1] + terms[pair[1]][1]) & set(needed_after(pair))
            return math.prod(sizes[label] for label in kept)

        i, j = min(((i, j) for j in range(len(terms)) for i in range(j)), key=size_after)
        terms[i] = _contracted(terms[i], terms[j], needed_after((i, j)), sizes)
        del terms[j]
    x, letters = _reduced(*terms[0], result)
    return x.transpose([letters.index(label) for label in result])


def _multi_dot(arrays: Any) -> Any:
    result = arrays[-1]
    for array in reversed(arrays[:-1]):
        result = matmul(array, result)
    return result


@rule("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: int) -> Any:
    if n < 1:
        raise Untraceable("it raises a matrix to a power under 1")
    return _multi_dot([_array(a)] * n).copy()


RULES.update(
    {
        "numpy.outer": lambda a, b: _array(a).reshape(-1, 1) * _array(b).reshape(1, -1),
        "numpy.vdot": lambda a, b: matmul(np.conjugate(_array(a)).ravel(), _array(b).ravel()),
        "numpy.linalg.multi_dot": _multi_dot,
    }
)
