"""Default fits of real data against the answers computed with SciPy."""

import json

import numpy as np
import pytest
from core_models import LOTKA, differences, laplacian
from scipy.integrate import odeint

import msll_large as ms

pytestmark = pytest.mark.filterwarnings("ignore::msll_large.FitWarning")  # the models are rough


@pytest.fixture
def classic(data_dir):
    references = json.loads((data_dir / "classic/reference.json").read_text())

    def read(problem, case):
        table = np.loadtxt(data_dir / f"classic/{problem}.csv", delimiter=",", skiprows=1)
        return table[:, 0], table[:, 1:], references[problem]["fits"][case]

    return read


@pytest.fixture
def check():
    def compare(result, reference, estimate=None, stderr=None):
        assert result.success, result.message
        estimate = result.p if estimate is None else estimate
        stderr = result.stderr if stderr is None else stderr
        expected = np.array(reference["std_error"])
        misses = (
            abs(result.ssr / reference["sum_of_squares"] - 1),
            np.abs((estimate - reference["estimate"]) / expected).max(),
            np.abs(stderr / expected - 1).max(),
        )
        np.testing.assert_array_less(misses, [1e-3, 0.1, 0.02])
        assert result.dof == reference["dof"]

    return compare


def with_x0(result):
    return np.r_[result.p, result.x0], np.r_[result.stderr, result.x0_stderr]


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize(("case", "noise"), [("x0_free", None), ("x0_free_log", "lognormal")])
def test_lynx_hare_with_x0_estimated(classic, check, case, noise, bounds):
    t, z, reference = classic("lynx_hare", case)
    result = ms.fit(LOTKA, ms.Experiment(t, z, noise=noise), reference["start"][:4], bounds=bounds)
    check(result, reference, *with_x0(result))


def test_lynx_hare_with_x0_known(classic, check):
    t, z, reference = classic("lynx_hare", "x0_fixed")
    data = ms.Experiment(t[1:], z[1:], t0=1900, x0=[30, 4])
    check(ms.fit(LOTKA, data, reference["start"], bounds=(0, np.inf)), reference)


def influenza(t, x, p):
    infections = p[0] * x[0] * x[1] / 763
    return [-infections, infections - p[1] * x[1], p[1] * x[1]]


def pinene(t, y, p):
    return [
        -(p[0] + p[1]) * y[0],
        p[0] * y[0],
        p[1] * y[0] - (p[2] + p[3]) * y[2] + p[4] * y[4],
        p[2] * y[2],
        p[3] * y[2] - p[4] * y[4],
    ]


def gasoil(t, y, p):
    return [-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]]


@pytest.mark.parametrize("intervals", ["auto", 1, 4])
@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize(
    ("problem", "rhs", "observe"),
    [("influenza_1978", influenza, [1]), ("pinene", pinene, None), ("gasoil", gasoil, None)],
)
def test_problems_with_x0_known(classic, check, problem, rhs, observe, bounds, intervals):
    t, z, reference = classic(problem, "x0_fixed")
    model = ms.Model(rhs, len(reference["x0"]), reference["names"], observe=observe)
    data = ms.Experiment(t, z, t0=0, x0=reference["x0"])
    check(ms.fit(model, data, reference["start"], bounds=bounds, intervals=intervals), reference)


def test_marine_population_with_an_active_bound(classic, check):
    def rhs(t, y, p):
        growth = np.append(p[:7], 0.0) * y
        return np.append(0.0, growth[:-1]) - growth - p[7:] * y

    t, z, reference = classic("marine", "x0_free")
    model = ms.Model(rhs, 8, reference["names"][:15])
    result = ms.fit(model, ms.Experiment(t, z), np.zeros(15), bounds=(0, np.inf))
    assert result.at_bound == ("m6",)
    assert result.params["m6"] == 0
    free = np.array(reference["names"]) != "m6"
    errors = np.array(reference["std_error_free"], float)
    held = reference | {
        "estimate": np.array(reference["estimate"])[free],
        "std_error": errors[free] if len(errors) == len(free) else errors,
        "dof": reference["dof_free"],
    }
    check(result, held, *(each[free] for each in with_x0(result)))


