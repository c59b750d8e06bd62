"""The matrix-free step as a least-squares problem, by conjugate gradients."""

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Mask
from msll_large.linalg._conjugate import Solution, cgls
from msll_large.shooting.jacobian._preconditioners import Chain, Diagonal
from msll_large.shooting.jacobian._products import Products

_MAX_ITERATIONS = 2000


class ConjugateSolver:
    """See `IterativeSolver`."""

    step_accuracy, column_accuracy = 0.05, 0.015

    def __init__(self, products: Products, preconditioner: Chain | Diagonal) -> None:
        self.products, self._preconditioner = products, preconditioner

    def in_cost(self, rows: Array) -> Array:
        return rows

    def solve(
        self,
        damping: Array,
        prior: sp.csr_array,
        held: Mask,
        target: Array,
        load: Array,
        relative: float,
        absolute: float,
    ) -> Solution:
        products, count, rows = self.products, len(held), len(self.products.residuals)

        def forward(x: Array) -> Array:
            change = products.forward(x)[0]
            return np.concatenate([change, prior @ x[:count]]) if prior.shape[0] else change

        def backward(loads: Array) -> Array:
            result = products.backward(loads[:rows])
            if prior.shape[0]:
                result[:count] += loads[rows:] @ prior
            return result

        precondition = self._preconditioner.solver((prior.T @ prior).tocsc(), damping, held)
        return cgls(
            forward, backward, precondition, damping, target, load, relative, absolute,
            _MAX_ITERATIONS,
        )  # fmt: skip
