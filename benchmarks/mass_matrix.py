"""The zoo's finite elements in the form M u' = f, at any size, and their fit by SUNDIALS IDA."""

import warnings
from dataclasses import replace

import numpy as np

from benchmarks import zoo
from benchmarks.peers import Solve, gauss_newton
from benchmarks.storage import cached
from benchmarks.workloads import Array, Workload
from benchmarks.zoo._common import evenly
from benchmarks.zoo.elements import disc

_DIFFERENCE = 3e-3  # relative; well above the integration's error


def finite_elements_with_mass(nodes=1500, seed=0) -> Workload:
    """At 1,500 nodes the data are those of `zoo.finite_elements`. At other sizes IDA makes them."""
    solved = zoo.finite_elements(seed=seed)
    stiffness, mass, x0 = disc(nodes)

    def rhs(t, u, p):
        diffusion, growth, capacity = p
        return -diffusion * (stiffness @ u) + mass @ (growth * u * (1 - u / capacity))

    w = replace(solved, name=f"finite_elements_{nodes}", rhs=rhs, x0_true=x0,
                observed=evenly(len(solved.observed), nodes),
                extra={"mass": mass, "stiffness": stiffness})  # fmt: skip
    if nodes == len(solved.x0_true):
        return w
    inputs = rhs, rhs(0.0, x0, w.p_true), w.t, w.observed
    clean = cached(lambda: simulate(w, w.p_true, 1e-7), *inputs)
    noise = np.random.default_rng([seed, 1]).standard_normal(clean.shape)
    return replace(w, z=clean + w.sigma * noise)


def simulate(w: Workload, p: Array, rtol: float) -> Array:
    """The outputs by IDA, with its sparse LU and the exact Jacobian; NaN if it fails."""
    from scipy.sparse.linalg import cg
    from sksundae.ida import IDA

    diffusion, growth, capacity = p
    mass, stiffness = w.extra["mass"].sorted_indices(), w.extra["stiffness"]
    columns = np.repeat(np.arange(mass.shape[1]), np.diff(mass.indptr))
    spreading = diffusion * stiffness[mass.indices, columns]

    def residual(t, u, rate, out):
        out[:] = mass @ (rate - growth * u * (1 - u / capacity)) + diffusion * (stiffness @ u)

    def jacobian(t, u, rate, _, shift, out):
        out[:] = mass.data * (shift - growth * (1 - 2 * u / capacity))[columns] + spreading

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Custom sparse Jacobian")  # it takes ours instead
        solver = IDA(residual, jacfn=jacobian, linsolver="sparse", sparsity=_pattern(mass),
                     rtol=rtol, atol=rtol / 100, max_num_steps=100_000)  # fmt: skip
    rate = cg(mass, w.rhs(0.0, w.x0_true, p), rtol=1e-10)[0]
    path = solver.solve(np.r_[0.0, w.t], w.x0_true, rate)
    return path.y[1:, w.observed] if path.success else np.full(w.z.shape, np.nan)


def _pattern(matrix):
    pattern = matrix.copy()
    pattern.indices, pattern.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    return pattern


def ida_expert(w: Workload, rtol: float = 1e-4) -> Solve:
    """SciPy's trust region around IDA. scikit-sundae has no sensitivities, so it differences."""

    def both(p):
        outputs, moves = simulate(w, p, rtol), np.diag(_DIFFERENCE * p)
        columns = [(simulate(w, p + move, rtol) - outputs).ravel() / move.sum() for move in moves]
        return (outputs - w.z).ravel(), np.column_stack(columns)

    return lambda: gauss_newton(both, w.p_start)
