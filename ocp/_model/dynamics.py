"""All that holds at each point in time within one phase."""

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .algebraic import HIGHEST_INDEX, Definition
from .draft import rate_name
from .expressions import column, entries
from .rates import Rates
from .schedule import Schedule
from .switching import Mode, forcing_terms, with_modes
from .symbols import TIME, Leaf

_LOGICAL = ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR  # of time, these are left only in guards


class Rows(NamedTuple):
    """Expressions, and the number of the statement's row that each belongs to."""

    numbers: list[int]
    values: ca.SX

    @classmethod
    def of(cls, rows: dict[int, ca.SX]) -> "Rows":
        return cls(list(rows), column(rows.values()))


class Dynamics:
    """`rates` belong to the `states`, `path` to the path rows, and `running` to the point rows that integrate it.

    `equations` can be solved for the `algebraics`.
    """

    def __init__(
        self,
        schedule: Schedule,
        stated: Rates,
        rates: ca.SX,
        path: Rows,
        running: Rows,
        definition: Definition,
        equalities: list[int],
        find_modes: bool,
        choices: set[str],
    ) -> None:
        """`rates` are the stated ones with any corrections, and `equalities` the numbers of the path rows that are.

        `choices` are the controls that hold the shares of values.
        """
        self.symbols, self.stated, self.declarations = schedule.symbols, stated, stated.declarations
        self.states, self.algebraics = stated.leaves, definition.unknowns
        parts = [rates, path.values, running.values, definition.equations]
        self.modes: list[Mode] = []
        if find_modes:
            offsets = [sum(part.numel() for part in parts[:k]) for k in range(len(parts) + 1)]
            whole, self.modes = with_modes(schedule, column(parts), slice(*offsets[1:3]))
            parts = ca.vertsplit(whole, offsets)
        self.rates, self.equations = parts[0], parts[3]
        self.path, self.running = path._replace(values=parts[1]), running._replace(values=parts[2])
        self.at_edges = [not stated.piecewise(row) for row in entries(self.path.values)]
        """For each path row, whether it has a value at the start of an interval: nothing piecewise has."""
        self.at_starts = [
            at_edges or (number not in equalities and {leaf.name for leaf in stated.piecewise(row)} <= choices)
            for number, row, at_edges in zip(self.path.numbers, entries(self.path.values), self.at_edges)
        ]
        """Those, and the inequalities that have one as soon as the values are chosen."""
        self._equalities = column(self.path.values[self.path.numbers.index(number)] for number in equalities)
        self._prescribed = [number for number in equalities if number not in definition.chains]

    @cached_property
    def outputs(self) -> ca.SX:
        return ca.densify(column([self.rates, self.path.values, self.running.values, self.equations]))

    @cached_property
    def inputs(self) -> list[Leaf]:
        """The states, the algebraic variables, the `controls`, and whatever else the outputs use."""
        return list(dict.fromkeys([*self.states, *self.algebraics, *self.controls, *self.symbols.leaves(self.outputs)]))

    @cached_property
    def controls(self) -> list[Leaf]:
        """The entries of the piecewise ones."""
        quantities = [
            self.symbols.quantities[name] for name, item in self.declarations.items() if item.form == "piecewise"
        ]
        return [Leaf("value", q.name, entry) for q in quantities if q.kind == "control" for entry in range(q.size)]

    @cached_property
    def along(self) -> ca.Function:
        """inputs -> outputs."""
        return self.function("along", self.outputs)

    @cached_property
    def path_function(self) -> tuple[ca.Function, list[Leaf]]:
        """The path rows alone, and the inputs that they need."""
        leaves = self.symbols.leaves(self.path.values)
        return ca.Function("path", [self.symbols.column(leaves)], [ca.densify(self.path.values)]), leaves

    @cached_property
    def linearised(self) -> tuple[ca.Function, Array, Array]:
        """inputs -> the outputs and then the nonzeros of their derivatives by the `free` inputs; and their places.

        They are in the order of their rows.
        """
        jacobian = ca.jacobian(self.outputs, self.symbols.column(self.free)).T
        columns, rows = (np.array(places, int) for places in jacobian.sparsity().get_triplet())
        return self.function("linearised", ca.vertcat(self.outputs, ca.vec(jacobian.nz[:]))), rows, columns

    @cached_property
    def free(self) -> list[Leaf]:
        """The inputs that are unknown functions of time, now or after a delay."""
        varying = filter(self.symbols.varies, self.inputs)
        return [
            leaf
            for leaf in varying
            if leaf.role == "delayed" or (leaf.name in self.declarations and leaf.role == "value")
        ]

    @cached_property
    def simple_rows(self) -> dict[int, tuple[Leaf, ca.SX]]:
        """The path rows that are bounds on one piecewise entry: that entry, and the row's slope and value at 0."""
        found = {}
        for number, row in zip(self.path.numbers, entries(self.path.values)):
            leaves = [leaf for leaf in self.symbols.leaves(row) if self.symbols.kind(leaf) != "parameter"]
            if len(leaves) == 1 and leaves == self.stated.piecewise(row):
                symbol = self.symbols.symbol(leaves[0])
                if not ca.depends_on(slope := ca.jacobian(row, symbol), symbol):
                    found[number] = leaves[0], ca.vertcat(slope, ca.substitute(row, symbol, ca.SX(0)))
        return found

    @cached_property
    def constraints(self) -> ca.SX:
        """The path rows that are more than bounds."""
        rows = zip(self.path.numbers, entries(self.path.values))
        return column(row for number, row in rows if number not in self.simple_rows)

    @cached_property
    def rows_of_controls(self) -> dict[int, list[int]]:
        """The places of the path rows in which nothing piecewise stands but controls, and of those controls."""
        found = {k: self.stated.piecewise(row) for k, row in enumerate(entries(self.path.values))}
        return {
            k: [self.controls.index(leaf) for leaf in own]
            for k, own in found.items()
            if own and set(own) <= set(self.controls)
        }

    @cached_property
    def rows_of_controls_alone(self) -> dict[str, list[int]]:
        """For some controls, the places of those rows in which nothing else varies. Constant values meet them."""
        found: dict[str, list[int]] = {}
        for k, own in self.rows_of_controls.items():
            for i in own if len(self.symbols.varying(self.path.values[k])) == len(own) else ():
                found.setdefault(self.controls[i].name, []).append(k)
        return found

    def function(self, name: str, outputs: ca.SX) -> ca.Function:
        return ca.Function(name, [self.symbols.column(self.inputs)], [outputs])

    def part(self, name: str) -> slice:
        """Where the rates, path, running or equations stand among the outputs."""
        return self._parts[name]

    @cached_property
    def _parts(self) -> dict[str, slice]:
        sizes = {"rates": len(self.states), "path": len(self.path.numbers), "running": len(self.running.numbers)}
        sizes["equations"] = len(self.algebraics)
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, accumulate(sizes.values()))}

    @cached_property
    def affine(self) -> set[str]:
        """The controls that enter linearly, and are in no path row."""
        smooth, constrained = column([self.rates, self.running.values]), self.symbols.leaves(self.path.values)
        names = {leaf.name for leaf in self.controls} - {leaf.name for leaf in constrained} - self._bent_later
        return {
            name
            for name in names
            if not self.stated.piecewise(ca.jacobian(smooth, self.symbols.quantities[name].symbol))
        }

    @cached_property
    def linear(self) -> set[Leaf]:
        """The entries of controls that enter the rates, the integrands and the inequalities linearly."""
        tied = self.symbols.leaves(self._equalities)
        return {leaf for leaf in self.unbent if leaf not in tied}

    @cached_property
    def unbent(self) -> set[Leaf]:
        """The same, with those that an equality ties to other such controls alone, as shares that add up to 1 are."""
        outputs = column([self.rates, self.running.values, self.constraints])
        found = {leaf for leaf in self.controls if not self._bends(outputs, leaf) and leaf.name not in self._bent_later}
        ties = [set(self.symbols.varying(row)) for row in entries(self._equalities)]
        while broken := found & {leaf for tie in ties if not tie <= found for leaf in tie}:
            found -= broken
        return found

    @cached_property
    def bent_algebraics(self) -> set[Leaf]:
        """Those that enter nonlinearly."""
        return {leaf for leaf in self.algebraics if self._bends(self.outputs, leaf)}

    @cached_property
    def _bent_later(self) -> set[str]:
        """The quantities whose delayed values enter nonlinearly."""
        return {leaf.name for leaf in self.inputs if leaf.role == "delayed" and self._bends(self.outputs, leaf)}

    def _bends(self, outputs: ca.SX, leaf: Leaf) -> bool:
        symbol = self.symbols.symbol(leaf)
        return bool(ca.depends_on(ca.jacobian(outputs, symbol), symbol))

    @cached_property
    def forcing(self) -> tuple[ca.Function, list[Leaf]] | None:
        """The parts of the outputs that are functions of time alone, and their inputs."""
        if TIME not in self.inputs:
            return None
        terms = (part for part in entries(forcing_terms(self.symbols, self.outputs)[2]) if part.op() not in _LOGICAL)
        parts = column(part for part in terms if TIME in self.symbols.leaves(part))
        leaves = self.symbols.leaves(parts)
        return (ca.Function("forcing", [self.symbols.column(leaves)], [parts]), leaves) if leaves else None

    @cached_property
    def lowered(self) -> set[str]:
        """The controls whose polynomials have one degree less than the others.

        Radau quadrature is inexact for the product of a full-degree control and a state. On a singular arc
        nothing else holds an affine control, so it would chatter to exploit that. The rate of a continuous
        control at full degree would leave its first value free. But a control that keeps the states on a
        prescribed path needs a value for each node.
        """
        rates = {rate_name(leaf.name) for leaf in self.states if self.symbols.kind(leaf) == "control"}
        return (self.affine | rates) - self.prescribed

    @cached_property
    def prescribed(self) -> set[str]:
        """The controls that keep the states on a path which an equation prescribes."""
        return {leaf.name for number in self._prescribed for leaf in self.stated.piecewise(self.chain(number)[-1])}

    def chain(self, number: int) -> list[ca.SX]:
        """A path row and its time derivatives, up to the first that holds something piecewise."""
        return chain_of(self.stated, self.path.values[self.path.numbers.index(number)])


def chain_of(rates: Rates, row: ca.SX) -> list[ca.SX]:
    chain = [row]
    while len(chain) <= HIGHEST_INDEX and (derivative := rates.derivative(chain[-1])) is not None:
        chain.append(derivative)
    return chain
