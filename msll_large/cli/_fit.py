"""`msll fit`."""

import copy
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO, cast

import msll_large as ms
from msll_large import _checks
from msll_large.cli import _messages, _output, _values
from msll_large.cli._data import DATA_FLAGS, read_experiments
from msll_large.cli._model_file import ModelFile
from msll_large.io._export import to_html, write_estimates
from msll_large.plot._kinds import KINDS
from msll_large.results._result import FitResult

if TYPE_CHECKING:
    from msll_large.inference._multistart import Multistart

_PASSED_ON = (
    *("backend", "scheme", "solver", "model_error", "rtol", "atol", "tol", "max_iter"),
    *("threads", "progress", "checkpoint"),
)


def run(args: Namespace, out: TextIO) -> int:
    is_petab = _output.suffix(args.model) in (".yaml", ".yml")
    writes_tables = is_petab and args.out is not None and not _output.suffix(args.out)
    _check_outputs(args, writes_tables)
    names: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)  # The report holds them.
        if is_petab:
            problem = _read_petab(args)
            results = _fit_petab(problem, args)
            shown = _narrowed(results[0], problem.estimated)
        else:
            results, names = _fit_files(args)
            shown = results[0]

    result = results[0]
    figure = None if args.plot is None else _draw(result, args)
    doubts = result.warnings if result.success else [result.message, *result.warnings]
    record = _record(shown, names, [*args.warnings.texts, *map(_messages.with_flags, doubts)])

    # The report comes first, so that a file that fails to be written loses nothing.
    if args.multistart is not None and not args.json:
        print(cast("Multistart", results).summary(), end="\n\n", file=out)
    if args.json:
        _output.write_json(out, record)
        for doubt in result.warnings if result.success else [result.message]:
            args.warnings.show(doubt)
    else:
        _print_summary(shown, names, out)
    out.flush()
    if writes_tables:
        problem.write(result, args.out)
    elif args.out is not None:
        _write(result, shown, record, args.out)
    if figure is not None:
        _output.save_picture(figure, args.plot)
    return 0 if result.success else 1


def _check_outputs(args: Namespace, writes_tables: bool) -> None:
    taken = [args.model, *args.data]
    if args.checkpoint is not None:
        _output.check_target(args.checkpoint, "--checkpoint", taken)
        taken.append(args.checkpoint)
    if args.out is not None:
        _output.check_target(args.out, "--out", taken, writes_tables)
        if _output.suffix(args.out) in (".xlsx", ".xls"):
            raise ValueError("--out writes no workbooks; a spreadsheet opens estimates.csv")
        taken.append(args.out)
    if args.plot is not None:
        _checks.choice(args.plot_kind or "fit", "--plot-kind", KINDS)
        _output.check_picture(args.plot, taken)
    elif args.plot_kind is not None:
        raise ValueError("--plot-kind needs --plot FILE")


def _method(args: Namespace) -> dict[str, Any]:
    """The keywords of `fit`, or of `multistart`, that the user has set."""
    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    if args.intervals is not None:
        options["intervals"] = _values.intervals(args.intervals)
    if args.multistart is not None:
        _checks.count(args.multistart, "--multistart")
        options["seed"] = _checks.count(args.seed or 0, "--seed", 0)
    elif args.seed is not None:
        raise ValueError("--seed needs --multistart N; a single fit is not random")
    return options


def _parameters(
    args: Namespace, params: Sequence[str], states: Sequence[str] = ()
) -> tuple[dict[str, float], list[str], dict[str, tuple[float, float]]]:
    """The starting values, the names of those that are fixed, and the bounds."""
    start = _values.numbers_by_name(_values.items(args.start), "--start", "a parameter", params)
    fixed = _values.items(args.fixed)
    valued, bare = [each for each in fixed if "=" in each], [e for e in fixed if "=" not in e]
    held = _values.numbers_by_name(valued, "--fixed", "a parameter", params)
    names = [*held, *_values.known_names(bare, "--fixed", "a parameter", params)]
    return start | held, names, _values.bounds(args.bounds, [*params, *states])


def _read_petab(args: Namespace) -> Any:
    if args.data:
        raise ValueError(f"a PEtab problem names its own data; leave out {args.data[0]}")
    for name in ("log", "local", *DATA_FLAGS):
        value = getattr(args, name)
        if not (value is None or value is False or value == []):
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{flag} does not apply to a PEtab problem, whose tables settle it")
    return ms.read_petab(args.model)


