"""The arguments of a fit, checked once and held as plain data that can travel."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msll_large import _checks
from msll_large._limits import available_cores
from msll_large._typing import Array, Mask
from msll_large.expm._backends import resolve_backend
from msll_large.integrate.flow import SCHEMES, absolute_tolerances, relative_tolerance
from msll_large.model._complex import RealForm
from msll_large.model._model import Model
from msll_large.model._signature import standard_form_of_p
from msll_large.problem._binding import bind, bind_constraint
from msll_large.problem._complex import complexity_of, in_real_numbers, real_constraint
from msll_large.problem._experiment import Experiment, mean_and_deviation
from msll_large.problem._inputs import Constraint, Signal, SteadyState

SOLVERS = ("auto", "condensed", "block_qr", "sparse", "matrix_free")
_DEFAULT_MAX_ITER = 300
_NODE_OVERHANG = 0.1  # of the record's length: how far a node time may lie beyond its end

# "auto", a count, or the node times.
Intervals = str | int | Sequence[float] | Array


@dataclass(frozen=True)
class Options:
    """The keywords of `fit` that define the problem and its solution, as the user gave them."""

    backend: Any = "auto"
    scheme: str = "auto"
    solver: str = "auto"
    intervals: Intervals = "auto"
    bounds: Any = None
    constraints: Any = ()
    fixed: Any = ()
    log: Any = ()
    local: Any = ()
    priors: Any = None
    model_error: Any = None
    damping: str = "auto"
    rtol: float | None = None
    atol: Any = None
    tol: float | None = None
    max_iter: int | None = None
    threads: int | None = None


@dataclass
class Setup:
    """Raises ValueError, naming the argument, for all that shows without calling the model.

    A complex problem is restated here: `model` is its `RealForm`, and the experiments are real.
    """

    model: Model
    data: Any
    p0: Any
    options: Options = field(default_factory=Options)

    def __post_init__(self) -> None:
        model, options = self.model, self.options
        if not isinstance(model, Model):
            raise ValueError(
                f"model must be a Model(rhs, states, params), not {type(model).__name__}"
            )
        self.single = isinstance(self.data, Experiment)
        given = self.data if isinstance(self.data, Sequence) else [self.data]
        if not given or not all(isinstance(each, Experiment) for each in given):
            raise ValueError("data must be an Experiment, or a list of them")
        self.experiments: list[Experiment] = bind(model, given)
        self._index = {name: j for j, name in enumerate(model.params)}

        self.fixed, self.log = self._mask(options.fixed, "fixed"), self._mask(options.log, "log")
        self.local = self._mask(options.local, "local")
        #: For each experiment, the parameters that its conditions set.
        self.given = np.array([self._mask(e.conditions, "conditions") for e in self.experiments])
        self.start = self._read_start()
        if not isinstance(model, RealForm) and (
            complexity := complexity_of(model, self.experiments, self.initial_parameters())
        ):
            self.model = model = RealForm(model, complexity)
            self.experiments = in_real_numbers(model, self.experiments)
        self.data = self.experiments[0] if self.single else self.experiments

        self.backend = resolve_backend(options.backend, len(model.states))
        _checks.choice(options.scheme, "scheme", SCHEMES)
        _checks.choice(options.solver, "solver", SOLVERS)
        _checks.choice(options.damping, "damping", ("auto", "natural"))
        self.rtol = None if options.rtol is None else relative_tolerance(options.rtol)
        self.atol = absolute_tolerances(
            model._in_state_order(options.atol, "atol"), len(model.states)
        )
        self.tol = None if options.tol is None else _checks.positive(options.tol, "tol")
        self.max_iter = (
            _DEFAULT_MAX_ITER
            if options.max_iter is None
            else _checks.count(options.max_iter, "max_iter", 0)
        )
        self.threads = available_cores()
        if options.threads is not None:
            self.threads = min(self.threads, _checks.count(options.threads, "threads"))

        self._read_bounds()
        self.model_error = self._read_model_error()
        #: Those of the gaps among the residuals; None for exact continuity.
        self.gap_weights = None if self.model_error is None else 1 / self.model_error
        self.priors = self._read_priors()
        self.constraints = self._read_constraints()
        for index, experiment in enumerate(self.experiments):
            self._check_experiment(experiment, "" if self.single else f" of experiment {index}")
        self._check_intervals()

    def changed(self, *, data: Any = None, p0: Any = None, **options: Any) -> "Setup":
        data, p0 = self.data if data is None else data, self.p0 if p0 is None else p0
        return Setup(self.model, data, p0, replace(self.options, **options))

    def at(self, start: Array) -> "Setup":
        """The same setup, started from these parameters: one row for each experiment."""
        moved = copy.copy(self)
        moved.start = start
        searcher = self.given.argmin(axis=0)
        moved.p0 = {
            name: start[:, j] if self.local[j] else start[searcher[j], j]
            for j, name in enumerate(self.model.params)
        }
        return moved

    def initial_parameters(self) -> Array:
        """`start`, with each experiment's conditions as they are at its t0."""
        parameters = self.start.copy()
        for p, experiment in zip(parameters, self.experiments, strict=True):
            for name, value in experiment.conditions.items():
                if isinstance(value, Signal):
                    value = value._from(np.array([experiment.t0]))[0][0]
                p[self.parameter_index(name, "conditions")] = value
        return parameters

    def parameter_index(self, name: Any, argument: str) -> int:
        if not isinstance(name, str) or name not in self._index:
            raise _checks.unknown_name(name, argument, "a parameter", self.model.params)
        return self._index[name]

    def _mask(self, names: Any, argument: str) -> Mask:
        if isinstance(names, Mapping) and argument != "conditions":
            raise ValueError(f"{argument} must be a list of parameter names; values belong in p0")
        mask = np.zeros(len(self._index), bool)
        if isinstance(names, str) or not np.iterable(names):
            names = [] if names is None else [names]
        for name in names:
            mask[self.parameter_index(name, argument)] = True
        return mask

    def _read_start(self) -> Array:
        """The starting parameters of each experiment. A local one may be given as a list."""
        model, p0, count = self.model, self.p0, len(self.experiments)
        lists = {}
        if isinstance(p0, Mapping):
            local = {model.params[j] for j in np.flatnonzero(self.local)}
            lists = {name: value for name, value in p0.items() if name in local and np.ndim(value)}
            p0 = dict(p0) | dict.fromkeys(lists, 1.0)
        unneeded = {model.params[j] for j in np.flatnonzero(self.given.all(axis=0))}
        start = model._parameter_values(p0, "p0", unneeded)[None].repeat(count, axis=0)
        for name, values in lists.items():
            if np.shape(values) != (count,):
                raise ValueError(
                    f"p0[{name!r}] must be one value, or {count}: one for each experiment"
                )
            start[:, self._index[name]] = _checks.real_array(values, f"p0[{name!r}]")
        return start

    def _read_bounds(self) -> None:
        """By name, a state's bounds hold for its estimated initial value."""
        model, bounds = self.model, self.options.bounds
        limits = np.array([[-np.inf], [np.inf]])
        self.bounds = limits.repeat(len(model.params), axis=1)
        self.state_bounds = limits.repeat(len(model.states), axis=1)
        if isinstance(bounds, Mapping):
            for name, pair in bounds.items():
                if name not in self._index and f"{name}.real" in model.states:
                    raise ValueError(f"{name} is complex, so bound '{name}.real' or '{name}.imag'")
                if name in self._index or name not in model.states:
                    target = self.bounds[:, self.parameter_index(name, "bounds")]
                else:
                    target = self.state_bounds[:, model.states.index(name)]
                target[:] = _lower_and_upper(pair, f"bounds[{name!r}]", 1)[:, 0]
        elif bounds is not None:
            pair = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
            if isinstance(pair, tuple | list):
                pair = [model._in_parameter_order(side, "bounds") for side in pair]
            self.bounds = _lower_and_upper(pair, "bounds", len(model.params))
        searched = ~(self.given | self.fixed)
        outside = searched & ((self.start < self.bounds[0]) | (self.start > self.bounds[1]))
        if (is_wrong := outside | (searched & self.log & (self.start <= 0))).any():
            e, j = np.argwhere(is_wrong)[0]
            lower, upper = self.bounds[:, j]
            why = (
                f"outside its bounds [{lower}, {upper}]"
                if outside[e, j]
                else "but log needs it positive"
            )
            raise ValueError(f"p0 has {model.params[j]} = {self.start[e, j]}, {why}")
        self.fixed |= self.bounds[0] == self.bounds[1]

    def _read_model_error(self) -> Array | None:
        if self.options.model_error is None:
            return None
        size, values = (
            len(self.model.states),
            _checks.real_array(
                self.model._in_state_order(self.options.model_error, "model_error"), "model_error"
            ),
        )
        if values.shape not in ((), (size,)) or (values <= 0).any():
            raise ValueError(f"model_error must be None, a positive number, or {size} of them")
        return np.broadcast_to(values, size).copy()

    def _read_priors(self) -> Any:
        """None, a function of p, or the arrays (indices, means, deviations)."""
        priors = self.options.priors
        if priors is None:
            return None
        if callable(priors):
            return standard_form_of_p(priors, self.model.params)
        if not isinstance(priors, Mapping):
            raise ValueError(
                "priors must be {name: (mean, standard deviation)}, or a function of p"
            )
        indices = np.array([self.parameter_index(name, "priors") for name in priors], int)
        pairs = [mean_and_deviation(pair, f"priors[{name!r}]") for name, pair in priors.items()]
        if any(mean.ndim or deviation.ndim or mean.imag for mean, deviation in pairs):
            raise ValueError("each entry of priors must be two real numbers")
        return (indices, *np.array(pairs).T) if pairs else None

    def _read_constraints(self) -> list[Constraint]:
        given = self.options.constraints
        constraints = (
            list(given) if isinstance(given, Sequence) else [] if given is None else [given]
        )
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise ValueError(f"constraints must be Constraint objects, not {constraint!r}")
            if constraint.experiment not in (None, *range(len(self.experiments))):
                raise ValueError(
                    f"a constraint names experiment {constraint.experiment}, which is not in data"
                )
            for index, experiment in enumerate(self.experiments):
                if constraint.experiment in (None, index) and (constraint.at < experiment.t0).any():
                    raise ValueError(f"a constraint's time {constraint.at.min()} is before t0")
        if constraints and self.options.solver == "matrix_free":
            raise ValueError(
                "solver='matrix_free' takes bounds but no constraints; use a direct solver"
            )
        model = self.model
        if isinstance(model, RealForm) and model.complexity.states:
            return [real_constraint(model, bind_constraint(model.original, c)) for c in constraints]
        return [bind_constraint(model, constraint) for constraint in constraints]

    def _check_experiment(self, experiment: Experiment, where: str) -> None:
        model, size = self.model, len(self.model.states)
        outputs = experiment._table.shape[1]
        if model.outputs is not None and outputs != len(model.outputs):
            raise ValueError(
                f"z{where} has {outputs} columns, but the model has {len(model.outputs)} outputs "
                f"({_checks.listed(model.outputs)}). Say what is measured with Model(observe=...)."
            )
        for name, value in ("x0", experiment.x0), ("guess", experiment.guess):
            if isinstance(value, np.ndarray) and value.shape != (size,):
                raise ValueError(
                    f"{name}{where} must hold {size} values ({_checks.listed(model.states)}), "
                    f"but has shape {value.shape}"
                )
        if experiment.x0_prior is not None:
            if any(part.shape not in ((), (size,)) for part in experiment.x0_prior):
                raise ValueError(f"x0_prior{where} must hold numbers, or arrays of {size} values")
            if not free_states(experiment, model).any():
                raise ValueError(f"x0_prior{where} is given, but no initial state is estimated")
        if isinstance(experiment.x0, SteadyState):
            self._mask(experiment.x0.conditions, "conditions")

    def _check_intervals(self) -> None:
        intervals = self.options.intervals
        if isinstance(intervals, str):
            _checks.choice(intervals, "intervals (unless a count or node times)", ("auto",))
        elif not np.ndim(intervals):
            _checks.count(intervals, "intervals")
        else:
            times = _checks.real_array(intervals, "intervals")
            first = min(e.t0 for e in self.experiments)
            last = max(e.t.max() for e in self.experiments)
            if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
                raise ValueError("intervals, as node times, must be a list that increases")
            if times[0] < first or times[-1] > last + _NODE_OVERHANG * (last - first):
                raise ValueError(f"intervals, as node times, must lie between {first} and {last}")


def free_states(experiment: Experiment, model: Model) -> Mask:
    """The initial states that are estimated. Those of a DAE that follow from the others are not."""
    if isinstance(experiment.x0, np.ndarray):
        return np.isnan(experiment.x0) & ~model._is_algebraic
    free = np.full(len(model.states), experiment.x0 is None)
    return free if model._mass is None else free & ~model._mass.is_dependent


def _lower_and_upper(pair: Any, name: str, count: int) -> Array:
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper)")
    limits = np.empty((2, count))
    for row, side, open_end in zip(limits, pair, (-np.inf, np.inf), strict=True):
        side = [open_end if value is None else value for value in np.atleast_1d(side)]
        values = _checks.real_array(side, name, allow_inf=True)
        if values.shape not in ((1,), (count,)):
            raise ValueError(f"each side of {name} must be a number or {count} numbers")
        row[:] = values
    if (limits[0] > limits[1]).any():
        lower, upper = limits[:, np.argmax(limits[0] > limits[1])]
        raise ValueError(f"{name} has the lower bound {lower} above the upper bound {upper}")
    return limits
