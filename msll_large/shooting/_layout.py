"""Which derivatives the integrator is to carry (see _shot), and whether they fit in memory."""

from typing import Any

import numpy as np

from msll_large._memory import require_memory
from msll_large.problem._setup import Setup
from msll_large.problem._unknowns import Unknowns
from msll_large.shooting._nodes import automatic_count
from msll_large.shooting._shot import BLOCKS, CARRIED, PROBES, Shot

_MAX_BLOCK_STATES = 100  # transfer matrices cost d^3; up to here relaxed continuity repays that
_MAX_JUMPING_STATES = 200  # the same, where model_error needs them
_MAX_CARRIED_COLUMNS = 250
_SMALL_BLOCK = 2e4  # entries; any number of columns is then cheap
_WORKING_BLOCKS = 60  # of the stepper and of a Krylov basis


def is_single(intervals: Any) -> bool:
    return isinstance(intervals, int | np.integer) and int(intervals) == 1


def layout_for(setup: Setup, unknowns: Unknowns, shots: list[Shot], intervals: Any) -> str:
    size, solver, single = len(setup.model.states), setup.options.solver, is_single(intervals)
    own, free = max(map(len, unknowns.columns)), max(map(len, unknowns.states))
    jumps = setup.model_error is not None and not single
    many = own > _MAX_CARRIED_COLUMNS and size * own > _SMALL_BLOCK
    iterative = (many or (jumps and size > _MAX_JUMPING_STATES)) and not setup.constraints
    if solver == "matrix_free" or (solver == "auto" and iterative):
        return PROBES
    cheap = size <= _MAX_BLOCK_STATES or size < 2 * free < 2 * _MAX_CARRIED_COLUMNS
    blocks = solver in ("block_qr", "sparse") or jumps or (cheap and not single)

    if isinstance(intervals, str):
        count = sum(automatic_count(shot, few=not blocks) for shot in shots)
    else:
        count = len(shots) * (len(intervals) if np.ndim(intervals) else intervals)
    rows = size * (_WORKING_BLOCKS + 5 * count) + 3 * sum(len(shot.data.z) for shot in shots)
    alternative = "solver='matrix_free'" + " or 'condensed'" * (blocks and not many and not jumps)
    needed = 8.0 * rows * (own + 2 + size * blocks)
    require_memory(needed, f"solver={solver!r} with {size} states", alternative)
    return BLOCKS if blocks else CARRIED
