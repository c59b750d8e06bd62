"""What a direct solver needs of one experiment whose nodes have been eliminated."""

from typing import Protocol

from msll_large._typing import Array
from msll_large.linalg._blocks import Elimination


class Reduction(Protocol):
    @property
    def elimination(self) -> Elimination: ...

    @property
    def is_rigid(self) -> bool:
        """Whether the experiment's variables fix its nodes, as after condensing."""

    def effect(self, own: Array, moves: Array) -> tuple[float, float]:
        """The slope and the curvature along a step of its cost, with any weighted gaps.

        `own` is [1, the step of the variables], and `moves` are the steps of the nodes.
        """

    def by_variables(self, blocks: Array, times: Array) -> Array:
        """The derivatives by the variables of all entries of `blocks`, swept at sorted `times`."""

    def by_nodes(self, blocks: Array, times: Array, moves: Array) -> tuple[Array, Array]:
        """For the same entries: the variance that the nodes add if the variables are known, and
        the change by each of several `moves` of the nodes. Only if it is not rigid.
        """
