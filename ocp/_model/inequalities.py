"""The scalar inequalities that hold in time: the bounds of an entry, or a path row."""

from typing import NamedTuple

import casadi as ca

from .dynamics import chain_of
from .statement import Statement
from .symbols import Leaf


class Inequality(NamedTuple):
    """One of `leaf` and `row` is None. A path row that bounds one control counts among that control's bounds."""

    leaf: Leaf | None
    row: int | None

    def is_in(self, statement: Statement, phase: int) -> bool:
        dynamics = statement.dynamics[phase]
        if self.leaf:
            return self.leaf.name in dynamics.declarations
        return self.row in dynamics.path.numbers and self.row not in dynamics.simple_rows

    def chain(self, statement: Statement, phase: int, side: int) -> list[ca.SX]:
        """What is zero on this side, and its time derivatives up to the first that holds something piecewise."""
        dynamics = statement.dynamics[phase]
        if self.leaf:
            limits = dynamics.declarations[self.leaf.name].limits
            return chain_of(
                dynamics.stated, statement.symbols.symbol(self.leaf) - limits[self.leaf.entry, int(side > 0)]
            )
        assert self.row is not None
        value, row = dynamics.path.values[dynamics.path.numbers.index(self.row)], statement.path[self.row]
        return chain_of(dynamics.stated, value - (row.upper if side > 0 else row.lower))


def inequalities(statement: Statement) -> list[Inequality]:
    quantities = [
        q
        for q in statement.symbols.of_kind("control", "state", "algebraic")
        if q.name in statement.presence.declarations
    ]
    leaves = [
        Leaf("value", q.name, k)
        for q in quantities
        if statement.presence.form(q.name) != "chebyshev"
        for k in range(q.size)
    ]
    rows = [number for number, row in enumerate(statement.path) if row.lower < row.upper]
    return [Inequality(leaf, None) for leaf in leaves] + [Inequality(None, row) for row in rows]
