"""The matrix exponential and its action, for use by themselves."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from msll_large._checks import count, positive, real_array
from msll_large._memory import require_memory
from msll_large._typing import Array
from msll_large.expm._backends import Backend, Compiled, as_dense, get_backend
from msll_large.expm._terms import MAX_ORDER

_TIGHTEST = 1e-14


def _square_matrix(A: Any) -> Any:
    if sp.issparse(A):
        A = A.tocsr()
        real_array(A.data, "A's stored entries", copy=False)
    elif not hasattr(A, "matvec"):
        A = real_array(A, "A", copy=False)
    elif np.issubdtype(A.dtype, np.complexfloating):
        raise ValueError("A must be real, not complex")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be a square matrix; its shape is {A.shape}")
    return A


def _finite(result: Array) -> Array:
    if not np.isfinite(result).all():
        raise OverflowError("the result overflows float64")
    return result


def expm(A: Any) -> Array:
    """exp(A) of a real square matrix, as a dense array, by Padé scaling and squaring."""
    from scipy.linalg import expm as pade

    A = _square_matrix(A)
    require_memory(80 * A.shape[0] ** 2, f"expm at size {A.shape[0]}", "expmv(A, v)")
    with np.errstate(all="ignore"):
        return _finite(pade(as_dense(A).astype(float)))


def expmv(
    A: Any, v: ArrayLike, t: float = 1.0, *, tol: float = 1e-10, backend: str | Backend = "auto"
) -> Array:
    """exp(t A) @ v, without forming the exponential.

    A is a real array, a sparse matrix or a LinearOperator; v is a vector or a block of columns.
    `tol` bounds each column's error relative to its result. "auto" is Arnoldi's method, with
    memory for 65 vectors or 41 blocks of eight. Raises ArithmeticError if `tol` is out of reach
    or the result overflows.
    """
    return phimv(A, v, t, order=0, tol=tol, backend=backend)


def phimv(
    A: Any,
    v: ArrayLike,
    t: float = 1.0,
    *,
    order: int = 1,
    tol: float = 1e-10,
    backend: str | Backend = "auto",
) -> Array:
    """phi_order(t A) @ v, where phi_0(z) = e^z and phi_(k+1)(z) = (phi_k(z) - 1/k!) / z.

    The arguments are as for `expmv`. From order 1 on, `tol` is relative to v.
    """
    A, block = _square_matrix(A), real_array(v, "v", copy=False)
    if block.ndim not in (1, 2) or len(block) != A.shape[0]:
        raise ValueError(
            f"v must have shape ({A.shape[0]},) or ({A.shape[0]}, c), not {block.shape}"
        )
    time = real_array(t, "t")
    if time.ndim:
        raise ValueError(f"t must be one number; its shape is {time.shape}")
    if count(order, "order", 0) > MAX_ORDER:
        raise ValueError(f"order must be from 0 to {MAX_ORDER}, not {order}")
    if positive(tol, "tol") >= 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    chosen = get_backend("krylov" if backend == "auto" else backend)
    if isinstance(chosen, Compiled):
        chosen = Compiled(chosen.name, max(tol, _TIGHTEST))
    elif not hasattr(A, "matvec"):
        A = sp.csr_array(A, dtype=float, copy=True)
    if block.size == 0 or (order == 0 and time == 0):
        return block.copy()
    with np.errstate(all="ignore"):
        result = chosen.prepare(A, float(time))(block.reshape(len(block), -1).copy(), order)
    return _finite(np.ascontiguousarray(result).reshape(block.shape))
