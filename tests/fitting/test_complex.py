"""Complex states and data, against closed forms that SciPy fits."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares

import msll_large as ms

T, X0, TRUTH, START = np.linspace(0, 4, 25), np.array([1 + 0.5j, -0.3 + 2j]), [0.3, 2.0], [0.5, 1.7]
MIXING = np.array([[1, 1j], [0.5 - 1j, 2], [0, 1]])


def spins(t, h, p):
    return (-p[0] + 1j * p[1] * np.array([1, -0.5])) * h


def exact(p, x0=X0, t=T):
    return x0 * np.exp(np.outer(t, spins(0, 1, p)))


def noisy(clean, sigma=0.05):
    random = np.random.default_rng(0)
    errors = random.normal(0, sigma, (2, *clean.shape))
    return clean + errors[0] + (1j * errors[1] if np.iscomplexobj(clean) else 0)


def scipy_fit(errors, start):
    def residuals(u):
        values = np.ravel(errors(u))
        values = values[~np.isnan(values)]
        return np.r_[values.real, values.imag] if np.iscomplexobj(values) else values

    found = least_squares(residuals, start)
    sigma = np.sqrt(2 * found.cost / (len(found.fun) - len(start)))
    return found.x, sigma * np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))), sigma


MODEL = ms.Model(spins, ["a", "b"], ["damping", "frequency"])
OBSERVATIONS = {
    "all": (None, lambda h: h),
    "one": ("b", lambda h: h[:, 1]),
    "real matrix": (MIXING.real, lambda h: h @ MIXING.real.T),
    "complex matrix": (MIXING, lambda h: h @ MIXING.T),
    "function": (lambda t, h, p: [h[0] * h[1].conjugate()], lambda h: h[:, :1] * h[:, 1:].conj()),
    "intensity": (lambda t, h, p: abs(h.sum()) ** 2, lambda h: abs(h.sum(axis=1)) ** 2),
}


@pytest.mark.parametrize("kind", OBSERVATIONS)
def test_each_way_to_observe(kind):
    observe, outputs = OBSERVATIONS[kind]
    z = noisy(outputs(exact(TRUTH)))
    z[3] = np.nan
    result = ms.fit(
        ms.Model(spins, ["a", "b"], 2, observe=observe), ms.Experiment(T, z, x0=X0), START
    )
    best, errors, sigma = scipy_fit(lambda p: outputs(exact(p)) - z, TRUTH)
    assert result.stats["derivatives"] == "compiled"
    assert result.p == pytest.approx(best, rel=1e-4)
    assert (*result.stderr, result.sigma) == pytest.approx((*errors, sigma), rel=1e-3)
    assert (result.residuals.shape, result.residuals.dtype) == (z.shape, z.dtype)
    np.testing.assert_array_equal(result.z[4:], z[4:])
    assert result.predict([0.3, 5]) == pytest.approx(outputs(exact(best, t=[0.3, 5])), abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "block_qr", "matrix_free"])
@pytest.mark.parametrize("x0", [None, [np.nan, X0[1]]])
def test_unknown_initial_states(x0, solver):
    z = noisy(exact(TRUTH))

    def start(u):
        return np.array([u[2] + 1j * u[3], X0[1] if x0 else u[4] + 1j * u[5]])

    best, errors, _ = scipy_fit(
        lambda u: exact(u, start(u)) - z, [*TRUTH, 1, 0, 0, 2][: 4 if x0 else 6]
    )
    result = ms.fit(MODEL, ms.Experiment(T, z, x0=x0), START, solver=solver)
    assert result.p == pytest.approx(best[:2], rel=1e-3)
    assert result.x0 == pytest.approx(start(best), abs=1e-3)
    assert result.state_names == result.output_names == ("a", "b")
    assert result.nodes.shape[1:] == (2,)
    if solver != "matrix_free":
        assert result.x0_stderr[0] == pytest.approx(errors[2] + 1j * errors[3], rel=1e-3)
        assert "a.imag(t0)" in result.summary()


def test_functions_doses_and_a_sigma_for_each_output():
    def outputs(p):
        kick = exact(p, np.array([0, 1j * p[0]]), T - 1.1) + exact(p, np.array([0.5j, 0]), T - 1.1)
        return exact(p, X0 * p[1]) + kick * (T > 1.1)[:, None]

    data = ms.Experiment(
        T, dict(zip("ab", noisy(outputs(TRUTH), 0.01).T, strict=True)), sigma="per_output",
        x0=lambda p: X0 * p["frequency"], doses=[(1.1, "b", lambda p: 1j * p[0]), (1.1, "a", 0.5j)],
    )  # fmt: skip
    result = ms.fit(MODEL, data, START)
    assert result.fitted == pytest.approx(outputs(result.p), abs=1e-4)
    assert (np.abs(result.p - TRUTH) < 3 * result.stderr).all()
    assert result.sigma == pytest.approx(np.sqrt(np.sum(abs(result.residuals) ** 2, axis=0) / 49))
    assert result.aic == pytest.approx(8 - 2 * result.loglik)


def test_a_complex_spectrum_of_real_states():
    model = ms.Model(lambda t, x, p: -p * x, 2, 2, observe=lambda t, x, p: x[0] + 1j * x[1])
    z = np.exp(-np.outer(T, TRUTH)) @ [2, 3j]
    result = ms.fit(model, ms.Experiment(T, z, guess=[1, 1], sigma=0.01), START)
    assert result.p == pytest.approx(TRUTH, rel=1e-4)
    assert result.x0.tolist() == pytest.approx([2, 3], rel=1e-4)


def test_a_constraint_sees_complex_states():
    data = ms.Experiment(T, noisy(exact(TRUTH)))
    result = ms.fit(
        MODEL, data, START, constraints=ms.Constraint(lambda x, p: x[0, 0] + 0.17 + 0.6j, at=2)
    )
    assert result.success
    assert result.predict(2.0)[0] == pytest.approx(-0.17 - 0.6j, abs=1e-4)


def test_simulation_with_sensitivities():
    path = ms.simulate(MODEL, T, {"b": X0[1], "a": X0[0]}, TRUTH, sensitivities="all")
    assert path.x == pytest.approx(exact(TRUTH), abs=1e-7)
    assert path.dx_dp[:, :, 0] == pytest.approx(-T[:, None] * exact(TRUTH), abs=1e-6)
    by_real = exact(TRUTH, 1)[:, :, None] * np.eye(2)
    assert path.dx_dx0 == pytest.approx(np.concatenate([by_real, 1j * by_real], axis=2), abs=1e-6)
    assert ms.lyapunov(MODEL, X0, TRUTH, 5) == pytest.approx([-0.3] * 4, rel=1e-4)


def test_files_studies_and_pictures(tmp_path):
    data = ms.Experiment(T, noisy(exact(TRUTH)), sigma=[0.05, 0.06])
    with pytest.warns(ms.FitWarning):
        ms.fit(MODEL, data, START, max_iter=2, checkpoint=tmp_path / "search")
    result = ms.fit(MODEL, data, START, checkpoint=tmp_path / "search")
    result.save(tmp_path / "result")
    copies = [
        ms.fit(MODEL, data, START, checkpoint=tmp_path / "search"),
        ms.load(tmp_path / "result", MODEL),
        ms.load(tmp_path / "result", MODEL, data),
        pickle.loads(pickle.dumps(result)),
        ms.multistart(MODEL, data, None, [START])[0],
    ]
    for each in copies:
        assert each.x0 == pytest.approx(result.x0, abs=1e-4)
        assert each.sigma.tolist() == [0.05, 0.06]
        assert each.predict(T) == pytest.approx(result.fitted, abs=1e-4)
    lower, upper = result.band(0.0, states=True)
    assert upper - lower == pytest.approx(2 * 1.96 * result.x0_stderr, rel=1e-3)
    ends = result.x0[0].imag + 1.96 * result.x0_stderr[0].imag * np.array([-1, 1])
    assert ms.profile(result, "a.imag(t0)").interval == pytest.approx(ends, rel=1e-2)
    assert ms.bootstrap(copies[1], 30).stderr == pytest.approx(result.stderr, rel=0.4)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    titles = [panel.get_title() for panel in result.plot(outputs="b").axes]
    pyplot.close("all")
    assert titles == ["b.real", "b.imag"]


def test_a_breather_of_the_nonlinear_schroedinger_equation():
    x = np.linspace(-10, 10, 128, endpoint=False)
    k, t = 2 * np.pi * np.fft.fftfreq(128, 20 / 128), np.linspace(0, 0.3, 7)[:, None]

    def rhs(t, h, p):
        return 1j * (p[0] * np.fft.ifft(-(k**2) * np.fft.fft(h)) + p[1] * np.abs(h) ** 2 * h)

    # Satsuma and Yajima's solution from 2 sech(x).
    waves = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    field = waves / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t))
    model = ms.Model(rhs, 128, 2, observe=range(0, 128, 4))
    result = ms.fit(
        model, ms.Experiment(t[:, 0], noisy(field[:, ::4], 0.01), x0=field[0]), [0.6, 0.85]
    )
    assert result.stats["derivatives_reason"] == "rhs was traced"
    assert (np.abs(result.p - [0.5, 1]) < 3 * result.stderr).all()
    assert (result.stderr < 0.02).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": exact(TRUTH).real}, "outputs are complex, but z is real"),
        ({"z": exact(TRUTH).real, "x0": [1, 1]}, "give a complex x0"),
        ({"x0": [1j]}, "x0 must hold 2 values"),
        ({"z": exact(TRUTH)[:, 0]}, "z has 1 columns"),
        ({"noise": "lognormal"}, "complex data need normal"),
        ({"sigma": 1j}, "sigma must hold real numbers"),
    ],
)
def test_what_cannot_be_complex_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ms.fit(MODEL, ms.Experiment(**{"t": T, "z": exact(TRUTH), "x0": X0} | arguments), START)
