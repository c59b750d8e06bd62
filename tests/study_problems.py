"""Small problems with closed forms, for the tests of studies, executors and stored files."""

import dataclasses

import numpy as np

import msll_large as ms

DECAY = ms.Model(lambda t, x, p: -p[0] * x, ["y"], ["k"])
LINE = ms.Model(lambda t, x, p: [p[0]], ["y"], ["slope"])
LOGISTIC = ms.Model(lambda t, x, p: p[0] * x * (1 - x / p[1]), ["N"], ["r", "K"])
SPRING = ms.Model(lambda t, x, p: [x[1], -(p[0] ** 2) * x[0]], ["x", "v"], ["w"], observe=["x"])


def logistic(t, r, K, N0):
    return K / (1 + (K / N0 - 1) * np.exp(-r * t))


def growth(seed=0, end=8.0, r=0.8, **keywords):
    t = np.linspace(0, end, 20)
    noise = 0.3 * np.random.default_rng(seed).standard_normal(20)
    return ms.Experiment(t, logistic(t, r, 10.0, 1.0) + noise, **keywords)


def swinging():
    """By single shooting, the frequency 3 has many local optima around it."""
    t = np.linspace(0, 10, 60)
    noise = 0.05 * np.random.default_rng(0).standard_normal(60)
    return ms.Experiment(t, np.cos(3 * t) + noise, x0=[1, 0])


def assert_identical(first, second, where="result"):
    """The same values in the same types of container, to the last bit."""
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            if not field.name.startswith("_"):
                pair = getattr(first, field.name), getattr(second, field.name)
                assert_identical(*pair, f"{where}.{field.name}")
    elif isinstance(first, dict):
        assert list(first) == list(second), where
        for key in first:
            assert_identical(first[key], second[key], f"{where}[{key!r}]")
    elif isinstance(first, list | tuple):
        assert type(first) is type(second) and len(first) == len(second), where
        for index, pair in enumerate(zip(first, second, strict=True)):
            assert_identical(*pair, f"{where}[{index}]")
    else:
        assert isinstance(first, np.ndarray) == isinstance(second, np.ndarray), where
        np.testing.assert_array_equal(first, second, where, strict=isinstance(first, np.ndarray))


def assert_same_fits(first, second):
    for one, other in zip(first, second, strict=True):
        for name in "p", "stderr", "loglik", "status", "iterations", "nodes", "backend", "scheme":
            assert_identical(getattr(one, name), getattr(other, name), name)
