"""The one place that chooses a form of the Jacobian, and checks that it fits in memory."""

from msll_large._memory import require_memory
from msll_large.problem._setup import Intervals
from msll_large.shooting._mesh import interval_count, is_single
from msll_large.shooting._objective import Objective
from msll_large.shooting.jacobian._base import Jacobian
from msll_large.shooting.jacobian._carried import CarriedJacobian
from msll_large.shooting.jacobian._matrix_free import MatrixFreeJacobian
from msll_large.shooting.jacobian._transfer import TransferJacobian

# Blocks of columns that are held: by the stepper and a Krylov basis; and for each interval and
# each datum, by two points and a linearisation.
_WORKING_BLOCKS, _BLOCKS_PER_INTERVAL, _ROWS_PER_DATUM = 60, 5, 3


def choose_jacobian(objective: Objective, intervals: Intervals) -> Jacobian:
    setup, policy, size = objective.setup, objective.policy, objective.size
    solver, single = setup.options.solver, is_single(intervals)
    variables = max(len(shot.variables) for shot in objective.shots)
    free_states = max(len(shot.free) for shot in objective.shots)
    jumps = setup.model_error is not None and not single
    many = variables > policy.carried_columns and size * variables > policy.small_block
    too_wide = many or (jumps and size > policy.jumping_transfer_states)
    if solver == "matrix_free" or (solver == "auto" and too_wide and not setup.constraints):
        return MatrixFreeJacobian(objective)

    nearly_carried = size < 2 * free_states < 2 * policy.carried_columns
    affordable = (size <= policy.transfer_states or nearly_carried) and not single
    if solver in ("block_qr", "sparse") or jumps or affordable:
        alternative = (
            "solver='matrix_free'" if many or jumps else "solver='matrix_free' or 'condensed'"
        )
        _require_memory(objective, intervals, 2 + variables + size, False, alternative)
        return TransferJacobian(objective)
    _require_memory(objective, intervals, 2 + variables, True, "solver='matrix_free'")
    return CarriedJacobian(objective)


def explicit_jacobian(objective: Objective) -> Jacobian:
    """For single shooting, whatever `solver=` says: a column for each of the variables."""
    return CarriedJacobian(objective)


def _require_memory(
    objective: Objective, intervals: Intervals, columns: int, simulated: bool, alternative: str
) -> None:
    policy, size = objective.policy, objective.size
    count = sum(interval_count(policy, shot, intervals, simulated) for shot in objective.shots)
    rows = (
        size * (_WORKING_BLOCKS + _BLOCKS_PER_INTERVAL * count)
        + _ROWS_PER_DATUM * objective.data_count
    )
    choice = f"solver={objective.setup.options.solver!r} with {size} states"
    require_memory(8.0 * rows * columns, choice, alternative)
