"""Traced objects that stay cheap by waiting to see how they are used."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from msll_large.model._registry import rule
from msll_large.model._symbols import FLOAT, Deferred, Scalar, Symbol, Vector, lift
from msll_large.model._tape import Ids, Tape

_LEAST_SCALED_ENTRIES = 1024


class Scaled(Vector):
    """A traced number times a large constant matrix, as in `p[0] * coupling @ x`.

    The entries are recorded only if something other than a product asks for them.
    """

    __slots__ = ("_entries", "matrix", "weight")
    shape = property(lambda self: self.matrix.shape)
    ndim = property(lambda self: 2)

    def __init__(self, weight: Scalar, matrix: Any) -> None:
        self.tape, self.kind, self.is_python = weight.tape, FLOAT, False
        self.weight = weight
        self.matrix = matrix
        self._entries = None

    @property
    def ids(self) -> Ids:
        if self._entries is None:
            self._entries = (self.weight * lift(self.tape, self.matrix)).ids
        return self._entries

    @staticmethod
    def is_pending(value: Any) -> bool:
        return isinstance(value, Scaled) and value._entries is None

    @staticmethod
    def of(name: str, operands: tuple[Any, ...]) -> "Scaled | None":
        """The result of a ufunc, if that is such a matrix."""
        if name == "negative":
            name, operands = "multiply", (operands[0], -1.0)
        if name not in ("multiply", "divide"):
            return None
        matrix, factor = operands
        if name == "multiply" and isinstance(factor, np.ndarray | Scaled):
            factor, matrix = operands
        is_traced = isinstance(factor, Scalar) and factor.kind == FLOAT
        if Scaled.is_pending(matrix) and (is_traced or isinstance(factor, int | float)):
            weight = matrix.weight * factor if name == "multiply" else matrix.weight / factor
            return Scaled(weight, matrix.matrix)
        is_matrix = isinstance(matrix, np.ndarray) and matrix.ndim == 2
        if is_traced and is_matrix and matrix.size >= _LEAST_SCALED_ENTRIES:
            weight = factor if name == "multiply" else 1.0 / factor
            return Scaled(weight, np.array(matrix, float)) if matrix.dtype.kind in "biuf" else None
        return None


class LinearMap(Deferred):
    """A sparse matrix with traced weights, as in `p[0] * laplacian @ x`, awaiting its vector."""

    __array_ufunc__ = None
    description = "a sparse matrix with traced entries"

    def __init__(self, tape: Tape, product: Callable[[Any], Any], star_is_product: bool) -> None:
        self.tape = tape
        self._product = product
        self._star_is_product = star_is_product  # as for SciPy's older matrix classes

    @staticmethod
    def of(tape: Tape, matrix: Any) -> "LinearMap":
        if isinstance(matrix, LinearMap):
            return matrix
        is_older = isinstance(matrix, sp.spmatrix | np.matrix)
        return LinearMap(tape, lambda x: matrix @ lift(tape, x), is_older)

    def _with(self, product: Callable[[Any], Any]) -> "LinearMap":
        return LinearMap(self.tape, product, self._star_is_product)

    def __mul__(self, factor: Any) -> Any:
        if not isinstance(factor, LinearMap) and not np.ndim(factor):
            return self._with(lambda x: factor * self._product(x))
        if self._star_is_product:
            return self @ factor
        raise self.tape.refusal(f"it multiplies {self.description} by an array")

    def __rmul__(self, factor: Any) -> Any:
        return LinearMap.of(self.tape, factor) * self if np.ndim(factor) else self * factor

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1.0 / divisor)

    def __neg__(self) -> Any:
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        return self._with(lambda x: self._product(x) + LinearMap.of(self.tape, other) @ x)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearMap) or sp.issparse(other):
            return self._with(lambda x: self._product(other @ x))
        return self._product(lift(self.tape, other))

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) != 2:
            raise self.tape.refusal(f"it multiplies {self.description} from the left")
        return LinearMap.of(self.tape, other) @ self

    dot = __matmul__


def _diagonal_matrix(is_older: bool) -> Callable[..., LinearMap]:
    def diagonal(entries: Any, *, format: str | None = None) -> LinearMap:
        if not isinstance(entries, Vector) or entries.ndim != 1:
            raise TypeError("only the main diagonal is traced")
        entries = entries.copy()
        return LinearMap(entries.tape, lambda x: (entries * x.T).T, is_older)

    return diagonal


rule("scipy.sparse.diags")(_diagonal_matrix(is_older=True))
rule("scipy.sparse.diags_array")(_diagonal_matrix(is_older=False))


class Selection(NDArrayOperatorsMixin, Deferred):
    """x[mask] for a traced mask. Its length varies, so it holds all entries beside the mask."""

    description = "the entries that a traced mask selects"

    def __init__(self, entries: Vector, mask: Vector) -> None:
        self.tape = mask.tape
        self.entries = entries
        self.mask = mask

    def spread(self, value: Any) -> Any:
        """`value`, which is a number or a selection by the same mask, over all entries."""
        if isinstance(value, Selection):
            other = value.mask
            if other.shape == self.mask.shape and self.tape.are_equal(other.ids, self.mask.ids):
                return value.entries
        elif not np.ndim(value):
            return value
        raise self.tape.refusal(f"it combines {self.description} with another array")

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        if method != "__call__" or options or ufunc.signature:
            raise self.tape.refusal(f"it calls {ufunc.__name__} on {self.description}")
        entries = ufunc(*map(self.spread, args))
        if out is None:
            return Selection(entries, self.mask)
        self.spread(out)[...] = entries
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in (np.sum, np.mean) or options or len(args) > 1:
            raise self.tape.refusal(f"it calls {function.__name__} on {self.description}")
        return getattr(self, function.__name__)()

    def __bool__(self) -> bool:
        raise self.tape.refusal(f"it counts {self.description}")

    __len__ = __bool__

    def sum(self) -> Symbol:
        return np.where(self.mask, self.entries, 0).sum()

    def mean(self) -> Symbol:
        return self.sum() / self.mask.sum()
