"""What the studies share: running many fits on an executor, and keeping those that are finished."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np

from msll_large import _checks
from msll_large._executors import Pool
from msll_large._progress import Progress
from msll_large.io._archive import Path
from msll_large.io._checkpoint import Checkpoint
from msll_large.problem._setup import Options, Setup
from msll_large.results._result import FitResult

Outcome = dict[str, Any]  # plain data, with at least a "status"


class Study:
    """A context manager. `work` turns an item into an outcome, which depends on the item alone."""

    def __init__(
        self,
        name: str,
        work: Callable[[Any], Outcome],
        setup: Setup,
        identity: Callable[[], Mapping[str, Any]],
        *,
        total: int | None,
        executor: Any,
        checkpoint: Path | None,
        progress: bool | None,
    ) -> None:
        self._pool = Pool(executor, work, setup)
        self._stack = contextlib.ExitStack()
        self._checkpoint = None
        if checkpoint is not None:
            self._checkpoint = self._stack.enter_context(Checkpoint(checkpoint, name, identity()))
        self._progress = self._stack.enter_context(Progress(name, total, progress))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def run(self, items: Mapping[str, Any]) -> list[Outcome]:
        """The outcomes, in the order of `items`. Those that the checkpoint holds are not redone."""
        kept = {} if self._checkpoint is None else self._checkpoint.contents
        outcomes = {key: kept[key] for key in items if key in kept}
        if self._progress.total:
            self._progress.total -= len(outcomes)
        keys = [key for key in items if key not in outcomes]
        with contextlib.closing(self._pool.run([items[key] for key in keys])) as finished:
            for index, outcome in finished:
                outcomes[keys[index]] = outcome
                if self._checkpoint is not None:
                    self._checkpoint.keep(keys[index], outcome)
                self._progress.update(outcome["status"])
        return [outcomes[key] for key in items]


def read_seed(seed: Any, checkpoint: Path | None, name: str) -> int:
    """A whole number. For None it is drawn afresh, unless the study is being resumed."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    if seed is not None:
        return _checks.count(seed, "seed (unless None or a Generator)", 0)
    stored = None if checkpoint is None else Checkpoint.stored(checkpoint, name)
    earlier = stored["identity"].get("seed") if stored else None
    return int(np.random.default_rng().integers(2**53) if earlier is None else earlier)


def read_options(given: Mapping[str, Any], caller: str, refused: Collection[str] = ()) -> Options:
    known = [field.name for field in dataclasses.fields(Options) if field.name not in refused]
    for name in given:
        if name not in known:
            raise _checks.unknown_name(name, "a keyword", f"an option of {caller}", known)
    return Options(**given)


def read_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}")
    return float(level)


def log_posterior(result: FitResult) -> float:
    """What the fit maximised: the log likelihood, less the penalties of priors and of jumps."""
    if result._solution is None:
        return result.loglik
    setup, penalty = result._solution.setup, 0.0
    if setup.priors is not None or any(e.x0_prior for e in setup.experiments):
        penalty += result._solution.prior_squares()
    if setup.model_error is not None:
        penalty += sum(
            np.square(gaps / setup.model_error).sum() for gaps in result._per_experiment("gaps")
        )
    return float(result.loglik - 0.5 * penalty)


def describe_error(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
