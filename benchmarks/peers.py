"""Other tools solving the workloads, set up the way their own manuals advise.

Each peer is `prepare(workload) -> solve`. `prepare` holds the one-off work (tracing,
compiling); `solve()` fits from the workload's start and returns the parameters.
Needs casadi, scikit-sundae, numba, jax and diffrax, and a C compiler for CasADi's JIT.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from benchmarks.sensitivities import five_diagonals, sensitivity_system
from benchmarks.workloads import Array, Workload

Solve = Callable[[], Array]
RTOL, ATOL = 1e-5, 1e-7
STOP = {"xtol": 1e-5, "ftol": 1e-7, "x_scale": "jac"}


class _CloseEnough(Exception):
    """Carries the estimate out of least_squares."""


def gauss_newton(both: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """SciPy's trust region on a function that returns residuals and Jacobian together.

    Its own tests would go on far inside the statistical error. So once the Gauss-Newton step
    is under a standard error, that step is taken, without another integration.
    """
    last = {}

    def residuals(p):
        r, jacobian = both(p)
        last["jacobian"] = jacobian
        if np.isfinite(r).all() and np.isfinite(jacobian).all():
            step = np.linalg.lstsq(jacobian, -r)[0]
            if np.sum((jacobian @ step) ** 2) < np.mean(r**2):
                raise _CloseEnough(p + step)
        return r

    try:
        return least_squares(residuals, start, lambda p: last["jacobian"], **STOP).x
    except _CloseEnough as reached:
        return reached.args[0]


def _grid(w: Workload) -> Array:
    return w.t if w.t[0] == 0 else np.r_[0.0, w.t]


def scipy_single(w: Workload) -> Solve:
    """least_squares around solve_ivp, with differences: what most people write first."""
    q, d = len(w.p_start), len(w.x0_true)
    options, start = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-10}, w.p_start
    if "laplacian" in w.extra:
        block, eye = abs(w.extra["laplacian"]), sp.eye(d // 2)
        pattern = sp.bmat([[block, eye], [eye, block]])
        options = {"method": "BDF", "jac_sparsity": pattern, "rtol": RTOL, "atol": ATOL}
    if not w.x0_known:
        start = np.r_[start, np.zeros(d)]
        start[q + w.observed] = w.z[0]

    def residuals(u):
        x0 = w.x0_true if w.x0_known else u[q:]
        path = solve_ivp(w.rhs, (0, w.t[-1]), x0, t_eval=w.t, args=(u[:q],), **options)
        if not path.success:
            return np.full(w.z.size, 1e3)
        return (path.y[w.observed].T - w.z).ravel()

    return lambda: least_squares(residuals, start, diff_step=1e-3, max_nfev=100, **STOP).x[:q]


def _casadi_rhs(w: Workload):
    import casadi as ca

    d = len(w.x0_true)
    x, p = ca.SX.sym("x", d), ca.SX.sym("p", len(w.p_start))
    if "laplacian" in w.extra:
        laplacian, u, v = ca.DM(sp.csc_matrix(w.extra["laplacian"])), x[: d // 2], x[d // 2 :]
        conversion = u * u * v - p[1] * u
        rate = ca.vertcat(
            p[0] - u + conversion + p[2] * (laplacian @ u), -conversion + p[3] * (laplacian @ v)
        )
    elif w.name.startswith("lorenz96"):
        i = np.arange(d)
        rate = p[1] * (x[(i + 1) % d] - x[(i - 2) % d]) * x[(i - 1) % d] - p[2] * x + p[0]
    else:
        rate = ca.vertcat(*w.rhs(0, ca.vertsplit(x), ca.vertsplit(p)))
    return x, p, rate


def casadi_multiple(w: Workload, step: float = 0.05) -> Solve:
    """Multiple shooting at every sample: compiled RK4, IPOPT, Gauss-Newton Hessian."""
    import casadi as ca

    x, p, rate = _casadi_rhs(w)
    f, t, d, q = ca.Function("f", [x, p], [rate]), _grid(w), x.numel(), p.numel()
    gaps, h, y = np.diff(t), ca.SX.sym("h"), x
    substeps = int(np.ceil(np.quantile(gaps, 0.95) / step - 1e-9))
    for _ in range(substeps):
        k1 = f(y, p)
        k2 = f(y + h / 2 * k1, p)
        k3 = f(y + h / 2 * k2, p)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3, p))
    flow = ca.Function("flow", [x, p, h], [y]).map(len(gaps))
    unknowns, offset = ca.MX.sym("v", q + d * len(t)), len(t) - len(w.t)
    nodes = ca.reshape(unknowns[q:], d, len(t))
    jumps = ca.vec(flow(nodes[:, :-1], unknowns[:q], gaps[None] / substeps) - nodes[:, 1:])
    r = ca.vec(nodes[w.observed.tolist(), offset:] - w.z.T)
    jacobian, weight = ca.jacobian(r, unknowns), ca.MX.sym("weight")
    hessian = ca.Function(
        "hessian",
        [unknowns, ca.MX.sym("p", 0), weight, ca.MX.sym("lam", jumps.numel())],
        [weight * ca.triu(jacobian.T @ jacobian)],
    )
    options = {
        "hess_lag": hessian,
        "print_time": False,
        "jit": d < 100,
        "compiler": "shell",
        "jit_cleanup": False,
        "jit_options": {"flags": ["-O1"], "cleanup": False},
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-5, "max_iter": 200},
    }
    with contextlib.chdir(tempfile.mkdtemp()):
        problem = {"x": unknowns, "f": ca.sumsqr(r) / 2, "g": jumps}
        solver = ca.nlpsol("fit", "ipopt", problem, options)
    guess = np.zeros((len(t), d))
    guess[:, w.observed] = np.r_[w.z[:offset], w.z]
    start = np.r_[w.p_start, guess.ravel()]
    return lambda: solver(x0=start, lbg=0, ubg=0)["x"].full().ravel()[:q]


def casadi_cvodes(w: Workload, linear: str = "gmres", rtol: float = RTOL) -> Solve:
    """CVODES with forward sensitivities, by matrix-free GMRES or a sparse LU. Needs x0."""
    import casadi as ca

    x, p, rate = _casadi_rhs(w)
    options = {"reltol": rtol, "abstol": rtol / 100, "max_num_steps": 100_000}
    if linear == "gmres":
        options |= {"newton_scheme": "gmres", "use_preconditioner": False, "max_krylov": 20}
    else:
        options |= {"linear_solver": linear}
    flow = ca.integrator("flow", "cvodes", {"x": x, "p": p, "ode": rate}, 0, w.t, options)
    u = ca.MX.sym("p", p.numel())
    r = ca.vec(flow(x0=w.x0_true, p=u)["xf"][w.observed.tolist(), :] - w.z.T)
    both = ca.Function("both", [u], [r, ca.jtimes(r, u, ca.DM.eye(p.numel()))])

    def evaluate(values):
        residuals, jacobian = both(values)
        return residuals.full().ravel(), jacobian.full()

    return lambda: gauss_newton(evaluate, w.p_start)


def sundials_expert(w: Workload, rtol: float = RTOL) -> Solve:
    """CVODE (BDF, GMRES) on sensitivity equations that were derived by hand and compiled."""
    from sksundae.cvode import CVODE

    system = sensitivity_system(w)

    def evaluate(p):
        solver = CVODE(
            lambda t, y, out: system.rates(y, out, p),
            rtol=rtol, atol=system.atol(rtol), linsolver="gmres", max_num_steps=100_000,
        )  # fmt: skip
        return system.read(solver.solve(_grid(w), system.y0).y[1:])

    return lambda: gauss_newton(evaluate, w.p_start)


def scipy_expert(w: Workload, rtol: float = 1e-4) -> Solve:
    """solve_ivp's explicit steps on the same compiled equations: hard to beat until stiff."""
    system = sensitivity_system(w)

    def rates(t, y, p):
        out = np.empty_like(y)
        system.rates(y, out, p)
        return out

    def evaluate(p):
        options = {"t_eval": w.t, "args": (p,), "rtol": rtol, "atol": system.atol(rtol)}
        return system.read(solve_ivp(rates, (0, w.t[-1]), system.y0, "RK23", **options).y.T)

    return lambda: gauss_newton(evaluate, w.p_start)


