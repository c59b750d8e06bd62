"""`msll simulate`."""

from argparse import Namespace
from typing import TextIO

import numpy as np

from msll_large import _checks
from msll_large._typing import Array
from msll_large.cli import _output, _values
from msll_large.cli._model_file import ModelFile
from msll_large.integrate._simulate import Trajectory, simulate
from msll_large.io._export import write_table
from msll_large.model._complex import Complexity, RealForm, split
from msll_large.model._function import guarded
from msll_large.model._model import Model
from msll_large.model._signature import standard_form_of_p
from msll_large.plot._curves import plot_columns

_DEFAULT_TIMES, _MAX_TIMES = 101, 10_000_000
_PASSED_ON = ("t0", "backend", "scheme", "rtol", "atol")


def run(args: Namespace, out: TextIO) -> int:
    times = _times(args.times)
    if args.out is not None:
        _output.check_target(args.out, "--out", [args.model])
        if _output.suffix(args.out) not in (*_output.DELIMITERS, ".json"):
            raise ValueError(f"--out {args.out} must end in .csv, .tsv or .json")
    if args.plot is not None:
        _output.check_picture(args.plot, [args.model])
    source = ModelFile(args.model)
    model, given = source.model, _values.items(args.param)
    values = _values.numbers_by_name(given, "--param", "a parameter", model.params)
    p = np.array(_values.in_order(values, "--param", model.params))
    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    model, x0 = _in_parts(model, times.min(), _initial_state(source, args.x0, p), p)
    path = simulate(model, times, x0, p, **options)

    outputs = _outputs(model, path, p)
    if args.out is not None:
        with _output.open_text(args.out) as file:
            _write(file, _output.suffix(args.out), model, path, outputs, args.warnings.texts)
    if args.json or args.out is None:
        _write(out, ".json" if args.json else ".csv", model, path, outputs, args.warnings.texts)
    if args.plot is not None:
        _output.save_picture(plot_columns(path.t, _columns(model, path, outputs)), args.plot)
    return 0


def _times(text: str) -> Array:
    if ":" not in text:
        return np.array([_values.finite(item, "--times") for item in _values.items([text])])
    first, last, *rest = text.split(":")
    if len(rest) > 1:
        raise ValueError(f"--times needs FIRST:LAST:COUNT or a list, not {text!r}")
    count = _values.whole(rest[0], "the COUNT in --times") if rest else _DEFAULT_TIMES
    start, stop = _values.finite(first, "--times"), _values.finite(last, "--times")
    if start >= stop or not 2 <= count <= _MAX_TIMES:
        raise ValueError(
            f"--times FIRST:LAST:COUNT needs FIRST below LAST, and from 2 to {_MAX_TIMES:,} "
            f"times, not {text!r}"
        )
    return np.linspace(start, stop, count)


def _initial_state(source: ModelFile, texts: list[str], p: Array) -> Array:
    states, given = source.model.states, source.state(texts, "--x0")
    if given is None:
        given = np.full(len(states), np.nan)
    elif callable(given):
        given = standard_form_of_p(given, source.model.params)(p.copy())
    x0 = _checks.number_array(source.model._in_state_order(given, "x0"), "x0", allow_nan=True)
    if x0.shape == (len(states),):
        known = {name: value for name, value in zip(states, x0, strict=True) if not np.isnan(value)}
        _values.in_order(known, "--x0", states)
    return x0


def _in_parts(model: Model, t: float, x0: Array, p: Array) -> tuple[Model, Array]:
    """A table holds a complex state or output as two columns."""
    if not np.iscomplexobj(x0):
        return model, x0
    are_complex = np.iscomplexobj(model._observation()(t, x0.copy(), p.copy()))
    return RealForm(model, Complexity(states=True, outputs=are_complex)), split(x0)


def _outputs(model: Model, path: Trajectory, p: Array) -> dict[str, Array]:
    observe = guarded(model._observation(), "observe")
    values = np.array([observe(t, x, p) for t, x in zip(path.t, path.x, strict=True)])
    names = model.outputs or [f"y{i}" for i in range(values.shape[1])]
    if len(names) != values.shape[1]:
        raise ValueError(f"observe returns {values.shape[1]} values for {len(names)} outputs")
    return dict(zip(names, values.T, strict=True))


def _columns(model: Model, path: Trajectory, outputs: dict[str, Array]) -> dict[str, Array]:
    """The states, then the other outputs. An output keeps its name, so that `fit` finds it."""
    columns = {}
    for name, values in zip(model.states, path.x.T, strict=True):
        clashes = name in outputs and not np.array_equal(values, outputs[name])
        columns[f"{name} (state)" if clashes else name] = values
    return columns | outputs


def _write(
    file: TextIO,
    kind: str,
    model: Model,
    path: Trajectory,
    outputs: dict[str, Array],
    warnings: list[str],
) -> None:
    if kind == ".json":
        states = dict(zip(model.states, path.x.T, strict=True))
        record = {"t": path.t, "states": states, "outputs": outputs}
        method = {"backend": path.backend, "scheme": path.scheme}
        _output.write_json(file, record | method | {"warnings": warnings})
    else:
        columns = _columns(model, path, outputs)
        rows = (row.tolist() for row in np.column_stack([path.t, *columns.values()]))
        write_table(file, ["time", *columns], rows, _output.DELIMITERS[kind])
