"""The banded likeness of a normal matrix, against the matrix itself."""

import numpy as np
import pytest

from msll_large.linalg._banded import BandedNormal

COUNT = 700


def likeness(homes, decay):
    """For rows that fade away from their homes, beside two dense columns."""
    random = np.random.default_rng(0)
    fading = np.exp(-(((np.arange(COUNT) - homes[:, None]) / decay) ** 2))
    matrix = np.c_[fading, np.ones((len(homes), 2))] * random.standard_normal(
        (len(homes), COUNT + 2)
    )

    def respond(groups):
        return np.array([matrix[:, group].sum(axis=1) for group in groups])

    return matrix, BandedNormal.probe(respond, COUNT, 2, homes)


@pytest.mark.parametrize(
    "homes",
    [np.tile(np.arange(COUNT), 3), np.repeat([0, 130, 260, 390, 510, 699], 40)],
    ids=["everywhere", "where no scout is near"],
)
def test_it_all_but_inverts_the_normal_matrix(homes):
    matrix, normal = likeness(homes, decay=4)
    solve = normal.solver(np.ones(COUNT + 2), np.zeros((2, 2)))
    exact = matrix.T @ matrix + np.eye(COUNT + 2)
    values = np.linalg.eigvals(np.array([solve(column) for column in exact]))
    assert np.abs(values - 1).max() < 0.1


def test_rows_that_reach_far_are_refused():
    assert likeness(np.arange(COUNT), decay=200)[1] is None
