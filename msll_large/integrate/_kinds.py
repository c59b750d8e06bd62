"""Which states are of one kind, and so can be measured against each other.

The cells of a field are: one in the far tail of a front needs no digits of its own. A concentration
and a count beside it are not, however much smaller the one may be. Nothing declares this, but the
Jacobian shows it. Where x_j moves x_i about as much as x_i moves itself, as in diffusion and
transport, the two have the same units.
"""

import numpy as np
import scipy.sparse as sp

from msll_large._policy import Policy
from msll_large._typing import Array, Indices, Mask
from msll_large.expm._backends import Backend
from msll_large.expm._workspace import ALWAYS_DENSE
from msll_large.model._function import Function, Point
from msll_large.model._quotients import nearby

# |J_ij / J_ii| for a neighbour in a stencil, at least; and for any state of the same kind, at most.
_WEAKEST, _STRONGEST = 0.02, 10.0
# Neighbours in x differ in kind if they do in size by this factor. Under this share of the largest,
# a value may be a field's roundoff.
_UNLIKE, _ROUNDOFF = 1e3, 1e-12


def state_kinds(
    dynamics: Function, point: Point, backend: str | Backend, policy: Policy
) -> Indices:
    """A number for each state; or none, if neither the policy nor the backend uses them."""
    may_be_krylov = backend in ("krylov", "rational") or (
        backend == "auto" and dynamics.states > ALWAYS_DENSE
    )
    if policy.kind_share <= Policy.kind_share and not may_be_krylov:
        return np.zeros(0, np.int64)
    from scipy.sparse.csgraph import connected_components

    t, x, p = point
    with np.errstate(all="ignore"):
        # Off the zeros of x and p, at which a coupling may happen to vanish.
        probe = (t, nearby(x), nearby(p)) if dynamics.is_exact else point
        jacobian = dynamics.linearize(*probe)[1]
        if not sp.issparse(jacobian):
            return _runs_of_like_size(x)
        entries = abs(jacobian).tocoo()
        if not entries.nnz:
            return np.arange(len(x))
        own, mirrored = np.abs(jacobian.diagonal())[entries.row], abs(jacobian.T).tocsr()
        # Central differences of a transport leave no diagonal, but an entry like its mirror image.
        ratios = entries.data / [own, mirrored[entries.row, entries.col]]
    linked = ((ratios > _WEAKEST) & (ratios < _STRONGEST)).any(axis=0)
    # A coupling between unlike states may have entries of every size, as a Gaussian source does.
    # So a link that goes one way only does not count beside an entry that is too strong.
    too_strong = ratios.min(axis=0) >= _STRONGEST
    suspect = np.isin(entries.row, entries.row[too_strong])
    suspect |= np.isin(entries.col, entries.col[too_strong])

    def graph_of(chosen: Mask) -> sp.csr_array:
        places = entries.row[chosen], entries.col[chosen]
        return sp.csr_array((chosen[chosen], places), jacobian.shape)

    links = graph_of(linked)
    graph = links.multiply(links.T) + graph_of(linked & ~suspect)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _runs_of_like_size(x: Array) -> Indices:
    """Where the Jacobian has no entries to read, the states' order and sizes must tell."""
    sized = np.flatnonzero(np.abs(x) > _ROUNDOFF * np.abs(x).max())
    starts = sized[1:][np.abs(np.diff(np.log(np.abs(x[sized])))) > np.log(_UNLIKE)]
    return starts.searchsorted(np.arange(len(x)), "right")
