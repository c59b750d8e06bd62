"""One user function made ready for kernels: traced where possible, else called back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._checks import describe_exception
from msll_large._typing import Array, Indices, Mask
from msll_large.model._derive import compile_trace, trace
from msll_large.model._differences import Differences, StalePattern, nearby
from msll_large.model._program import DERIVATIVES, Pattern, Program, run_tape
from msll_large.model._tape import LESS, LESS_EQUAL

Point = tuple[float, Array, Array]


def first_call(function: Callable[..., Any], usage: str, *args: Any) -> Any:
    """Call a user's function, and explain the errors that come of mistaking its arguments."""
    try:
        return function(*args)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{usage} raised {describe_exception(error)}. Check its arguments."
        ) from error


def guarded(function: Callable[..., Any], name: str) -> Callable[[float, Array, Array], Array]:
    """`function` on copies of its arguments, returning a fresh flat array of floats.

    The user may overwrite what we pass, and reuse what they return.
    """

    def call(t: float, x: Array, p: Array) -> Array:
        returned = function(t, x.copy(), p.copy())
        try:
            values = np.array(returned)
            if values.dtype.kind == "c" or returned is None:
                raise TypeError(f"got {'None' if returned is None else 'complex numbers'}")
            return values.astype(float, copy=False).ravel()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must return an array of real numbers: {error}") from None

    return call


class Function:
    """f(t, x, p) with its derivatives by t, x and the `active` entries of p.

    It is traced anew for each fit, so that what it reads from closures and globals is current,
    and the trace is checked against real calls near `point`. With `trusted`, the function is
    ours and needs no check. `usage` names it, with its arguments, if its first call fails.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        point: Point,
        active: Mask,
        *,
        jac: Callable[..., Any] | None = None,
        sparsity: Any = None,
        trusted: bool = False,
        usage: str = "",
    ) -> None:
        self.name, self.states, self.parameters = name, len(point[1]), len(point[2])
        self.call = guarded(function, name)
        self.fallback: Differences | None = None
        self.reason = ""
        self._switches: Indices = np.zeros(0, int)
        with np.errstate(all="ignore"):
            for rebind in [False] if trusted else [True, False]:
                try:
                    outputs = trace(function, self.states, self.parameters, rebind)
                    self._program, self._switches = compile_trace(outputs, self.states, active)
                    if trusted or self._trace_agrees(*point):
                        self.reason = ""
                        return
                    self.reason = "its trace gave other values than a call"
                except MemoryError:
                    raise
                except Exception as error:
                    self.reason = self.reason or f"{type(error).__name__}: {error}"
            self._switches = np.zeros(0, int)
            first_call(self.call, usage or f"{name}(t, x, p)", *point)
            self.fallback = Differences(self.call, point, active, jac, sparsity)

    @property
    def program(self) -> Program:
        return self.fallback.program if self.fallback else self._program

    def statistics(self) -> dict[str, str]:
        """How the derivatives are found, and why."""
        if self.fallback is None:
            return {"derivatives": "compiled", "derivatives_reason": f"{self.name} was traced"}
        reason = f"{self.name} could not be traced ({self.reason})"
        return {"derivatives": self.fallback.path, "derivatives_reason": reason}

    @property
    def outputs(self) -> int:
        return len(self.program.values)

    def _trace_agrees(self, t: float, x: Array, p: Array) -> bool:
        point = np.concatenate([x, p])
        pairs = []
        for probe in point, nearby(point):
            x, p = probe[: self.states], probe[self.states :]
            try:
                pairs.append((self.call(t, x, p), self.values(t, x, p)))
            except Exception:
                continue  # outside the function's domain
        expected, traced = np.moveaxis(np.array(pairs), 1, 0)
        sizes = np.where(np.isfinite(expected), np.abs(expected), 0.0).sum(axis=0)
        allowed = 1e-6 * sizes + 1e-10 * sizes.max(initial=0.0)
        return not (
            (np.abs(traced - expected) > allowed) | (np.isnan(traced) > np.isnan(expected))
        ).any()

    def slots_at(self, t: float, x: Array, p: Array) -> Array:
        """The program's slots, filled for this point until the next call."""
        slots = self.program.slots
        slots[0], slots[1 : 1 + self.states] = t, x
        slots[1 + self.states : 1 + self.states + self.parameters] = p
        if self.fallback is None:
            run_tape(self._program.code, slots)
            return slots
        try:
            self.fallback.serve(DERIVATIVES, 0, 0)
        except StalePattern:
            self.fallback.repair()  # after a few times the pattern is dense, which ends this
            return self.slots_at(t, x, p)
        return slots

    def values(self, t: float, x: Array, p: Array) -> Array:
        return self.call(t, x, p) if self.fallback else self.slots_at(t, x, p)[self._program.values]

    def linearize(self, t: float, x: Array, p: Array) -> tuple[Array, Any, sp.csr_array]:
        """The value, and the Jacobians by x (sparse, or an operator) and by p."""
        slots, program = self.slots_at(t, x, p), self.program

        def matrix(pattern: Pattern, columns: int) -> sp.csr_array:
            arrays = slots[pattern.slots], pattern.indices.view("i4"), pattern.indptr.view("i4")
            return sp.csr_array(arrays, shape=(self.outputs, columns))

        by_state = matrix(program.by_state, self.states)
        if self.fallback and program.product:
            by_state = self.fallback.current_operator()
        return slots[program.values], by_state, matrix(program.by_parameter, self.parameters)

    def switch_times(self, p: Array) -> Array:
        """The values that the function compares t with, as in `if t < 5`."""
        if not len(self._switches):
            return np.zeros(0)
        times = self.slots_at(0.0, np.zeros(self.states), p)[self._switches]
        return times[np.isfinite(times)]

    @property
    def compares_states(self) -> bool:
        """Whether a branch of the traced function depends on x."""
        code, slots = self.program.code, self.program.slots
        operands = code[(code[:, 0] == LESS) | (code[:, 0] == LESS_EQUAL), 1:3]
        varying = operands >= len(slots) - len(code) + self.program.static
        return bool((varying | ((operands > 0) & (operands <= self.states))).any())

    def take_error(self) -> BaseException | None:
        """What the function last raised inside a kernel."""
        return self.fallback.take_error() if self.fallback else None

    @property
    def calls_python(self) -> bool:
        """Whether kernels call back into Python, which holds the GIL and may raise."""
        return self.fallback is not None

    @property
    def is_exact(self) -> bool:
        """Whether the derivatives are right to roundoff, as differences are not."""
        return self.fallback is None

    def frozen_operator(self) -> Any:
        """The Jacobian at the start of the present step, where only its products are known."""
        return self.fallback.frozen_operator() if self.fallback else None

    def repair(self, error: BaseException | None) -> bool:
        """Replace `program` by a sound one if `error` says that it is stale; True if so."""
        if self.fallback is None or not isinstance(error, StalePattern):
            return False
        self.fallback.repair()
        return True
