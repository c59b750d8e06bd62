"""The curvature that Gauss-Newton leaves out, learnt from the steps.

The cost's Hessian is J'J + S, where S holds the residuals times their own Hessians. Where S is as
large as J'J in some direction, steps overshoot to and fro in it, and keep the trust region too
small to advance in the others. So once a slow search mispredicts a step, S is estimated from the
changes of the gradient, as in NL2SOL (Dennis, Gay and Welsch, 1981). Its positive part joins the
linearised problem as further rows. It only steers: tests of convergence and errors do without it.
"""

import numpy as np

from msll_large._typing import Array
from msll_large.optimize._interfaces import DirectModel
from msll_large.optimize._region import Region

_LEAST_SIZING = 0.25  # the share of an estimate that is kept, however the latest step belies it
_ROUNDOFF = 1e-12  # of the largest eigenvalue


def with_secant(region: Region, model: DirectModel, du: Array) -> Region:
    """Ready to learn from the step du, which leaves the model's point."""
    gradient = model.gradient(0 * du)
    return region._replace(secant=np.array([du, gradient, model.gradient(du) - gradient]))


def learnt(region: Region, model: DirectModel) -> Region:
    """With the estimate of S brought up to date, by the model at the end of the step."""
    assert region.secant is not None
    du, gradient_before, expected_before = region.secant
    gradient, reach = model.gradient(0 * du), slice(model.first_common, None)
    expected = 0.5 * (expected_before + model.gradient(du) - gradient)
    step, change = du[reach], (gradient - gradient_before)[reach]
    missed = change - expected[reach]
    estimate = np.zeros((len(step),) * 2) if region.curvature is None else region.curvature
    if (along := step @ estimate @ step) > 0:
        estimate = estimate * min(max(step @ missed / along, _LEAST_SIZING), 1.0)
    if (total := step @ change) > 0:
        error, direction = missed - estimate @ step, change / total
        half = np.outer(error - 0.5 * (error @ step) * direction, direction)
        estimate = estimate + half + half.T
    is_usable = estimate.any() and np.isfinite(estimate).all()
    return region._replace(curvature=estimate if is_usable else None, secant=None)


def curved(region: Region, model: DirectModel) -> DirectModel:
    """The model with the positive part of S, as the unknowns' scales tell that from the rest."""
    assert region.curvature is not None and region.scales is not None
    scales = region.scales[model.first_common :]
    values, vectors = np.linalg.eigh(scales[:, None] * region.curvature * scales)
    kept = values > _ROUNDOFF * np.abs(values).max()
    return model.with_rows((vectors[:, kept] * np.sqrt(values[kept])).T / scales)
