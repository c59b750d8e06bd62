"""One user function made ready for kernels: traced where possible, else called back."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from msll_large._checks import describe_exception
from msll_large._typing import Array, Mask
from msll_large.model._compile import Compiled, compile_trace
from msll_large.model._differences import Subject, serve_by_calls
from msll_large.model._failures import raise_if_foreign
from msll_large.model._guards import Guarded, Staircases, guard
from msll_large.model._limiters import Secants
from msll_large.model._program import Pattern, Program, pattern_matrix, run_tape
from msll_large.model._quotients import nearby
from msll_large.model._served import Outdated, ProductServer, Server, by_panels
from msll_large.model._staged import Factored, Interrupted
from msll_large.model._symbols import Vector
from msll_large.model._tape import Transform
from msll_large.model._trace import Trace, Tracer, explain

Point = tuple[float, Array, Array]

_LEAST_STATES_FOR_OPERATORS = 48  # up to here, dense exponentials serve any Jacobian
# A trace and a call may differ by so much of an output's size, and of the largest output's.
_OWN_MISMATCH, _SHARED_MISMATCH = 1e-6, 1e-10
_COMPLEX_RETURNED = "got complex numbers. Return their .real, or give a complex x0 and z"
_DENSE_ENTRIES = 4000  # up to here a dense Jacobian is quicker to make and use than a sparse one
_DRIFT_STEP = 1e-7  # of the time
_NO_STAIRCASES = Staircases(np.zeros(0, int), {}, np.zeros(0, int))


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
                raise TypeError("got None" if returned is None else _COMPLEX_RETURNED)
            return values.astype(float, copy=False).ravel()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must return an array of real numbers: {error}") from None

    return call


def _dense(pattern: Pattern, slots: Array, columns: int) -> Array:
    indptr = pattern.indptr.view(np.int32)
    matrix = np.zeros((len(indptr) - 1, columns))
    rows = np.arange(len(matrix)).repeat(indptr[1:] - indptr[:-1])
    matrix[rows, pattern.indices] = slots[pattern.slots]
    return matrix


def _are_close(traced: Array, expected: Array) -> bool:
    """For rows of outputs at neighbouring points. Where a call gives no number, any will do."""
    is_number = np.isfinite(expected)
    sizes = np.where(is_number, np.abs(expected), 0.0).sum(axis=0)
    allowed = _OWN_MISMATCH * sizes + _SHARED_MISMATCH * sizes.max(initial=0.0)
    return traced.shape == expected.shape and bool(
        ((np.abs(traced - expected) <= allowed) | ~is_number).all()
    )


class Function:
    """f(t, x, p) with its derivatives by t, x and the `active` entries of p.

    It is traced anew for each fit, so that what it reads from closures and globals is current,
    and the trace is checked against real calls near `point`. With `trusted`, the function is
    ours and needs no check. `usage` names it, with its arguments, if its first call fails.

    With `holds_switches`, its switches get `guards`, and p may go on with `modes` more entries
    (see _guards). In place of a function, it also takes outputs that are already traced.
    """

    def __init__(
        self,
        function: Callable[..., Any] | Vector,
        name: str,
        point: Point,
        active: Mask,
        *,
        jac: Callable[..., Any] | None = None,
        sparsity: Any = None,
        trusted: bool = False,
        usage: str = "",
        holds_switches: bool = False,
    ) -> None:
        self.name, self.states, self.parameters = name, len(point[1]), len(point[2])
        self._holds_switches, self.modes, self.staircases = holds_switches, 0, _NO_STAIRCASES
        self._guarded: Guarded | None = None
        self._of_levels: Function | None = None
        self.guards: Function | None = None
        self.transforms: list[Transform] = []
        self._start = point[0], np.array(point[1], float), np.array(point[2], float)
        self._active, self._jac, self._sparsity, self._trusted = active, jac, sparsity, trusted
        self._compiled: Compiled | None = None
        self._server: Server | None = None  # None for a tape that kernels run by themselves
        self._servers: list[Server] = []  # all so far, since a kernel may still hold any
        self._reason, self._has_calls = "", False
        if isinstance(function, Vector):
            self.modes, self._trusted = len(active) - self.parameters, True
            self._adopt(Trace(function, []))
            return
        self.call = guarded(function, name)
        with np.errstate(all="ignore"):
            if trusted:
                self._adopt(Tracer(function, point, False, False).as_it_is())
            elif obstacle := self._trace(function):
                first_call(self.call, usage or f"{name}(t, x, p)", *point)
                self._fall_back(obstacle)

    def _trace(self, function: Callable[..., Any]) -> str:
        """Adopt the first trace that agrees with calls; or else say what stood in the way."""
        prefers_operators = self.states > _LEAST_STATES_FOR_OPERATORS and self._is_square()
        tracer = Tracer(function, self._start, self._jac is None, prefers_operators)
        for trace in tracer.attempts():
            try:
                self._adopt(trace)
                if self._agrees_near(self._start, thorough=True):
                    return ""
                obstacle = "its trace gave other values than a call"
            except Exception as error:
                raise_if_foreign(error)
                obstacle = explain(error)
            tracer.obstacle = tracer.obstacle or obstacle  # before a lesser attempt meets another
        return tracer.obstacle

    def _is_square(self) -> bool:
        """Whether the function may be an ODE's right-hand side, which needs no formed Jacobian."""
        try:
            return len(self.call(*self._start)) == self.states
        except Exception as error:
            raise_if_foreign(error)
            return False

    def _adopt(self, trace: Trace) -> None:
        outputs, active = trace.outputs, self._active
        self.transforms = outputs.tape.transforms
        if self._holds_switches:
            outputs, active = self._take_guards(guard(outputs, active), outputs)
        self._compiled = compiled = compile_trace(outputs, active)
        self._reason = f"{self.name} was traced"
        self._has_calls = bool(trace.calls and compiled.steps)
        if self._has_calls:
            self._reason += f", but for its calls of {'; '.join(trace.calls)}"
        if compiled.limiter_rows is not None:
            self._serve(Secants(compiled.program, compiled.limiter_rows, len(active)))
            return
        if compiled.factors is None:
            self._serve(Interrupted(compiled) if compiled.steps else None)
            return
        self._serve(Factored(compiled, self.states, active))
        if not trace.outputs.tape.prefers_operators:
            self.form_jacobian()

    def _take_guards(self, found: Guarded | None, outputs: Any) -> tuple[Vector, Mask]:
        """Returns what is to be compiled, and the parameters to differentiate it by."""
        self._guarded, self._of_levels, self.guards = found, None, None
        self.modes, self.staircases = 0, _NO_STAIRCASES
        if found is None or not found.guards.size:
            return outputs, self._active
        self.modes, self.staircases = found.staircases.modes, found.staircases
        active = np.append(self._active, np.zeros(self.modes, bool))
        self.guards = Function(found.guards, "the conditions in rhs", self._start, active)
        self.guards.form_jacobian()
        return found.outputs, active

    def _serve(self, server: Server | None) -> None:
        self._server = server
        if server is not None and server not in self._servers:
            self._servers.append(server)

    def _fall_back(self, obstacle: str) -> None:
        self._compiled, self._reason = None, f"{self.name} could not be traced ({obstacle})"
        self._take_guards(None, None)
        self.transforms = []
        subject = Subject(self.call, self._start, self._active)
        self._serve(serve_by_calls(subject, self._jac, self._sparsity))

    def _agrees_near(self, point: Point, thorough: bool) -> bool:
        """A second point tells the outputs' sizes where they cancel at the first, as at rest."""
        t, x, p = point
        traced, expected = [], []
        for is_first in True, False:
            if not is_first:
                x, p = np.split(nearby(np.concatenate([x, p])), [self.states])
            try:
                expected.append(self.call(t, x, p))
            except Exception as error:
                raise_if_foreign(error)
                continue  # outside the function's domain
            traced.append(self.values(t, x, p))
            if not thorough and _are_close(np.array(traced), np.array(expected)):
                return True
        return _are_close(np.array(traced), np.array(expected)) if expected else not thorough

    def check_against_calls(self, points: Iterable[Point]) -> bool:
        """Whether the trace agrees with real calls. If not, the fallback replaces `program`."""
        if self._compiled is None or self._trusted:
            return True
        with np.errstate(all="ignore"):
            for point in points:
                if not self._agrees_near(point, thorough=False):
                    self._fall_back(
                        f"its trace gave other values than a call at t = {point[0]:.6g}"
                    )
                    return False
        return True

    @property
    def program(self) -> Program:
        source = self._server or self._compiled
        assert source is not None
        return source.program

    def statistics(self) -> dict[str, str]:
        """How the derivatives are found, and why."""
        path = self._server.path if self._server else "compiled"
        return {"derivatives": path, "derivatives_reason": self._reason}

    @property
    def outputs(self) -> int:
        return len(self.program.values)

    def slots_at(self, t: float, x: Array, p: Array) -> Array:
        """The program's slots, filled for this point until the next call."""
        program = self.program
        slots = program.slots
        slots[0], slots[1 : 1 + self.states] = t, x
        slots[1 + self.states : 1 + self.states + len(p)] = p
        if self.modes:
            slots[1 + self.states + len(p) : 1 + self.states + self.parameters + self.modes] = 0.0
        if self._server is None:
            run_tape(program.code, slots, 0, len(program.code))
            return slots
        run_tape(program.code, slots, 0, program.static)
        try:
            self._server.differentiate()
        except Outdated:
            self.repair(Outdated(self._server))  # in the end all is dense, and nothing outdates
            return self.slots_at(t, x, p)
        return slots

    def values(self, t: float, x: Array, p: Array) -> Array:
        if self._compiled is None:
            return self.call(t, x, p)
        return self.slots_at(t, x, p)[self.program.values]

    def linearize(self, t: float, x: Array, p: Array) -> tuple[Array, Any, sp.csr_array]:
        """The value, and the Jacobians by x (sparse, or an operator) and by p."""
        slots, program, server = self.slots_at(t, x, p), self.program, self._server
        if isinstance(server, ProductServer):
            return slots[program.values], server.current_operator(), self._by_parameter(server)
        by_state = pattern_matrix(program.by_state, slots, self.states)
        by_parameter = pattern_matrix(program.by_parameter, slots, self.parameters)
        return slots[program.values], by_state, by_parameter

    def _by_parameter(self, server: ProductServer) -> sp.csr_array:
        def product(seeds: Array, target: Array) -> None:
            server.push(np.zeros((self.states, seeds.shape[1])), seeds, target, False)

        seeds = np.eye(server.parameters, self.parameters) * self._active[: self.parameters]
        return sp.csr_array(by_panels(product, seeds, self.outputs))

    def jacobians(self, t: float, x: Array, p: Array) -> tuple[Array, Any, Any]:
        """Like `linearize`, but with dense Jacobians if they are small."""
        is_small = self.outputs * (self.states + self.parameters) <= _DENSE_ENTRIES
        if self.program.product or not is_small:
            return self.linearize(t, x, p)
        slots, program = self.slots_at(t, x, p), self.program
        by_state = _dense(program.by_state, slots, self.states)
        return slots[program.values], by_state, _dense(program.by_parameter, slots, self.parameters)

    def state_jacobian(self, t: float, x: Array, p: Array) -> Any:
        slots, server = self.slots_at(t, x, p), self._server
        if isinstance(server, ProductServer):
            return server.current_operator()
        return pattern_matrix(self.program.by_state, slots, self.states)

    def drift(self, t: float, x: Array, p: Array, span: float = 1.0) -> Array:
        """The derivative by t. Where that takes a difference, `span` is a typical time."""
        program = self.program
        if not len(program.drift):
            return np.zeros(self.outputs)
        if not program.callback:
            return self.slots_at(t, x, p)[program.drift]
        later = t + _DRIFT_STEP * (abs(t) + span)
        return (self.values(later, x, p) - self.values(t, x, p)) / (later - t)

    def by_levels(self, t: float, x: Array, p: Array) -> sp.csc_array:
        """The derivative by the levels among the modes, which end `p`."""
        assert self._guarded is not None
        first, count = self.parameters + 1, len(self.staircases.operations)
        if self._of_levels is None:
            active = np.zeros(len(p), bool)
            active[first : first + count] = True
            self._of_levels = Function(self._guarded.outputs, self.name, (t, x, p), active)
        return sp.csc_array(self._of_levels.linearize(t, x, p)[2])[:, first : first + count]

    def switch_times(self, p: Array) -> Array:
        """The times that t is compared with, as in `if t < 5`, or looked up among."""
        compiled = self._compiled
        if compiled is None:
            return np.zeros(0)
        if not len(compiled.switch_slots):
            return compiled.table_times
        program = compiled.program
        program.slots[1 + self.states : 1 + self.states + self.parameters] = p
        run_tape(program.code, program.slots, 0, program.static)
        times = np.concatenate([program.slots[compiled.switch_slots], compiled.table_times])
        return times[np.isfinite(times)]

    @property
    def is_traced(self) -> bool:
        return self._compiled is not None

    @property
    def may_hide_jumps(self) -> bool:
        """Whether it may jump at a state or a searched parameter, where no guard says so."""
        return self.calls_user_code or (self._guarded is not None and self._guarded.misses_jumps)

    def take_error(self) -> BaseException | None:
        """What the function last raised inside a kernel."""
        errors = [server.take_error() for server in self._servers]
        return next((error for error in errors if error is not None), None)

    @property
    def calls_python(self) -> bool:
        """Whether kernels call back into Python, which holds the GIL and may raise."""
        return self._server is not None

    @property
    def calls_user_code(self) -> bool:
        """Whether some of the user's code still runs, of which the trace knows nothing."""
        return self._compiled is None or self._has_calls

    @property
    def is_exact(self) -> bool:
        """Whether the derivatives are right to roundoff, as differences are not."""
        return self._server is None or self._server.is_exact

    def frozen_operator(self) -> Any:
        """The Jacobian at the start of the present step, where only its products are known."""
        for server in reversed(self._servers):
            if isinstance(server, ProductServer) and server.frozen is not None:
                return server.as_operator(server.frozen)
        return None

    @property
    def factors(self) -> Factored | None:
        """The Jacobians as products of factors, which can be transposed; if they are kept so."""
        return self._server if isinstance(self._server, Factored) else None

    def form_jacobian(self) -> bool:
        """Replace `program` by one with the Jacobian's entries. False if those are too many."""
        if isinstance(self._server, ProductServer):
            self.repair(Outdated(self._server))
        return not self.program.product

    def repair(self, error: BaseException | None) -> bool:
        """Replace `program` by a sound one if `error` says that it is outdated; True if so."""
        if not isinstance(error, Outdated):
            return False
        if self._server is not None and error.server is self._server:
            with np.errstate(all="ignore"):
                if isinstance(self._server, Secants):
                    self._serve(None)
                elif successor := self._server.successor():
                    self._serve(successor)
                else:
                    self._fall_back("a call in it depends on other arguments than at first")
        return True