def _fit_petab(problem: Any, args: Namespace) -> list[FitResult]:
    start, fixed, bounds = _parameters(args, list(problem.nominal))
    options = _method(args) | {"fixed": fixed, "bounds": bounds}
    if args.multistart is None:
        return [problem.fit(start, **options)]
    if start:
        raise ValueError("with --multistart, a PEtab problem takes no values from the flags")
    return problem.multistart(args.multistart, **options)


def _narrowed(result: FitResult, names: Sequence[str]) -> FitResult:
    """A copy to report, without the many constants that a PEtab model has for parameters."""
    narrow, wanted = copy.copy(result), set(names)
    kept = [j for j, name in enumerate(result.param_names) if name in wanted]
    narrow.param_names = tuple(result.param_names[j] for j in kept)
    narrow.p, narrow.stderr = result.p[kept], result.stderr[kept]
    narrow.fixed = tuple(name for name in result.fixed if name in wanted)
    return narrow


def _fit_files(args: Namespace) -> tuple[list[FitResult], list[str]]:
    """The results, best first, and the experiments' names if there are several."""
    options, source = _method(args), ModelFile(args.model)
    if not args.data:
        raise ValueError(f"name a data file after the model: msll fit {args.model} data.csv")
    model, experiments = source.model, read_experiments(args, source)
    data = experiments[0] if len(experiments) == 1 else experiments
    names = [str(each.name) for each in experiments] if len(experiments) > 1 else []
    start, options["fixed"], bounds = _parameters(args, model.params, model.states)
    for name in "log", "local":
        given = _values.items(getattr(args, name))
        options[name] = _values.known_names(given, f"--{name}", "a parameter", model.params)
    if args.multistart is not None:
        return ms.multistart(model, data, bounds, args.multistart, p0=start, **options), names
    known = set.intersection(*(set(each.conditions) for each in experiments))
    _values.in_order(start, "--start", [name for name in model.params if name not in known])
    return [ms.fit(model, data, start, bounds=bounds or None, **options)], names


def _print_summary(best: FitResult, experiments: list[str], out: TextIO) -> None:
    reworded = copy.copy(best)
    reworded.message = _messages.with_flags(best.message)
    print(reworded.summary(), file=out)
    if experiments:
        labels = [f"[{e}] {name}" for e, name in enumerate(experiments)]
        print(f"experiments: {_checks.listed(labels)}", file=out)


def _record(result: FitResult, experiments: list[str], doubts: list[str]) -> dict[str, Any]:
    def by_parameter(values: Any) -> dict[str, Any]:
        return dict(zip(result.param_names, values, strict=True))

    def by_state(values: Any) -> Any:
        if isinstance(values, list):
            return [by_state(each) for each in values]
        return dict(zip(result.state_names, values, strict=True))

    record = {
        "success": result.success,
        "status": result.status,
        "message": _messages.with_flags(result.message),
        "params": result.params,
        "stderr": by_parameter(result.stderr) | result.local_stderr,
        "x0": by_state(result.x0),
        "x0_stderr": by_state(result.x0_stderr),
        "sigma": result.sigma,
    }
    for name in (
        *("ssr", "loglik", "aic", "bic", "dof", "iterations", "max_gap"),
        *("backend", "scheme", "solver", "fixed", "at_bound", "undetermined"),
    ):
        record[name] = getattr(result, name)
    if ks := [each["k"] for each in result.noise if "k" in each]:
        record["k"] = ks[0]  # the flags give all experiments one noise
    record["warnings"] = list(doubts)
    return record | ({"experiments": experiments} if experiments else {})


def _write(result: FitResult, shown: FitResult, record: dict[str, Any], path: str) -> None:
    kind = _output.suffix(path)
    if kind in _output.DELIMITERS:
        with _output.open_text(path) as file:
            write_estimates(file, shown, _output.DELIMITERS[kind])
    elif kind == ".json":
        with _output.open_text(path) as file:
            _output.write_json(file, record)
    elif kind in (".html", ".htm"):
        with _output.open_text(path) as file:
            print('<!doctype html>\n<meta charset="utf-8">\n<title>Estimates</title>', file=file)
            print(to_html(shown, max_rows=None), file=file)
    else:
        result.save(path)


def _draw(result: FitResult, args: Namespace) -> Any:
    """The figure, or None if this result has no such picture."""
    try:
        return result.plot(args.plot_kind or "fit")
    except ValueError as error:
        # The fit is done, and the exit code should tell how it went.
        args.warnings.show(f"{args.plot} was not drawn: {error}")
        return None
