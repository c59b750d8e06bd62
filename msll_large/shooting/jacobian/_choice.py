"""The one place that chooses a form of the Jacobian, and checks that it fits in memory."""

from msll_large._memory import require_memory, usable_memory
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


def choose_jacobian(objective: Objective, intervals: Intervals, earlier: str = "auto") -> Jacobian:
    """The cheapest that is likely to do. `earlier` is the solver that a like fit has ended with."""
    setup, policy, size = objective.setup, objective.policy, objective.size
    solver, single = setup.options.solver, is_single(intervals)
    if solver == "auto" and earlier != "condensed":
        solver = earlier
    variables = max(len(shot.variables) for shot in objective.shots)
    free_states = max(len(shot.free) for shot in objective.shots)
    jumps = setup.model_error is not None and not single
    block = policy.small_blocks[0 if 2 * free_states > variables else 1]
    many = variables > policy.carried_columns and size * variables > block
    too_wide = many or (jumps and size > policy.jumping_transfer_states)
    # An operator takes eight columns in the time of one, and allows no patches.
    by_panels = objective.has_operators and variables <= policy.operator_transfer_columns
    by_panels &= not single and size <= 2 * free_states
    may_iterate = not (setup.constraints or objective.engine.system.is_singular or by_panels)
    if solver == "matrix_free" or (solver == "auto" and too_wide and may_iterate):
        return MatrixFreeJacobian(objective, always_relaxes=False)

    nearly_carried = size < 2 * free_states < 2 * policy.carried_columns
    affordable = (size <= policy.transfer_states or nearly_carried or by_panels) and not single
    if solver in ("block_qr", "sparse") or jumps or affordable:
        alternative = (
            "solver='matrix_free'" if many or jumps else "solver='matrix_free' or 'condensed'"
        )
        _require_memory(objective, intervals, 2 + variables + size, False, alternative)
        return TransferJacobian(objective)
    _require_memory(objective, intervals, 2 + variables, True, "solver='matrix_free'")
    return CarriedJacobian(objective)


def stronger_jacobian(tried: Jacobian, intervals: Intervals) -> Jacobian | None:
    """The next cheapest that converges from further away, if there is one and it is affordable."""
    objective, setup, policy = tried.objective, tried.objective.setup, tried.objective.policy
    if is_single(intervals) or isinstance(tried, TransferJacobian):
        return None
    has_relaxed = isinstance(tried, MatrixFreeJacobian) and tried.starts_from_data
    if setup.options.solver != "auto":
        can_relax = setup.options.solver == "matrix_free" and tried.nodes_are_known
        return MatrixFreeJacobian(objective) if can_relax and not has_relaxed else None
    may_iterate = tried.nodes_are_known and not (
        has_relaxed or objective.has_operators or setup.constraints or objective.engine.system.mass
    )
    if may_iterate and objective.size > policy.stronger_transfer_states[0]:
        return MatrixFreeJacobian(objective)
    variables = max(len(shot.variables) for shot in objective.shots)
    fits = _bytes(objective, intervals, 2 + variables + objective.size, False) < usable_memory()
    limit = policy.stronger_transfer_states[2 if tried.nodes_are_known else 1]
    return TransferJacobian(objective) if fits and objective.size <= limit else None


def explicit_jacobian(objective: Objective) -> Jacobian:
    """For single shooting, whatever `solver=` says: a column for each of the variables."""
    return CarriedJacobian(objective)


def _require_memory(
    objective: Objective, intervals: Intervals, columns: int, simulated: bool, alternative: str
) -> None:
    choice = f"solver={objective.setup.options.solver!r} with {objective.size} states"
    require_memory(_bytes(objective, intervals, columns, simulated), choice, alternative)


def _bytes(objective: Objective, intervals: Intervals, columns: int, simulated: bool) -> float:
    count = sum(
        interval_count(objective.policy, shot, intervals, simulated) for shot in objective.shots
    )
    blocks = _WORKING_BLOCKS + _BLOCKS_PER_INTERVAL * count
    return 8.0 * columns * (objective.size * blocks + _ROWS_PER_DATUM * objective.data_count)
