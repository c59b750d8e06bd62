"""Small jobs that between them reach every kernel, so that running them compiles all."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import msll_large as ms
from msll_large._typing import Array

_TIMES = np.linspace(0.1, 1, 10)


def _fit(rhs: Callable[..., Any], size: int, is_known: bool = True, **options: Any) -> None:
    model, x0 = ms.Model(rhs, size, 1), 2 + np.cos(np.arange(size))
    z = ms.simulate(model, _TIMES, x0, [1.0], t0=0, rtol=1e-3).x
    z += 0.01 * np.random.default_rng(0).standard_normal(z.shape)
    data = ms.Experiment(_TIMES, z, t0=0, x0=x0 if is_known else None)
    ms.fit(model, data, [1.1], max_iter=3, progress=False, **options)


def _diffusion(t: float, x: Array, p: Array) -> Array:
    return 100 * p[0] * (np.roll(x, 1) - 2 * x + np.roll(x, -1)) - x * x


def _small_models() -> None:
    for solver in "condensed", "block_qr", "sparse":
        _fit(lambda t, x, p: -p[0] * x * x[::-1], 2, False, solver=solver)


def _stiff_models() -> None:
    for scheme in "radau", "exprb43":
        _fit(_diffusion, 12, scheme=scheme)
    model = ms.Model(lambda t, x, p: 1e4 * p * (np.roll(x, 1) - x * x), 200, 200)
    data = ms.Experiment([1.0], np.ones((1, 200)), t0=0, x0=ms.SteadyState(np.ones(200)), sigma=1)
    ms.likelihood(model, data, scheme="radau").gradient(np.ones(200))


def _switches() -> None:
    _fit(lambda t, x, p: np.where(x > 1.5, -p[0] * x, -np.sqrt(x)), 2)


def _large_models() -> None:
    for backend in "krylov", "rational":
        _fit(_diffusion, 300, backend=backend)
    _fit(_diffusion, 20_000)
    _fit(lambda t, x, p: p[0] * np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) - x, 300, False)
    _fit(_diffusion, 300, False, solver="matrix_free", model_error=0.1)


def _irregular_models() -> None:
    size = 150
    order = np.random.default_rng(0).permutation(size)
    ring = sp.eye_array(size, k=1) + sp.eye_array(size, k=-1) - 2 * sp.eye_array(size)
    spreading = sp.csr_array(300 * ring)[order][:, order]

    def two_fields(t: float, x: Array, p: Array) -> Array:
        large, small = x[:size], x[size:]
        return np.concatenate([p[0] * (spreading @ large), spreading @ small + 1e-9 * large])

    model, x0 = ms.Model(two_fields, 2 * size, 1), np.r_[order, np.zeros(size)]
    ms.simulate(model, [1], x0, [1], t0=0, backend="krylov", rtol=1e-3)
    for solver in "auto", "matrix_free":
        _fit(lambda t, x, p: p[0] * (spreading @ x), size, backend="krylov", solver=solver)
    _fit(lambda t, x, p: p[0] * (spreading @ np.frombuffer(x.tobytes())), size)  # not traceable


def _array_operations() -> None:
    size, matrix = 128, np.cos(np.outer(np.arange(128), np.arange(128))) / 128
    factors, rates = splu(sp.eye_array(size, format="csc") * 2), np.arange(size // 2 + 1) ** 2.0
    _fit(lambda t, x, p: np.fft.irfft(-p[0] * rates * np.fft.rfft(x)) - x * x, size)
    _fit(
        lambda t, x, p: factors.solve(matrix @ np.tanh(x) - p[0] * x),
        size,
        False,
        solver="matrix_free",
    )
    _fit(lambda t, x, p: -p[0] * np.sort(x), 60)

    def limited(t: float, x: Array, p: Array) -> Array:
        behind, ahead = x - np.roll(x, 1), np.roll(x, -1) - x
        flux = x + 0.5 * np.clip(behind / (ahead + 1e-12), 0, 1) * np.where(ahead > 0, ahead, ahead)
        return p[0] * (np.roll(flux, 1) - flux)

    _fit(limited, 60)


def _matrix_exponentials() -> None:
    for backend in "van_loan", "krylov", "rational":
        for shape in (), (2,):
            ms.expm.expmv(-10 * np.eye(3), np.ones((3, *shape)), backend=backend)
            ms.expm.get_backend(backend).prepare(-10 * np.eye(3), 1.0)(np.ones((3, 2)), 1)
    irregular = sp.csr_array(1.0 * (np.random.default_rng(0).random((300, 300)) < 0.02))
    for matrix in -np.eye(3), irregular, 100 * (irregular - irregular.T):
        for shape in (), (2,):
            ms.expm.expmv(matrix, np.ones((matrix.shape[0], *shape)))
            ms.expm.phimv(matrix, np.ones((matrix.shape[0], *shape)))


EXERCISES = {
    "small models": _small_models,
    "stiff models": _stiff_models,
    "switches and events": _switches,
    "large models": _large_models,
    "irregular meshes, and models that are not traced": _irregular_models,
    "transforms, solves and dense couplings": _array_operations,
    "matrix exponentials": _matrix_exponentials,
}


def quietly(exercise: Callable[[], None]) -> None:
    """Its fits are cut short, and its caller says what is being compiled."""
    log = logging.getLogger("msll_large")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exercise()
    finally:
        log.setLevel(level)
