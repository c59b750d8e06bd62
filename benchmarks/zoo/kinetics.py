"""Reactions among many species."""

import numpy as np

from benchmarks.zoo._common import evenly, solved_by, workload


@solved_by("RK45")
def coagulation(sizes=600, seed=0):
    """Smoluchowski's equation with the kernel a + b (i + j), a source and settling."""
    size = np.arange(1.0, sizes + 1)

    def rhs(t, c, p):
        constant, additive, source, settling = p
        rate = -c * ((constant + additive * size) * c.sum() + additive * (size @ c))
        rate[1:] += 0.5 * (constant + additive * size[1:]) * np.convolve(c, c)[: sizes - 1]
        rate[0] += source
        return rate - settling * size ** (2 / 3) * c

    truth = {"constant": 1, "additive": 0.1, "source": 0.2, "settling": 0.02}
    return workload("coagulation", rhs, truth, 1.0 * (size == 1), range(20), 10, 40, 0.001, seed)


@solved_by("BDF")
def mass_action(species=500, pairs=300, seed=0):
    """Random reversible reactions A + B = C + D and A = B, whose rates span five decades."""
    rng = np.random.default_rng(seed)
    sides, binary = np.zeros((2, pairs, species)), np.arange(pairs) % 2
    for j in range(pairs):
        chosen = rng.choice(species, (2, 1 + binary[j]), replace=False)
        sides[0, j, chosen[0]] = sides[1, j, chosen[1]] = 1
    orders = np.vstack(sides)
    stoichiometry = (np.vstack(sides[::-1]) - orders).T
    base = np.tile(10 ** rng.uniform(-1, 4, pairs), 2) * rng.lognormal(0, 0.5, 2 * pairs)
    family = np.r_[binary, 2 + binary]

    def rhs(t, x, p):
        return stoichiometry @ (p[family] * base * np.prod(x**orders, axis=1))

    truth = {"unary": 1, "binary": 1, "unary_back": 1, "binary_back": 1}
    return workload(
        "mass_action",
        rhs,
        truth,
        rng.uniform(0.2, 2, species),
        evenly(50, species),
        5,
        25,
        0.02,
        seed,
        options={"jac_sparsity": abs(stoichiometry) @ orders},
    )
