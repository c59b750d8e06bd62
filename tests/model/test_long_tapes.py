"""Long tapes, which are sorted into runs, against plain calls and complex steps."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import msll_large as ms
from msll_large._native.jit import kernel
from msll_large._native.lanes import from_block, to_panels
from msll_large._native.team import Team
from msll_large.model._function import Function
from msll_large.model._program import push_forward, set_parameters

N = 37
CELLS = N * N
RNG = np.random.default_rng(0)
FIELD = 1 + RNG.random(CELLS)
MESH = sp.random_array((CELLS, CELLS), density=4 / CELLS, format="csr", random_state=RNG)


def spread(u):
    u = u.reshape(N, N)
    return (
        np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1) - 4 * u
    ).ravel()


def two_fields(t, x, p):
    u, v = x[:CELLS], x[CELLS:]
    uptake = p[2] * u * v / (1 + u * u)
    return np.concatenate([p[0] * spread(u) - uptake, p[1] * spread(v) + uptake * np.cos(t)])


def interleaved(t, x, p):
    rates = two_fields(t, np.concatenate([x[::2], x[1::2]]), p)
    return rates.reshape(2, CELLS).T.ravel()


def variable(t, x, p):
    return p[0] * FIELD * spread(x * x) + p[1] * np.exp(-x[::-1]) - p[2] * x[0] * x


def mesh(t, x, p):
    return p[0] * (MESH @ x) - p[1] * x**3 + p[2]


def looped(t, x, p):
    last = len(x) - 1
    return np.array(
        [
            p[0] * (x[max(i - 1, 0)] - x[min(i + 1, last)]) * x[i] + p[1 + i % 2]
            for i in range(len(x))
        ]
    )


@kernel
def pushed(program, p, block, seeds, groups, out):
    set_parameters(program, len(block) // groups, p)
    return push_forward(program, 0.3, block, seeds, groups, out)


def push(rhs, x, p, moves, seeds, members=1):
    function, team = Function(rhs, "rhs", (0.3, x, p), np.ones(len(p), bool)), Team(members)
    assert len(function.program.runs.code)
    block = to_panels(np.column_stack([x, moves]))
    out, groups = np.full_like(block, np.nan), len(block) // len(x)
    program = function.program._replace(team=team.address)
    with team.helpers():
        assert pushed(program, p, block, to_panels(np.c_[0 * p, seeds]), groups, out)
    return from_block(out.reshape(groups, len(x), -1))[:, : 1 + moves.shape[1]]


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize(
    ("rhs", "fields"), [(two_fields, 2), (interleaved, 2), (variable, 1), (mesh, 1), (looped, 1)]
)
def test_values_and_derivatives_are_those_of_calls(rhs, fields, members):
    rng = np.random.default_rng(1)
    x, p = rng.random(fields * CELLS), 1 + rng.random(3)
    moves, seeds = rng.standard_normal((len(x), 9)), rng.standard_normal((3, 9))
    slopes = [
        rhs(0.3, x + 1e-30j * move, p + 1e-30j * seed).imag * 1e30
        for move, seed in zip(moves.T, seeds.T, strict=True)
    ]
    expected = np.column_stack([rhs(0.3, x, p), *slopes])
    assert np.allclose(push(rhs, x, p, moves, seeds, members), expected, rtol=1e-11, atol=1e-11)


def test_an_unused_branch_may_hold_nan():
    def rhs(t, x, p):
        return np.where(x > 0, p[0] * x * np.log(x), x)

    x, p = np.linspace(-1, 1, CELLS + 1), np.array([2.0])
    with np.errstate(invalid="ignore"):
        expected = np.where(x > 0, 2 * np.log(x) + 2, 1.0)
    assert np.allclose(push(rhs, x, p, np.ones((len(x), 1)), np.zeros((1, 1)))[:, 1], expected)


def test_a_loose_stiff_simulation_keeps_its_total_and_its_sensitivities():
    def rhs(t, x, p):
        return two_fields(0.0, x, p)

    wave = np.cos(2 * np.pi * np.arange(N) / N)
    x0 = np.r_[1 + 0.5 * np.outer(wave, wave).ravel(), 1 + 0.3 * np.tile(wave, N)]
    p, t = np.array([60.0, 20.0, 1.0]), [0.0, 1.0]
    model = ms.Model(rhs, len(x0), 3)
    ours = ms.simulate(model, t, x0, p, sensitivities="p", rtol=1e-4)
    assert ours.x[-1].sum() == pytest.approx(x0.sum(), rel=1e-12)
    for j, seed in enumerate(np.eye(3)):
        # Step control does not see the imaginary part, so the steps are kept well under its limit.
        shifted = solve_ivp(rhs, t, x0 + 0j, args=(p + 1e-20j * seed,), max_step=0.003).y[:, -1]
        assert np.allclose(ours.x[-1], shifted.real, rtol=1e-3)
        slopes = shifted.imag * 1e20
        assert np.linalg.norm(ours.dx_dp[-1, :, j] - slopes) < 5e-3 * np.linalg.norm(slopes)