def _brusselator_stencil(w: Workload):
    import jax.numpy as jnp

    n = round((len(w.x0_true) / 2) ** 0.5)

    def rhs(t, x, p):
        edge = jnp.pad(x, ((0, 0), (1, 1), (1, 1)), mode="edge")
        around = edge[:, 2:, 1:-1] + edge[:, :-2, 1:-1] + edge[:, 1:-1, 2:] + edge[:, 1:-1, :-2]
        (u, v), (lu, lv) = x, (around - 4 * x) * n**2
        conversion = u * u * v - p[1] * u
        return jnp.stack([p[0] - u + conversion + p[2] * lu, -conversion + p[3] * lv])

    return rhs, w.x0_true.reshape(2, n, n)


def _plume_stencil(w: Workload):
    import jax.numpy as jnp

    d, n = len(w.x0_true), round(len(w.x0_true) ** 0.5)
    diffusion, advection = (five_diagonals(w.extra[key]) for key in ("diffusion", "advection"))

    def rhs(t, u, p):
        padded = jnp.pad(u, n)
        around = [padded[n + offset : n + offset + d] for offset in (-n, -1, 0, 1, n)]
        spread, carried = (sum(map(jnp.multiply, m, around)) for m in (diffusion, advection))
        return p[0] * spread + p[1] * carried + p[2] * u * (1 - u)

    return rhs, w.x0_true


def diffrax_single(w: Workload, rtol: float = RTOL) -> Solve:
    """Compiled explicit steps with forward-mode derivatives, on the model as a stencil."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    rhs, x0 = (_plume_stencil if "advection" in w.extra else _brusselator_stencil)(w)

    def residuals(p):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(rhs), diffrax.Tsit5(), 0.0, w.t[-1], None,
            jnp.asarray(x0), p,
            saveat=diffrax.SaveAt(ts=w.t, fn=lambda t, x, p: x.ravel()[w.observed]),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100, pcoeff=0.3, icoeff=0.3),
            adjoint=diffrax.ForwardMode(), max_steps=1_000_000, throw=False,
        )  # fmt: skip
        r = (path.ys - w.z).ravel()
        return r, r

    both = jax.jit(jax.jacfwd(residuals, has_aux=True)).lower(w.p_start).compile()
    return lambda: gauss_newton(lambda p: tuple(map(np.asarray, both(p)[::-1])), w.p_start)
