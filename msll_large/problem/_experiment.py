"""One experiment: its measurements, its initial state, and what was done to it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msll_large import _checks, _dates
from msll_large._labels import Labels, split_labels
from msll_large._typing import Array
from msll_large.model._model import Model
from msll_large.problem._inputs import Dose, Noise, Signal, SteadyState
from msll_large.problem._measurement import check_noise, read_censored, read_increments

_NORMAL = Noise()


class Experiment:
    """Measurements `z` at the times `t`. The arrays are copied.

    Parameters
    ----------
    t, z
        `z` is (len(t), outputs), or 1-D for one output; NaN is "not measured". The times may be
        unsorted and may repeat. A DataFrame or a dict goes by the names of the model's outputs.
        So do a labelled `sigma`, and by the states' names `x0`, `guess` and `x0_prior`. If `z`
        is complex, `sigma` is that of its real part and of its imaginary part.
    t0
        The initial time; by default the least of `t`.
    x0
        None (estimated), an array (known; NaN entries are estimated), a function `x0(p)`, or a
        `SteadyState`. Complex values make the states complex.
    sigma
        The errors' standard deviation: None (one common value, estimated), "per_output"
        (estimated), a number, one for each output or for each datum, or a function
        `sigma(t, x, p)` with one value for each output.
    guess
        A state, or a function of t, from which the nodes start. Measured states start from the
        data all the same.
    noise
        "normal", "lognormal", "proportional", "laplace"; for counts "poisson" or
        "negative_binomial"; or a `Noise`.
    increments
        True if each datum is its output's change since that output's previous sample, or since
        `t0`, as weekly cases are of a running total. Names or indices select some outputs.
    censored
        Like `z`: -1 where the truth is below the value in `z`, 1 where it is above, and else 0.
    conditions
        {parameter name: a number or a `Signal`}: values that hold in this experiment.
    doses
        A list of `Dose`, or of tuples (time, state, amount).
    breakpoints
        Times that no step may cross: at a narrow pulse, or a jump of an `rhs` that is not traced.
    x0_prior
        (mean, standard deviation) of the estimated initial states; numbers or arrays.
    name
        A label for reports.
    time_unit
        The model's unit of time, such as "day" or "hour", if `t` holds dates or time spans. Dates
        are counted from `t0` if that is a date, and else from the first. The times of doses and
        breakpoints may then be dates too.
    """

    #: The labels of the arguments that had any, until a fit resolves them with its model.
    _labels: dict[str, Labels] | None = None
    #: None, True, or some outputs: by name, until a fit turns those into indices.
    increments: Any = None
    censored: Array | None = None

    def __init__(
        self,
        t: ArrayLike,
        z: ArrayLike | Mapping[str, ArrayLike],
        *,
        t0: Any = None,
        x0: Any = None,
        sigma: Any = None,
        guess: Any = None,
        noise: str | Noise | None = None,
        increments: bool | str | Iterable[str | int] | None = False,
        censored: ArrayLike | Mapping[str, ArrayLike] | None = None,
        conditions: Mapping[str, float | Signal] | None = None,
        doses: Iterable[Dose | tuple[Any, ...]] = (),
        breakpoints: ArrayLike = (),
        x0_prior: Sequence[Any] | None = None,
        name: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        clock = _Clock(t, t0, time_unit)
        self.t = _checks.real_array(clock.read(t, "t"), "t")
        self.z = _checks.number_array(self._unlabelled(z, "z"), "z", allow_nan=True)
        if self.t.ndim != 1 or not len(self.t):
            raise ValueError(f"t must be a non-empty list of times; its shape is {self.t.shape}")
        if self.z.ndim not in (1, 2) or len(self.z) != len(self.t):
            hint = " Is it transposed?" if self.z.shape[-1:] == self.t.shape else ""
            raise ValueError(
                f"z must have one row for each of the {len(self.t)} times in t, but has shape "
                f"{self.z.shape}.{hint}"
            )
        if np.isnan(self.z).all():
            raise ValueError("z holds no data: every entry is NaN")
        self.t0 = float(self.t.min()) if t0 is None else _checks.number(clock.read(t0, "t0"), "t0")
        if self.t0 > self.t.min():
            raise ValueError(f"t0 = {self.t0} is after the time {self.t.min()} in t")
        if x0 is not None and not callable(x0) and not isinstance(x0, SteadyState):
            x0 = self._unlabelled(x0, "x0")
            x0 = np.atleast_1d(_checks.number_array(x0, "x0", allow_nan=True))
        if guess is not None and not callable(guess):
            guess = self._unlabelled(guess, "guess")
            guess = np.atleast_1d(_checks.number_array(guess, "guess", allow_nan=True))
        self.x0, self.guess, self.name = x0, guess, name
        self.noise = _as_noise(noise)
        self.sigma = self._read_sigma(sigma)
        self.increments = read_increments(increments, self._table.shape[1])
        self.censored = self._read_censored(censored)
        check_noise(self.noise, self.t, self.z, self.sigma, self.censored)
        if not isinstance(conditions, Mapping | None):
            raise ValueError(f"conditions must be a dict of parameter names, not {conditions!r}")
        if doses is not None and not np.iterable(doses):
            raise ValueError(f"doses must be a list of (time, state, amount), not {doses!r}")
        self.conditions = {
            key: value
            if isinstance(value, Signal)
            else _checks.number(value, f"conditions[{key!r}]")
            for key, value in (conditions or {}).items()
        }
        self.doses = [self._read_dose(dose, clock) for dose in (() if doses is None else doses)]
        self.doses.sort(key=lambda dose: dose.time if isinstance(dose.time, float) else np.inf)
        breakpoints = clock.read(breakpoints, "breakpoints")
        self.breakpoints = _checks.real_array(breakpoints, "breakpoints").ravel()
        if isinstance(x0_prior, tuple | list):
            x0_prior = [self._unlabelled(part, f"x0_prior[{i}]") for i, part in enumerate(x0_prior)]
        self.x0_prior = None if x0_prior is None else mean_and_deviation(x0_prior, "x0_prior")

    def __repr__(self) -> str:
        label = "" if self.name is None else f"{self.name!r}, "
        outputs = self._table.shape[1]
        return f"Experiment({label}{len(self.t)} times to {self.t.max():g}, {outputs} outputs)"

    @property
    def _table(self) -> Array:
        return self.z.reshape(len(self.t), -1)

    def _replace(self, **changes: Any) -> "Experiment":
        """A copy with other arguments. Those that stay keep their labels."""
        arguments = {name: value for name, value in vars(self).items() if name != "_labels"}
        copy = Experiment.__new__(type(self))
        labels = (self._labels or {}).items()
        if kept := {name: each for name, each in labels if name.partition("[")[0] not in changes}:
            copy._labels = kept
        Experiment.__init__(copy, **arguments | changes)
        return copy

    def _up_to(self, end: float) -> "Experiment":
        """Without the data after this time."""
        early, sigma = self.t <= end, self.sigma
        if isinstance(sigma, np.ndarray) and sigma.size == self.z.size:
            sigma = sigma.reshape(self.z.shape)[early]
        censored = None if self.censored is None else self.censored[early]
        return self._replace(t=self.t[early], z=self.z[early], sigma=sigma, censored=censored)

    def _unlabelled(self, value: Any, argument: str) -> Any:
        """The values of an argument, whose labels are remembered."""
        plain, labels = split_labels(value, argument)
        if argument == "z" and hasattr(value, "iloc") and value.ndim == 1:
            # The index of a series labels the times. Its name is that of its one column.
            labels = Labels((value.name,)) if isinstance(value.name, str) else None
        if labels is not None:
            self._labels = (self._labels or {}) | {argument: labels}
        return plain

    def _read_sigma(self, sigma: Any) -> Any:
        if sigma is None or callable(sigma):
            return sigma
        if isinstance(sigma, str):
            return _checks.choice(sigma, "sigma (unless numbers or None)", ("per_output",))
        sigma = self._unlabelled(sigma, "sigma")
        values = _checks.real_array(sigma, "sigma", allow_nan=True, allow_inf=True)
        if "sigma" in (self._labels or ()):
            return values  # It is checked once its columns are known to be those of z.
        if values.shape not in ((), (1,), self._table.shape[1:], self.z.shape, self._table.shape):
            raise ValueError(
                f"sigma must be a number, one for each output, or shaped like z {self.z.shape}; "
                f"its shape is {values.shape}"
            )
        bad = ~((values > 0) & (values < np.inf))
        if values.size == self.z.size:  # a datum that is missing needs none
            bad &= ~np.isnan(self.z).reshape(values.shape)
        if bad.any():
            entry = _checks.first_entry("sigma", values, bad)
            raise ValueError(f"sigma must be positive and finite, but {entry}")
        return values

    def _read_censored(self, censored: Any) -> Array | None:
        if censored is None:
            return None
        sides, labels = split_labels(censored, "censored")
        if hasattr(censored, "iloc") and censored.ndim == 1:  # its index labels the times
            labels = None
        return read_censored(sides, labels, self.z, (self._labels or {}).get("z"))

    def _read_dose(self, dose: Any, clock: "_Clock") -> Dose:
        if not hasattr(dose, "__len__") or len(dose) not in (3, 4):
            raise ValueError(f"doses must be a list of (time, state, amount), but holds {dose!r}")
        time, state, amount, *more = dose
        duration = more[0] if more else None
        if not (callable(time) or (isinstance(time, str) and time.isidentifier())):
            time = _checks.number(clock.read(time, "a dose's time"), "a dose's time")
            if time < self.t0:
                raise ValueError(f"the dose at {time} is before t0 = {self.t0}; give an earlier t0")
        if isinstance(amount, complex):
            amount = complex(_checks.number_array(amount, "a dose's amount"))
        elif not (callable(amount) or isinstance(amount, str)):
            amount = _checks.number(amount, "a dose's amount")
        if not (callable(duration) or isinstance(duration, str | None)):
            duration = _checks.positive(duration, "a dose's duration")
        return Dose(time, state, amount, duration)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], model: Model | None = None, **options: Any
    ) -> "Experiment | list[Experiment]":
        """Read a CSV, TSV, whitespace or xlsx table, with columns matched to `model`'s outputs.

        Returns a list if the table has a column of experiments. `options` are the reader's
        (see docs/files.md) and those of `Experiment`. In `x0`, `sigma`, `censored`, `conditions`
        and `doses`, a heading stands for the values of that column.
        """
        from msll_large.io._tables import read_table

        return cls._from_tables(read_table, path, model, options)

    @classmethod
    def from_frame(
        cls, frame: Any, model: Model | None = None, **options: Any
    ) -> "Experiment | list[Experiment]":
        """Like `from_file`, for a pandas DataFrame."""
        from msll_large.io._tables import read_frame

        return cls._from_tables(read_frame, frame, model, options)

    @classmethod
    def _from_tables(
        cls, read: Any, source: Any, model: Model | None, options: dict[str, Any]
    ) -> "Experiment | list[Experiment]":
        from msll_large.io._tables import TableOptions

        if not isinstance(model, Model | None):
            raise ValueError(f"model must be a Model or None, not {type(model).__name__}")
        keywords = (cls.__init__.__kwdefaults__ or {}).keys() - TableOptions.__annotations__.keys()
        own = {key: options.pop(key) for key in keywords & options.keys()}
        names = (None, None) if model is None else (model.outputs, model.states)
        tables = read(source, *names, **options)
        if options.get("time_unit") is not None:  # for breakpoints that are time spans
            own["time_unit"] = options["time_unit"]
        if not isinstance(censored := options.get("censored"), str | None):
            if any(table.sides is not None for table in tables):
                raise ValueError("the table marks censored values itself, so leave out censored=")
            own["censored"] = censored
        are_counts = _as_noise(own.get("noise"))._is_of_counts
        found = [
            cls(t.t, **{"name": t.name} | t.measurements(are_counts) | t.arguments | own)
            for t in tables
        ]
        return found[0] if tables[0].name is None else found


def _as_noise(noise: str | Noise | None) -> Noise:
    return _NORMAL if noise is None else noise if isinstance(noise, Noise) else Noise(noise)


class _Clock:
    """Turns the dates and time spans among an experiment's arguments into numbers."""

    def __init__(self, t: Any, t0: Any, time_unit: str | None) -> None:
        self._unit = None if time_unit is None else _dates.unit_length(time_unit)
        self._origin = None
        if self._unit is not None:
            for value, argument in (t, "t"), (t0, "t0"):
                times = self._times(value, argument)
                if times is not None and times.kind is not _dates.Kind.SPAN:
                    self._origin = times.earliest()

    def read(self, value: Any, argument: str) -> Any:
        """Numbers are returned as they are."""
        if (times := self._times(value, argument)) is None:
            return value
        if self._unit is None:
            raise ValueError(
                f"{argument} holds dates or time spans; name the model's unit of time, as in "
                "time_unit='day'"
            )
        try:
            return times.elapsed(self._origin, self._unit).reshape(np.shape(value))
        except _dates.TimeError as error:
            raise ValueError(f"in {argument}, {error}") from None

    @staticmethod
    def _times(value: Any, argument: str) -> _dates.Times | None:
        try:
            return _dates.read_array(value)
        except _dates.TimeError as error:
            problem = str(error).partition("; pass date_order")[0]
            raise ValueError(f"in {argument}, {problem}; write dates like 2024-03-31") from None


def mean_and_deviation(prior: Any, name: str) -> tuple[Array, Array]:
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise ValueError(f"{name} must be a pair (mean, standard deviation)")
    mean = _checks.number_array(prior[0], f"the mean in {name}")
    deviation = _checks.real_array(prior[1], f"the deviation in {name}", allow_inf=True)
    if (deviation <= 0).any():
        raise ValueError(f"the standard deviation in {name} must be positive")
    return mean, deviation
