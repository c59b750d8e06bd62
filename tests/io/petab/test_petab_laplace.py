"""Laplace noise in PEtab, on each scale, against the format's formulas."""

import numpy as np
import pytest
from scipy import optimize, stats

import msll_large as ms

pytest.importorskip("petab")
from petab_files import MEASUREMENTS, OBSERVABLES, PARAMETERS, write_problem

T = np.linspace(0.2, 4, 15)
SCALES = {
    "lin": (lambda y: y, lambda y: 1.0),
    "log": (np.log, lambda y: 1 / y),
    "log10": (np.log10, lambda y: 1 / (y * np.log(10))),
}


@pytest.mark.parametrize("scale", SCALES)
def test_laplace_noise_beside_normal_noise(tmp_path, scale):
    transform, slope = SCALES[scale]
    data = 2 * np.exp(-0.7 * T + np.random.default_rng(0).laplace(0, 0.1, len(T)))
    problem = ms.read_petab(
        write_problem(
            tmp_path,
            parameters=[PARAMETERS, "k log10 0.01 100 0.5 1", "b log10 0.001 10 0.2 1"],
            conditions=["conditionId A", "c 2"],
            observables=[
                OBSERVABLES + " observableTransformation noiseDistribution",
                f"y A b {scale} laplace",
                "u A 0.5 lin normal",
            ],
            measurements=[
                MEASUREMENTS,
                "u c 1 1.2",
                *(f"y c {t} {y}" for t, y in zip(T, data, strict=True)),
            ],
        )
    )

    def errors(p):
        return (transform(data) - transform(2 * np.exp(-p[0] * T))) / p[1]

    def loglik(p):
        densities = stats.laplace.logpdf(errors(p)) + np.log(slope(data) / p[1])
        return densities.sum() + stats.norm.logpdf(1.2, 2 * np.exp(-p[0]), 0.5)

    start = [0.5, 0.2]
    assert problem.loglik() == pytest.approx(loglik(start), abs=1e-5)
    assert problem.gradient() == pytest.approx(optimize.approx_fprime(start, loglik), rel=1e-4)
    other = (1.2 - 2 * np.exp(-0.5)) / 0.5
    assert problem.chi2() == pytest.approx(errors(start) @ errors(start) + other**2, rel=1e-5)
    best = optimize.minimize(
        lambda u: -loglik(np.exp(u)), np.log(start), method="Nelder-Mead", tol=1e-9
    )
    result = problem.fit()
    assert result.success
    assert result.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert result.p[:2] == pytest.approx(np.exp(best.x), rel=2e-3)
