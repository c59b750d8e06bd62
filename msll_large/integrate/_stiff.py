"""One worker's means for stiff steps, beyond its backend. They are made when first needed."""

from msll_large._native.boxes import Box
from msll_large._native.callback import Callback
from msll_large.integrate import _choice
from msll_large.integrate._stepper import Record
from msll_large.integrate._system import System
from msll_large.integrate.schemes import _radau
from msll_large.model._program import Program

_QUICK_ANALYSIS = 3000  # states


class RadauSupply:
    """Answers the kernel's question, at a stiff step, whether Radau's method is to take it."""

    def __init__(self, system: System, program: Program, columns: int, clock: Record) -> None:
        self._system, self._program, self._columns, self._clock = system, program, columns, clock
        self._box: Box | None = None
        self._rtol = 0.0
        self.callback = Callback(self._consider)

    def offer(self, rtol: float) -> None:
        """Before a sweep in which the kernel may ask."""
        program = self._program
        is_exact = self._columns == 1 and not len(program.drift)
        if not (program.product or (is_exact and _choice.has_fixed_jacobian(program))):
            self._rtol, self._clock["radau_from"] = rtol, 0.0
            self._clock["radau_cost"] = _choice.radau_cost(self._columns)

    def provide(self) -> None:
        if self._box is None:
            program, structure = self._program, self._system.structure()
            reuses = _choice.is_worth_keeping(program, _choice.sizes_of(structure), self._columns)
            self._box = _radau.BOXES.box(
                _radau.collocation(program, structure, self._columns, reuses)
            )
        self._clock["collocation"] = self._box.address

    def _consider(self, reach: int, _: int, __: int) -> None:
        """Each estimate of the factorisation is made only if a cheaper one was favourable."""
        program, entries = self._program, len(self._program.by_state.slots)
        estimates = [
            lambda: _choice.Sizes(entries, entries),
            lambda: _choice.guessed_sizes(program),
            lambda: _choice.sizes_of(self._system.structure()),
        ]
        threshold = 0.0
        for level in (0, 1, 2) if len(program.values) > _QUICK_ANALYSIS else (0, 2):
            sizes = self._system.remembered(f"sizes {level}", estimates[level])
            threshold = max(
                threshold, _choice.radau_pays_from(program, sizes, self._columns, self._rtol)
            )
            if reach < threshold:
                break
        else:
            self.provide()
        self._clock["radau_from"] = threshold
