"""Replacing nodes of a finished tape by short sequences, and giving it further parameters."""

import numpy as np

from msll_large._typing import Indices, Mask
from msll_large.model import _opcodes as op
from msll_large.model._graph import Graph, used_nodes
from msll_large.model._symbols import Vector
from msll_large.model._tape import FIRST_STATE, ZERO, Ids, Tape


class Rewriter:
    """Holds a trace with its equal nodes merged. Nodes are added right after their *anchors*.

    What reads an anchor will read the last node added after it. Those added nodes themselves can
    still read the anchor as it was.
    """

    def __init__(self, outputs: Vector) -> None:
        self.tape, self.graph = outputs.tape, Graph(outputs.tape)
        graph = self.graph
        graph.drop(used_nodes(graph.rows, graph.operations, outputs.ids))
        self.outputs = graph.merge()[outputs.ids].astype(np.int64)
        self.used = used_nodes(graph.rows, graph.operations, self.outputs)
        self._rows = [graph.rows]
        self._anchors: list[Indices] = [np.arange(len(graph.rows))]
        self._successor = np.arange(len(graph.rows))
        self._size, self._inputs = len(graph.rows), 0

    @property
    def has_changed(self) -> bool:
        return len(self._rows) > 1

    def nodes_leading_to(self, nodes: Indices) -> Mask:
        return used_nodes(self.graph.rows, self.graph.operations, nodes)

    def _append(self, anchors: Indices, operation: Ids, a: Ids, b: Ids, c: Ids) -> Indices:
        self._rows.append(np.column_stack(np.broadcast_arrays(anchors, operation, a, b, c)[1:]))
        self._anchors.append(anchors)
        self._size += len(anchors)
        return np.arange(self._size - len(anchors), self._size)

    def parameters(self, count: int) -> Indices:
        self._inputs += count
        return self._append(np.full(count, self.tape.end_of_inputs - 1), op.INPUT, ZERO, ZERO, ZERO)

    def add(
        self, anchors: Indices, operation: Ids, a: Ids, b: Ids = ZERO, c: Ids = ZERO
    ) -> Indices:
        if not len(anchors):
            return anchors
        self._successor[anchors] = added = self._append(anchors, operation, a, b, c)
        return added

    def finish(self, *others: Indices) -> list[Vector]:
        """The outputs on a new tape, and those other nodes."""
        rows, anchors = np.concatenate(self._rows), np.concatenate(self._anchors)
        order = anchors.argsort(kind="stable")
        place = order.argsort()
        read_as = place[np.append(self._successor, np.arange(len(self._successor), len(rows)))]
        operands = rows[:, 1:]
        rows[:, 1:] = np.where(operands == anchors[:, None], place[operands], read_as[operands])
        values = np.append(self.graph.values, np.zeros(len(rows) - len(self.graph.values)))
        operations = [
            each._replace(inputs=read_as[each.inputs], first=int(place[each.first]))
            for each in self.graph.operations
        ]
        old = self.tape
        parameters = old.end_of_inputs - FIRST_STATE - old.states + self._inputs
        tape = Tape(old.states, parameters, old.prefers_operators)
        tape.take_over(rows[order], values[order], operations)
        return [Vector(tape, read_as[each]) for each in (self.outputs, *others)]
