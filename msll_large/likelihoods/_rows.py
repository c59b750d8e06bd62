"""One experiment's weighted residuals, and the one rule by which their derivatives are weighted."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from msll_large._typing import Array
from msll_large.likelihoods._errors import Errors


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
    # Decorrelates in time. It couples shooting intervals, so solvers apply it themselves.
    mixing: sp.csr_array | None = None

    def weigh(self, by_error: Any, by_spread: Any) -> Any:
        """The derivatives of `unmixed`, from those of the errors and of their standard deviations.

        All three are dense arrays, or all are sparse.
        """
        rows = by_error * self.weights[:, None]
        if self.whitening is not None:
            rows = self.whitening @ rows
        if self.spread_weights is None:
            return rows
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
        return 1 if self.spread_weights is None else 2
