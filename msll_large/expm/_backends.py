"""The backend interface, the built-in backends as Python objects, and their registry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from msll_large._interrupts import is_interrupt
from msll_large._memory import require_memory
from msll_large._native.callback import Callback, array_at
from msll_large._native.lanes import LANES, from_block, to_block
from msll_large._typing import Array, Indices
from msll_large.expm import _action
from msll_large.expm._matrix import Matrix, csr_matrix, evened, operator_matrix
from msll_large.expm._terms import MAX_ORDER, term_table
from msll_large.expm._workspace import COMPILED, Workspace

Phi = Callable[[Array, int], Array]
_PANELS_PAY = 3  # columns


class Backend(Protocol):
    """Computes phi functions of a matrix, phi_0(z) = e^z and phi_(k+1) = (phi_k - 1/k!) / z.

    An optional attribute `name` is what results report.
    """

    def prepare(self, J: Any, h: float) -> Phi:
        """Return `phi`, where `phi(V, k)` is phi_k(h J) @ V for an (n, c) array V.

        J is a `scipy.sparse` CSR array, or a LinearOperator if only its products are known. The
        backend may keep or overwrite J and V. One `phi` is called for several V, with k up to 4.
        A backend that cannot reach full accuracy raises; an integrator then shortens its step.
        """


def as_dense(J: Any) -> Array:
    if sp.issparse(J):
        return J.toarray()
    return J if isinstance(J, np.ndarray) else np.asarray(J @ np.eye(J.shape[0]))


class Pade:
    """Scaling and squaring on the whole of Van Loan's matrix, zero rows included.

    SciPy's routine follows Al-Mohy and Higham (2009), who choose the scaling from norms of
    powers, and so avoid overscaling.
    """

    name = "pade"

    @staticmethod
    def check_size(size: int) -> None:
        require_memory(8 * 10 * size**2, f"backend='pade' at size {size}", "backend='krylov'")

    def prepare(self, J: Any, h: float) -> Phi:
        from scipy.linalg import expm

        size = J.shape[0]
        self.check_size(size)
        scaled = h * as_dense(J)

        def phi(V: Array, k: int) -> Array:
            if k == 0:
                return expm(scaled) @ V
            count, norms = V.shape[1], np.abs(V).sum(axis=0)
            norms[norms == 0] = 1.0  # unit columns cannot cause overscaling
            whole = np.eye(size + k * count, k=count)
            whole[:size] = 0.0
            whole[:size, :size], whole[:size, size : size + count] = scaled, V / norms
            return expm(whole)[:size, -count:] * norms

        return phi


@dataclass(frozen=True)
class Compiled:
    """A compiled backend. Integrators call its kernels directly; this is its Python face."""

    name: str
    tol: float = 1e-12

    def prepare(self, J: Any, h: float) -> Phi:
        size, sign = J.shape[0], -1.0 if h < 0 else 1.0
        if self.name != "krylov" and not sp.issparse(J):
            J = as_dense(J)
        spaces: dict[bool, tuple[Workspace, Callback | None, Indices | None]] = {}
        run = _action.arnoldi_once if self.name == "krylov" else _action.apply_once

        def phi(V: Array, k: int) -> Array:
            if k == 0 and self.name == "van_loan":  # the block row is the exponential alone
                return Pade().prepare(J, h)(V, 0)
            try:
                return compiled(V, k)
            except ArithmeticError as error:
                if self.name != "rational" or is_interrupt(error):
                    raise
                return Compiled("krylov", self.tol).prepare(J, h)(V, k)  # it can cut the time

        def compiled(V: Array, k: int) -> Array:
            wide = V.shape[1] >= _PANELS_PAY
            if wide not in spaces:
                matrix, callback = _as_matrix(J, sign, (size, LANES) if wide else (size,))
                matrix, order = evened(matrix) if self.name == "krylov" else (matrix, None)
                space = Workspace(
                    self.name,
                    matrix,
                    LANES if wide else None,
                    orders=MAX_ORDER,
                    arnoldi_only=self.name == "krylov",
                )
                spaces[wide] = space, callback, order
            space, callback, order = spaces[wide]
            peaks = np.abs(V).max(axis=0)  # so that no square overflows or vanishes
            unit = (V if order is None else V.take(order, axis=0)) / np.where(peaks > 0, peaks, 1.0)
            panels = to_block(unit) if wide else np.ascontiguousarray(unit.T)
            out, terms = np.empty_like(panels), term_table((0, 1.0, k, 1.0, 1.0))
            for source, target in zip(panels, out, strict=True):
                if not run(space.action, abs(h) or 1e-300, source, terms, self.tol, target):
                    raise (callback and callback.take_error()) or ArithmeticError(
                        f"backend {self.name!r} did not reach the tolerance {self.tol:g} at "
                        f"t = {h:g}. The result may overflow, or |tA| is too large for it: try "
                        "a looser tol, a shorter t or another backend."
                    )
            result = (from_block(out)[:, : V.shape[1]] if wide else out.T) * peaks
            if order is not None:
                result[order] = result.copy()
            return result

        return phi


def _as_matrix(J: Any, sign: float, shape: tuple[int, ...]) -> tuple[Matrix, Callback | None]:
    if sp.issparse(J) or isinstance(J, np.ndarray):
        J = J if sp.issparse(J) and J.format == "csr" else sp.csr_array(J)
        values = np.require(J.data, float, ("C", "W"))
        return csr_matrix(J.indptr, J.indices, values if sign > 0 else -values), None

    def product(_: int, source: int, target: int) -> None:
        array_at(target, *shape)[:] = J @ (sign * array_at(source, *shape))

    callback = Callback(product)
    return operator_matrix(shape[0], callback.address), callback


_BUILT_IN: dict[str, Backend] = {name: Compiled(name) for name in COMPILED} | {"pade": Pade()}
_registry = dict(_BUILT_IN)


def register_backend(name: str, backend: Backend) -> None:
    """Make `backend` available by name, in this process. Built-in names cannot be replaced."""
    if not isinstance(name, str) or not name or name == "auto" or name in _BUILT_IN:
        raise ValueError(f"name must be a string other than 'auto' and {sorted(_BUILT_IN)}")
    if isinstance(backend, str):
        raise ValueError("backend must be an object with a method prepare(J, h), not a name")
    _registry[name] = get_backend(backend)


def available_backends() -> list[str]:
    """The names that `backend=` accepts, beside "auto"."""
    return sorted(_registry)


def get_backend(backend: str | Backend) -> Backend:
    """The backend object of a name, to call or to wrap."""
    if isinstance(backend, str) and backend in _registry:
        return _registry[backend]
    if isinstance(backend, str | type) or not callable(getattr(backend, "prepare", None)):
        raise ValueError(
            f"backend must be 'auto', one of {available_backends()}, or an object with a method "
            f"prepare(J, h); got {backend!r}"
        )
    return backend


@dataclass(frozen=True)
class _Named:
    name: str
    backend: Backend

    def prepare(self, J: Any, h: float) -> Phi:
        return self.backend.prepare(J, h)


def resolve_backend(backend: str | Backend, size: int) -> str | Backend:
    """What a `Workspace` takes: "auto", a compiled backend's name, or a Python object."""
    if backend == "auto":
        return "auto"
    found = get_backend(backend)
    if isinstance(found, Compiled):
        return found.name
    if isinstance(found, Pade):
        found.check_size(size)
    return _Named(backend, found) if isinstance(backend, str) else found
