"""Every threshold that steers a fit, in one table.

A comment in brackets names the benchmark on which a value was chosen; the others are customary
values, or are safe over a wide range. Constants of a single algorithm, such as a step
controller's, are named in its own module. Terms are those of docs/glossary.md.

The defaults suit a model that is cheap to evaluate, where a few more digits cost nothing. As the
cost grows, some values move smoothly to those in `_THRIFTY`, so that no size is a cliff.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Policy:
    # Integration tolerances.

    #: Of the first iterations, and of `simulate`.
    first_rtol: float = 1e-3
    simulation_rtol: float = 1e-8
    #: The norm of the integration's error, as a share of the next step's length.
    error_per_step: float = 0.001
    #: The same at the end, in standard deviations of the noise [compare].
    error_per_sigma: float = 0.01
    loosest_final_rtol: float = 2e-6
    #: A tolerance within this factor of the final one is rounded down to it,
    final_rtol_reach: float = 4.0
    #: and a point within this factor counts as integrated at it.
    final_rtol_slack: float = 2.0
    #: What can be reached with exact derivatives, with differences, and with the scheme ll2.
    tightest_rtol: float = 1e-11
    tightest_rtol_by_differences: float = 1e-9
    tightest_rtol_of_ll2: float = 1e-7
    #: The error of a trajectory, in multiples of rtol.
    global_error: float = 3.0
    #: Sensitivities only steer the search and set the error bars, so they need fewer digits:
    #: their tolerance is this multiple of rtol, within these limits.
    sensitivity_slack: float = 10.0
    sensitivity_rtol_limits: tuple[float, float] = (1e-6, 0.03)
    #: A parameter whose doubling moves the states by less than `global_error` times rtol, within
    #: these limits, has a sensitivity that is not worth all its digits.
    least_effect_limits: tuple[float, float] = (1e-10, 1e-10)
    #: The most steps of a first sweep. A trial may take a base and a multiple of its point's.
    first_sweep_steps: float = 1e6
    trial_steps: float = 2000.0
    trial_step_growth: float = 5.0

    # The error norm of a step.

    #: A state near zero is measured against this share of its peak so far, and one that has never
    #: left zero against this share of its typical size.
    peak_share: float = 0.01
    state_floor: float = 1e-9
    #: The same where the noise is relative, so that states which decay keep their digits.
    relative_peak_share: float = 1e-14
    relative_state_floor: float = 1e-20
    #: Any state is also measured against this share of the largest of its kind. At the first
    #: value, kinds make no difference and are not looked for.
    kind_share: float = 1e-20
    #: The share of a step's tolerance that the backend may use, over and under `loose_rtol`.
    backend_shares: tuple[float, float] = (1e-3, 1e-3)
    loose_rtol: float = 1e-4

    # Convergence.

    #: The default of `tol`, its ceiling where experiments share a step, and its floor and ceiling
    #: for an iterative solver, where the floor is for each square root of the node values.
    tol: float = 1e-3
    loosest_joint_tol: float = 0.03
    iterative_tol_per_value: float = 1e-3
    loosest_iterative_tol: float = 0.3
    #: Convergence is tested once a damped step is under this multiple of `tol`.
    tested_length: float = 3.0
    #: The accuracy of an iterative solver, as a share of `tol`.
    linear_precision: float = 0.03
    #: The noise is taken as no less than what the integration resolves, up to this share of the
    #: data; and as no less than this share of a given sigma.
    coarsest_resolution: float = 1e-5
    least_given_noise: float = 1e-3
    #: The degrees of freedom are taken as no fewer than this share of the data.
    least_freedom: float = 0.1
    #: A reduction of the cost that no one would miss: a multiple of tol squared, up to a ceiling.
    negligible_reduction: tuple[float, float] = (100.0, 3e-3)
    #: So many negligible reductions in a row are a stall, unless each predicted one is under this
    #: share of the one before.
    stalls: int = 3
    converging_reduction: float = 0.1
    #: After a stall, the step and the gaps may be this many times longer; the step at least this.
    stalled_slack: float = 30.0
    stalled_tol: float = 0.05
    #: A stall tightens the final rtol by the first factor (the second if that was not reached
    #: yet), down to the third in all; the search goes on from the radius after them.
    stall_tightening: tuple[float, float, float] = (0.1, 0.9, 0.005)
    radius_after_stall: float = 0.1
    #: It goes on from there too while a step of this length is left, and has been gained since.
    doubtful_length: float = 0.3
    #: A failed step is final if the violation exceeds so many deviations of the noise.
    hopeless_violation: float = 10.0
    #: Constraints that are unmet after so many iterations are called infeasible. Those that hold
    #: this share of the worst violation are named.
    infeasible_iterations: int = 100
    named_violation: float = 0.01
    #: Gaps are closed at this share of rtol on average, each within a multiple of that.
    closed_gap: float = 0.05
    least_closed_gap: float = 1e-11
    widest_gap: float = 1.0
    widest_joint_gap: float = 20.0
    #: The last step is applied linearly if under a multiple of `tol` and a length, and if it moves
    #: no unknown by over a share of its size [compare].
    linear_step_tols: float = 30.0
    linear_step_length: float = 0.3
    linear_step_share: float = 1e-3

    # The check of the integration's error [accuracy].

    #: The most that it may shift the estimates, in standard errors, unless `tol` is more; and the
    #: most that it may change the standard errors, as a share of them.
    allowed_shift: float = 0.1
    allowed_error_change: float = 0.02
    #: Where the tolerance is not ours to tighten, a fit warns from so many times those on.
    warned_excess: float = 5.0
    #: Margins on the sums of the steps' own error estimates, for states and for sensitivities.
    local_error_margins: tuple[float, float] = (3.0, 10.0)
    #: Two integrations are compared if one is finer by the first factor. None counts as finer by
    #: more than the second, and their standard errors may differ by no more than the third.
    least_refinement: float = 2.0
    most_refinement: float = 100.0
    comparable_change: float = 0.5
    #: A check is this much finer than what was reached. There are so many at most.
    check_refinement: float = 8.0
    max_checks: int = 6
    #: Under this length the next step's point is made a check, if one is needed. Over the second,
    #: the point has moved too far for earlier checks to hold.
    checking_length: float = 3.0
    comparable_length: float = 30.0
    #: Such an early check is made only if the step is under this share of the one before.
    checking_contraction: float = 0.2

    # The relaxed stages [robustness].

    #: The weight of a squared gap against a squared residual, stage by stage.
    relaxation: tuple[float, ...] = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
    #: A first attempt starts here; the stages before are for a second.
    usual_stage: int = 2
    #: Heavier weights than the first so many would slow an iterative solver.
    iterative_stages: int = 5
    #: A stage ends when a step would reduce its cost by less than this share. If the step is
    #: damped, so that its reduction is over a multiple of its curvature, the share is lower.
    stage_reduction: float = 0.03
    damped_reduction: float = 3.0
    least_stage_reduction: float = 1e-4
    #: A stage that is repeated for the sake of a few places goes on to a lower share.
    patient_reduction: float = 0.003
    #: A stage also ends after a step that gained this much less than its share, or after so many.
    crawling_reduction: float = 0.1
    stage_iterations: int = 25
    #: The next stage is skipped if the last step was predicted to this share of the cost,
    skipping_surprise: float = 0.01
    #: and all are once the gaps cost this little beside the residuals.
    skipping_gap_cost: float = 0.1
    #: How far, in scales, a relaxed step may take a parameter toward zero and past it.
    longest_fall: float = 1.25

    #: The usual stage is repeated, up to so often, with fresh nodes around gaps that are over a
    #: multiple of the median and a share of the state's size [chaos].
    reseedings: int = 12
    outlying_gap: float = 12.0
    least_outlying_gap: float = 0.2
    #: That is for systems of so many states or more, and for no more than this share of the nodes:
    #: those within so many intervals and hops. Their scatter is a share of the state's own.
    least_reseeded_states: int = 16
    most_reseeded: float = 0.5
    reseeded_margins: tuple[int, int] = (2, 2)
    reseeding_scatter: float = 0.3

    # The trust region.

    max_trials: int = 30
    first_damping: float = 1e-3
    warm_damping: float = 1e-7
    #: The first radius is this many times wider after relaxed stages or from a warm start.
    near_radius: float = 4.0
    longest_log_step: float = 8.0
    #: Actual over predicted reduction: the least for a step that is accepted, fair, and good.
    acceptable_ratio: float = 1e-3
    fair_ratio: float = 0.25
    good_ratio: float = 0.75
    #: The weight of gaps in all states, against like errors in all data [robustness].
    gap_merit: float = 0.2
    #: A step that closes gaps is cut to no less than this fraction; at less, they will not close.
    least_fraction: float = 0.005
    #: The lengths of a step that makes no headway, and of one near the optimum.
    crawling_length: float = 1.0
    near_length: float = 10.0
    #: While steps promise under this share of the sum of squares, the curvature that Gauss-Newton
    #: leaves out is learnt [compare].
    slow_reduction: float = 0.02
    #: A parameter that is still over a share of its start moves toward zero by at most a share of
    #: its value. Under 1, it so changes sign only from near zero [compare].
    near_zero: float = 0.05
    most_shrinking: float = 100.0
    #: A trial is refused if closing its gaps would multiply the sum of squares by this.
    hidden_instability: float = 100.0

    # The paper's damping [paper].

    #: The paper's eta: the most that it allows.
    natural_eta: float = 2.0
    #: The first fraction of a step, which is also the shortest that is tested; and the least.
    natural_safe_fraction: float = 0.01
    natural_least_fraction: float = 1e-6
    natural_crawls: int = 20

    # Nodes and scales.

    samples_per_interval: int = 3
    #: The most intervals that "auto" gives where the nodes follow from a simulation.
    simulated_intervals: int = 10
    #: The share of the states that must be measured for nodes to start from the data.
    well_measured: float = 0.25
    #: An interval is split where a perturbation grows by more, up to so many for each sample time.
    max_growth: float = 30.0
    nodes_per_sample: int = 4
    #: An interval that cannot be integrated is halved so often, with so many tries in all.
    max_halvings: int = 6
    max_repairs: int = 60
    #: Condensing is not trusted where errors are magnified by more, and has no digit left here.
    max_amplification: float = 1e4
    hopeless_amplification: float = 1e15
    #: A state's size is its spread, but no less than these shares of its level and of its largest
    #: known value. One under the third share of the mean size takes that instead.
    size_per_level: float = 0.05
    size_per_known_value: float = 0.01
    negligible_size: float = 1e-13
    #: One under this share of the mean size of its kind takes that mean. The others take at least
    #: the second share of it, if their values are as large.
    size_in_kind: float = 1e-13
    evenness: float = 0.01
    #: Where a state is small for a while, its size there is no less than this share of its range.
    least_local_size: float = 1e-9
    #: Under chaos a column's norm is that of one enormous row. It is capped where the unknown's
    #: own size would change the data by this multiple.
    max_effect: float = 100.0

    # Which derivatives are integrated [compare].

    #: Transfer matrices cost d^3. Up to these numbers of states, relaxed continuity and
    #: `model_error` repay that.
    transfer_states: int = 100
    jumping_transfer_states: int = 200
    #: For a second attempt they are taken: at once up to the first number of states; as a last
    #: resort up to the second, or the third if the nodes can start from the data.
    stronger_transfer_states: tuple[int, int, int] = (150, 300, 600)
    #: Up to so many unknowns, they beat products by a Jacobian that is an operator [compare].
    operator_transfer_columns: int = 600
    #: The most columns to carry, unless a block has no more entries than those after it: for
    #: mostly initial states, and for mostly parameters, of which data tell far less evenly.
    carried_columns: int = 250
    small_blocks: tuple[float, float] = (2e4, 2e5)

    #: The matrix-free solver turns to patches where errors in unknown initial states grow by the
    #: first factor, or gaps have the second weight; if there are no more parameters than the
    #: third number [chaos].
    patch_amplification: float = 1000.0
    patch_weight: float = 3000.0
    bordering_parameters: int = 24

    # Starts.

    #: A record of at least so many sample times has its opening share fitted first, to a loose
    #: tolerance. The estimate is used if it cuts the misfit there by a factor [compare].
    opening_times: int = 15
    opening_parts: int = 5
    opening_iterations: int = 8
    opening_tol: float = 3.0
    opening_improvement: float = 4.0
    opening_data_per_unknown: int = 3
    #: Misfits are shares of what the data's mean leaves. Residuals that do not look like noise
    #: lead to further attempts from the first on; to a costlier solver only from the second.
    retried_misfit: float = 1e-12
    gross_misfit: float = 0.03
    #: A search without relaxed stages gives way to a costlier one if it still has a gross misfit
    #: after so many iterations [chaos].
    cheap_iterations: int = 12
    #: Windows start at so many sample times, grow by a factor, and are fitted roughly [robustness].
    first_window: int = 6
    window_growth: float = 1.5
    window_rtol: float = 1e-4
    window_tol: float = 0.1
    window_iterations: int = 15
    #: Around the last window's estimate, so many pairs are tried at so many standard errors.
    window_draws: int = 8
    window_spread: float = 1.5
    #: Parameters are rescaled by up to so many decades, in so many trials of so many steps each.
    #: Of those at which doubling it would move the residuals by a share, so many are searched from.
    rescaling_decades: int = 12
    rescaling_trials: float = 120.0
    rescaling_steps: float = 5000.0
    live_effect: float = 0.3
    rescaled_starts: int = 3
    #: How far an unknown is nudged off zero, in case that is a saddle.
    nudge: float = 0.03

    # Judging the result.

    #: Scaled singular values count as zero under this, or under a share of the sensitivities' rtol.
    rank_threshold: float = 1e-6
    rank_threshold_per_rtol: float = 0.01
    #: An error of so many times an unknown's size says that nothing is known.
    hopeless_error: float = 1e6
    #: A matrix-free fit finds the errors of so many parameters unasked; each costs a linear solve.
    eager_errors: int = 10
    #: Residuals are no noise at this multiple of a given sigma, or with a correlation in time of
    #: the first number after it if they are very many, and of the second in any case.
    misfit_ratio: float = 2.0
    misfit_correlations: tuple[float, float] = (0.4, 0.75)
    #: A fit is worthless from the first misfit on; or from the second, if a parameter without
    #: effect is so many decades from its start.
    worse_than_mean: float = 1.2
    poor_misfit: float = 0.25
    runaway_decades: float = 2.0

    def backend_share(self, rtol: float) -> float:
        return self.backend_shares[0 if rtol > self.loose_rtol else 1]


#: The values for a model so costly that every digit of accuracy has its price [compare].
_THRIFTY: dict[str, Any] = {
    "first_rtol": 2e-2,
    "simulation_rtol": 1e-6,
    "error_per_step": 0.05,
    "error_per_sigma": 0.3,
    "loosest_final_rtol": 1e-3,
    "sensitivity_rtol_limits": (3e-4, 0.03),
    "least_effect_limits": (1e-4, 0.02),
    "trial_steps": 100.0,
    "kind_share": 1e-4,
    "backend_shares": (0.1, 0.02),
    "tol": 0.03,
    "widest_gap": 20.0,
    "linear_step_share": 0.01,
    "most_shrinking": 0.7,
    "retried_misfit": 0.03,
    "rescaling_trials": 16.0,
    "size_in_kind": 1e-2,
    "evenness": 1.0,
    "least_local_size": 1e-2,
}
#: The operations in an evaluation of the model at which the values start to move, and arrive. For
#: a reaction-diffusion model, that is at about 60 and 250 states.
_CHEAP, _COSTLY = 1000.0, 4000.0
#: Each point of a search keeps a block for each interval. So the simulated intervals times those
#: operations stay under this, which for such a model is about 200 MB, if two intervals allow it.
_MOST_INTERVAL_COST = 1e8
_DEFAULT = Policy()


@functools.lru_cache(maxsize=64)
def policy_for(cost: float) -> Policy:
    """For a model that takes so many operations to evaluate."""
    if cost <= _CHEAP:
        return _DEFAULT
    thrift = min(math.log(cost / _CHEAP) / math.log(_COSTLY / _CHEAP), 1.0)

    def between(cheap: Any, costly: Any) -> Any:
        if isinstance(cheap, tuple):
            return tuple(map(between, cheap, costly))
        return cheap ** (1 - thrift) * costly**thrift

    moved = {name: between(getattr(_DEFAULT, name), value) for name, value in _THRIFTY.items()}
    intervals = min(_DEFAULT.simulated_intervals, max(2, int(_MOST_INTERVAL_COST / cost)))
    return replace(_DEFAULT, simulated_intervals=intervals, **moved)
