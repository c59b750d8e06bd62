"""The measurements on PEtab problems, of msll_large and of pyPESTO with AMICI and fides.

    ENV/bin/python benchmarks/petab_peers.py '["evaluate", {"who": "pypesto", "path": "..."}]'

`benchmarks.compare` starts these. The peer has an environment of its own, so this file imports
nothing from the package `benchmarks`. AMICI keeps its builds under the working directory. The peer
keeps its defaults: forward sensitivities, its tolerances, and fides' hybrid Hessian.

Points are vectors of the estimated parameters, each on the scale that the table gives it.
"""

import itertools
import json
import logging
import math
import statistics
import sys
import time
import warnings

import numpy as np

OURS, PEER = "msll_large", "pypesto"
_NUDGE = 0.01  # the relative spread of the points around the nominal one
_CHECKED_VALUES = 5  # points at which the value is compared with the reference
_TIMING_SECONDS = 2.0  # of repeated calls
_REFERENCE_RTOLS = 1e-12, 1e-11, 1e-10  # the first at which AMICI succeeds
_BOUNDS = ["lowerBound", "upperBound"]
_LOG_UNITS = {"log": 1.0, "log10": math.log(10)}  # of each scale, in natural logarithms


class Parameters:
    """The estimated parameters of a problem of PEtab version 1."""

    def __init__(self, path, has_priors=True):
        import petab.v1 as petab

        self.problem = petab.Problem.from_yaml(path)
        if not has_priors:
            columns = ["objectivePriorType", "objectivePriorParameters"]
            self.problem.parameter_df = self.problem.parameter_df.drop(
                columns=columns, errors="ignore"
            )
        self.names = self.problem.x_free_ids
        self.table = self.problem.parameter_df.loc[self.names]
        self._unit = np.array([_LOG_UNITS.get(scale, 1.0) for scale in self.table.parameterScale])
        self._is_log = self.table.parameterScale.isin(_LOG_UNITS).to_numpy()
        self.nominal = self.scaled(self.table.nominalValue)

    def scaled(self, values):
        point = np.array(values, float)
        with np.errstate(divide="ignore"):  # a nominal value may be 0
            point[self._is_log] = np.log(point[self._is_log]) / self._unit[self._is_log]
        return point

    def natural(self, point):
        values = np.array(point, float)
        values[self._is_log] = np.exp(self._unit[self._is_log] * values[self._is_log])
        return values

    def slopes(self, point):
        """The derivatives of the natural values by the scaled ones."""
        return np.where(self._is_log, self._unit * self.natural(point), 1.0)

    def near_nominal(self, seed):
        """Without end. No point comes twice, so no tool can answer from memory."""
        random, values = np.random.default_rng(seed), self.natural(self.nominal)
        while True:
            yield self.scaled(values * random.lognormal(0, _NUDGE, len(values)))

    def starts(self, seed):
        """Without end, evenly between the bounds."""
        random = np.random.default_rng(seed)
        bounds = self.scaled(self.table.lowerBound), self.scaled(self.table.upperBound)
        while True:
            yield random.uniform(*bounds)

    def log_prior(self, point):
        total = 0.0
        for value, row in zip(point, self.table.to_dict("records"), strict=True):
            kind = row.get("objectivePriorType")
            if kind == "parameterScaleNormal":
                mean, spread = map(float, row["objectivePriorParameters"].split(";"))
                total += math.log(statistics.NormalDist(mean, spread).pdf(value) or math.ulp(0))
            elif isinstance(kind, str) and kind not in ("", "parameterScaleUniform"):
                raise ValueError(f"this benchmark does not know the prior {kind}")
        return total


class Ours:
    def __init__(self, path, parameters):
        import msll_large as ms

        self.problem, self.parameters = ms.read_petab(path), parameters
        if list(self.problem.estimated) != parameters.names:
            raise ValueError("the estimated parameters are not in the order of the table")

    def value(self, point):
        return self.problem.loglik(self.parameters.natural(point))

    def gradient(self, point):
        return self.problem.gradient(self.parameters.natural(point)) * self.parameters.slopes(point)

    def fit(self, start, seconds):
        """The log-posterior that a fit reaches."""
        deadline = time.process_time() + seconds
        # By way of its logarithm, a value on a bound may come back just beyond it.
        table = self.parameters.table
        values = np.clip(self.parameters.natural(start), *table[_BOUNDS].to_numpy(float).T)
        result = self.problem.fit(
            values, threads=1, progress=False, callback=lambda _: time.process_time() > deadline
        )
        end = self.parameters.scaled([result.params[name] for name in self.parameters.names])
        return result.loglik + self.parameters.log_prior(end)


