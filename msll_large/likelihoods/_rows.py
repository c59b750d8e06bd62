"""One experiment's weighted residuals, and the one rule by which their derivatives are weighted."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array, Indices
from msll_large.likelihoods._errors import Errors
from msll_large.likelihoods._increments import Increments


class Rows(NamedTuple):
    """The residuals' gradient is that of the cost, -2 log likelihood. Their normal matrix is the
    Fisher information, or for a robust loss the reweighted one.

    Each datum has one row; or two, if its standard deviation depends on the prediction.
    """

    residuals: Array
    cost: float
    squares: float  # of the standardised errors alone
    unmixed: Array  # the residuals before `mixing`
    weights: Array  # on each datum's error
    spread_weights: Array | None = None  # on its standard deviation, for its second row
    whitening: sp.csr_array | None = None  # decorrelates the outputs at one time
    # Decorrelates in time, or takes increments. It couples shooting intervals, so solvers apply it
    # themselves.
    mixing: sp.csr_array | None = None
    cross_weights: Array | None = None  # on a datum's standard deviation, for its first row
    increments: Increments | None = None  # if the unmixed rows are its sources

    def on_sources(self, increments: Increments) -> "Rows":
        """The same residuals, as a mixture of the sources of increments."""
        mixing = self.mixed(self.weigh(increments.by_error, increments.by_spread))
        count, sources = mixing.shape
        unmixed = np.concatenate([self.residuals, np.zeros(sources - count)])
        return Rows(
            self.residuals, self.cost, self.squares, unmixed, np.ones(sources),
            mixing=sp.csr_array(mixing + sp.eye_array(count, sources)), increments=increments,
        )  # fmt: skip

    def edges(self, first_data: Indices) -> Indices:
        """Where each interval's unmixed rows begin, given where its data do."""
        if self.increments is None:
            return first_data * self.per_datum
        later = self.increments.leading + self.increments.per_datum * first_data[1:]
        return np.concatenate([[0], later])

    def weigh(self, by_error: Any, by_spread: Any) -> Any:
        """The derivatives of `unmixed`, from those of the errors and of their standard deviations.

        All three are dense arrays, or all are sparse.
        """
        rows = by_error * self.weights[:, None]
        if self.whitening is not None:
            rows = self.whitening @ rows
        if self.spread_weights is None:
            return rows
        if self.cross_weights is not None:
            rows = rows + by_spread * self.cross_weights[:, None]
        second = by_spread * self.spread_weights[:, None]
        if not sp.issparse(rows):
            return np.stack([rows, second], axis=1).reshape(2 * len(rows), -1)
        order = np.arange(len(self.unmixed)).reshape(2, -1).T.ravel()
        return sp.csr_array(sp.vstack([rows, second]))[order]

    def with_derivatives(self, errors: Errors) -> Array:
        """`unmixed` in the first column, and its derivatives in the others."""
        rows: Array = self.weigh(errors.rows, errors.spread)
        rows[:, 0] = self.unmixed
        return rows

    def mixed(self, rows: Any) -> Any:
        return rows if self.mixing is None else self.mixing @ rows

    @property
    def per_datum(self) -> int:
        """How many of the residuals each datum has."""
        if self.increments is not None:
            return 1 if self.increments.by_spread is None else 2
        return 1 if self.spread_weights is None else 2