def absorption(t, x, p):
    ke, ka, clearance = np.exp(p)
    return [-ka * x[0], ka * ke * x[0] / clearance - ke * x[1]]


THEOPH = ms.Model(absorption, ["A", "C"], ["lKe", "lKa", "lCl"], observe=["C"])


def subject(t, table, number):
    own = table[:, 0] == number
    return ms.Experiment(t[own], table[own, 3], x0=[table[own, 2][0], 0])


@pytest.mark.parametrize("number", range(1, 13))
def test_one_theophylline_subject(classic, check, number):
    t, table, reference = classic("theoph", f"subject_{number}")
    check(ms.fit(THEOPH, subject(t, table, number), reference["start"]), reference)


def test_theophylline_pooled(classic, check):
    t, table, reference = classic("theoph", "pooled")
    data = [subject(t, table, number) for number in range(1, 13)]
    check(ms.fit(THEOPH, data, reference["start"]), reference)


DENSITIES = ["10000", "12000", "14000", "16000", "18000", "20000"]
CENTRES, POSITIONS = 1.9 * (np.arange(1000) + 0.5), np.arange(25.0, 1900, 50)


@pytest.fixture
def scratch(data_dir):
    diffusion = laplacian(1000) / 1.9**2
    sensors = np.array([np.interp(POSITIONS, CENTRES, unit) for unit in np.eye(1000)]).T

    def rhs(t, u, p):
        return p[0] * (diffusion @ u) + p[1] * u * (1 - u / 1.7e-3)

    data, folder = {}, data_dir / "scratch_assay"
    for density in DENSITIES:
        table = np.loadtxt(folder / f"pc3_{density}.csv", delimiter=",", skiprows=1)
        x0 = np.interp(CENTRES, POSITIONS, table[0, 1:])
        data[density] = ms.Experiment(table[1:, 0], table[1:, 1:], t0=0, x0=x0)
    model = ms.Model(rhs, 1000, ["D", "lambda"], observe=sensors)
    return model, data, json.loads((folder / "reference.json").read_text())


@pytest.mark.parametrize(
    ("density", "backend"),
    [*((each, "krylov") for each in DENSITIES), ("14000", "rational"), ("14000", "auto")],
)
def test_scratch_assay(scratch, check, density, backend):
    model, data, references = scratch
    result = ms.fit(model, data[density], [500, 0.05], bounds=(0, np.inf), backend=backend)
    check(result, references[density]["K_fixed"])
    assert result.backend in (("krylov", "rational") if backend == "auto" else (backend,))


def test_scratch_assays_jointly(scratch):
    """One Gauss-Newton step of SciPy's, from our estimate, must go nowhere."""
    model, data, _ = scratch
    data = list(data.values())
    result = ms.fit(model, data, [500, 0.05], local=["D"], bounds=(0, np.inf))
    assert result.success
    estimate = np.r_[result.params["D"], result.params["lambda"]]
    residuals, jacobian = np.zeros((6, 152)), np.zeros((6, 152, 7))
    for e, each in enumerate(data):

        def predicted(p, each=each):
            options = {
                "ml": 1,
                "mu": 1,
                "rtol": 1e-8,
                "atol": 1e-13,
                "tfirst": True,
                "mxstep": 10**5,
            }
            states = odeint(model.rhs, each.x0, np.r_[0, each.t], (p,), **options)
            return (states[1:] @ model.observe.T).ravel()

        residuals[e] = each.z.ravel() - predicted(estimate[[e, 6]])
        jacobian[e][:, [e, 6]] = differences(predicted, estimate[[e, 6]], 1e-2)
    inverse = np.linalg.pinv(jacobian.reshape(-1, 7))
    ssr = np.square(residuals).sum()
    stderr = np.sqrt(ssr / (912 - 7)) * np.linalg.norm(inverse, axis=1)
    assert np.abs(inverse @ residuals.ravel() / stderr).max() < 0.1
    assert result.ssr == pytest.approx(ssr, rel=1e-3)
    assert np.r_[result.local_stderr["D"], result.stderr[1]] == pytest.approx(stderr, rel=0.02)