class Peer:
    def __init__(self, path, parameters):
        import pypesto.optimize
        import pypesto.petab

        self.problem = pypesto.petab.PetabImporter(parameters.problem).create_problem()
        self.objective = self.problem.objective

    def value(self, point):
        return -self.objective(point)

    def gradient(self, point):
        return -self.objective(point, sensi_orders=(1,))

    def fit(self, start, seconds):
        import pypesto.optimize

        optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
        optimizer.set_maxtime(seconds)
        self.problem.set_x_guesses([self.problem.get_full_vector(start)])
        result = pypesto.optimize.minimize(self.problem, optimizer, n_starts=1, progress_bar=False)
        value = result.optimize_result[0].fval
        return -math.inf if value is None else -value


def _load(who, path, has_priors=False):
    parameters = Parameters(path, has_priors)
    return {OURS: Ours, PEER: Peer}[who](path, parameters), parameters


def _repeated(call, points, least):
    """The results at the first `least` points, and the median CPU time of a call."""
    results, times = [], []
    while len(times) < least or sum(times) < _TIMING_SECONDS:
        point, began = next(points), time.process_time()
        results.append(call(point))
        times.append(time.process_time() - began)
    return np.array(results[:least]).tolist(), statistics.median(times)


def evaluate(who, path):
    """Values and gradients near the nominal point, as an optimiser would ask for them."""
    tool, parameters = _load(who, path)
    tool.value(parameters.nominal)
    values, value_seconds = _repeated(tool.value, parameters.near_nominal(0), _CHECKED_VALUES)
    tool.gradient(parameters.nominal)
    (gradient,), gradient_seconds = _repeated(tool.gradient, parameters.near_nominal(1), 1)
    seconds = {"value": value_seconds, "gradient": gradient_seconds}
    return {"values": values, "gradient": gradient, "seconds": seconds}


def reference(path):
    """What `evaluate` should find, by AMICI at the tightest tolerance that it can meet."""
    tool, parameters = _load(PEER, path)
    tool.objective.guess_steadystate = False
    solver = tool.objective.amici_solver
    solver.set_max_steps(1_000_000)

    def tightest(call, point):
        for rtol in _REFERENCE_RTOLS:
            solver.set_relative_tolerance(rtol)
            if np.isfinite(result := call(point)).all():
                return np.asarray(result).tolist()
        raise ArithmeticError(f"AMICI fails at every rtol of {_REFERENCE_RTOLS}")

    points = itertools.islice(parameters.near_nominal(0), _CHECKED_VALUES)
    return {
        "values": [tightest(tool.value, point) for point in points],
        "gradient": tightest(tool.gradient, next(parameters.near_nominal(1))),
    }


def multistart(who, path, seconds, seed=0):
    """Fits from one sequence of starts, until `seconds` of CPU time are spent."""
    tool, parameters = _load(who, path, has_priors=True)
    nominal = tool.value(parameters.nominal)
    if who == OURS:  # pyPESTO's objective holds the priors already
        nominal += parameters.log_prior(parameters.nominal)
    tool.fit(parameters.nominal, 0.1)  # loads what a fit needs
    began, reached = time.process_time(), []
    for start in parameters.starts(seed):
        left = began + seconds - time.process_time()
        if left <= 0:
            break
        reached.append(float(tool.fit(start, left)))
    return {"nominal": float(nominal), "reached": reached, "seconds": time.process_time() - began}


def fit_nominal(path, seconds):
    """Our default fit from the nominal values, stopped after `seconds` of CPU time."""
    import msll_large as ms

    problem = ms.read_petab(path)
    nominal, began = problem.loglik(), time.process_time()
    result = problem.fit(
        threads=1, progress=False, callback=lambda _: time.process_time() > began + seconds
    )
    return {
        "states": len(problem.model.states), "parameters": len(problem.estimated),
        "seconds": time.process_time() - began, "nominal": nominal, "loglik": result.loglik,
        "status": result.status, "success": result.success, "iterations": result.iterations,
    }  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # pyPESTO turns on AMICI's debugging messages
    trial, arguments = json.loads(sys.argv[1])
    print("\n" + json.dumps(globals()[trial](**arguments)))
