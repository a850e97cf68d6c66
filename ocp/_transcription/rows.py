"""The numbering of the NLP's rows: the defects entry by entry, the path rows one by one, and the point rows."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.expressions import entries
from .._model.statement import Statement
from .._model.symbols import Leaf
from .assembly import COST, NOWHERE
from .layout import Layout
from .mesh import Mesh, Places
from .timeline import BREAKPOINT


class RowBlock(NamedTuple):
    """The rows of one scalar equation from `offset`: one at each of `starts`, then one at each node of `intervals`."""

    offset: int
    starts: Array
    intervals: Array
    degree: int

    @property
    def at_nodes(self) -> slice:
        first = self.offset + self.starts.size
        return slice(first, first + self.intervals.size * self.degree)

    def node_rows(self, intervals: Array) -> Array:
        """Of consecutive intervals."""
        first = self.at_nodes.start + self.degree * np.searchsorted(self.intervals, intervals[0])
        return first + np.arange(intervals.size * self.degree)

    def start_rows(self, intervals: Array) -> Array:
        return np.where(np.isin(intervals, self.starts), self.offset + np.searchsorted(self.starts, intervals), NOWHERE)

    def places(self, mesh: Mesh) -> Places:
        nodes = mesh.nodes(self.intervals)
        return Places(np.append(self.starts, nodes.interval), np.append(np.zeros(self.starts.size), nodes.local))


class RowNumbers:
    def __init__(self, statement: Statement, layout: Layout) -> None:
        mesh, offset, none = layout.mesh, 0, np.zeros(0, int)
        self.defects: dict[Leaf, RowBlock] = {}
        for block in layout.blocks.values():
            for entry in range(block.size if block.form == "state" else 0):
                run = self.defects[Leaf("value", block.name, entry)] = RowBlock(
                    offset, none, block.intervals, mesh.degree
                )
                offset = run.at_nodes.stop
        starts: list[list[Array]] = [[none] for _ in statement.path]
        intervals: list[list[Array]] = [[none] for _ in statement.path]
        for k, dynamics in enumerate(statement.dynamics):
            for number, row, has_start in zip(dynamics.path.numbers, entries(dynamics.path.values), dynamics.at_starts):
                intervals[number].append(mesh.of_phase(k))
                starts[number] += [_starts(statement, mesh, k, number, row)] if has_start else []
        self.path: list[RowBlock] = []
        for own_starts, own_intervals in zip(starts, intervals):
            self.path.append(RowBlock(offset, np.concatenate(own_starts), np.concatenate(own_intervals), mesh.degree))
            offset = self.path[-1].at_nodes.stop
        self.point = np.append(COST, offset + np.arange(len(statement.point) - 1))
        self.size = offset + len(statement.point) - 1


def _starts(statement: Statement, mesh: Mesh, phase: int, number: int, row: ca.SX) -> Array:
    """The intervals at whose start a row may differ from the one at the node just before."""
    dynamics, timeline, leaves = statement.dynamics[phase], mesh.timeline, statement.symbols.varying(row)
    forms = set(map(dynamics.stated.form, leaves))
    steps = any(
        statement.series[leaf.name].kind == "step" or leaf.order for leaf in leaves if leaf.name in statement.series
    )
    first, last = timeline.boundaries[phase : phase + 2]
    if "piecewise" in forms:
        return mesh.knots[first : last if mesh.is_chosen else first]
    if steps or forms & {"mode", "held"}:
        return mesh.knots[[first, *(first + np.flatnonzero(timeline.kinds[first:last] == BREAKPOINT))]]
    before = statement.dynamics[phase - 1].path
    goes_on = (
        phase > 0
        and number in before.numbers
        and ca.is_equal(row, before.values[before.numbers.index(number)])
        and "chebyshev" not in forms
        and not any(phase in statement.presence.begins.get(leaf.name, ()) for leaf in leaves)
    )
    return mesh.knots[[first] * (not goes_on)]
