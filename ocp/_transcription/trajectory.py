"""The unknowns of a transcription as functions of time."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .._model.statement import Statement
from .._model.symbols import Symbols, brief, column
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Numbers alone, so that it can be saved. Arguments are fractions of the horizon."""

    layout: Layout
    x: Array
    tf: float
    parameters: Mapping[str, Array]
    bounds: Mapping[str, Array]
    """Lower and upper, as two columns, for each state and control."""

    @classmethod
    def of(cls, statement: Statement, layout: Layout, x: Array, p: Array) -> "Trajectory":
        horizon = statement.symbols.tf
        tf = float(horizon) if horizon.is_constant() else float(x[layout.blocks["tf"].offset])
        values = np.split(p, np.cumsum([quantity.size for quantity in statement.parameters]))
        parameters = {quantity.name: value for quantity, value in zip(statement.parameters, values)}
        bounds = {q.name: statement.limits(q.name, p)[:, :2] for q in [*statement.states, *statement.controls]}
        return cls(layout, x, tf, parameters, bounds)

    def values(self, name: str, fractions: Array, bases: dict[tuple[str, int], Array] | None = None) -> Array:
        """A row for each fraction. Between its nodes, a piecewise control is cut off at its bounds."""
        if name in self.parameters:
            return np.tile(self.parameters[name], (fractions.size, 1))
        block, bases = self.layout.blocks[name], {} if bases is None else bases
        if (key := (block.form, block.per_entry)) not in bases:
            bases[key] = self.layout.basis(block, fractions)
        values = bases[key] @ self.layout.unknowns(block, self.x)
        return values.clip(*self.bounds[name].T) if block.form == "piecewise" else values

    def inputs(self, statement: Statement, fractions: Array) -> Array:
        """The statement's `inputs`, a row for each fraction."""
        blocks, bases = self.layout.blocks.values(), {}  # type: ignore[var-annotated]
        everywhere = np.append(fractions, [0.0, 1.0])
        varying = np.hstack(
            [self.values(block.name, everywhere, bases) for block in blocks if block.form != "constant"]
            or [np.zeros((everywhere.size, 0))]
        )
        constants = [self.x[block.places] for block in blocks if block.form == "constant"]
        fixed = np.concatenate([varying[-2], varying[-1], *constants, *self.parameters.values()])
        return np.column_stack((fractions * self.tf, varying[:-2], np.tile(fixed, (fractions.size, 1))))

    def expression(self, symbols: Symbols, expression: ca.SX, fractions: Array) -> Array:
        """Any expression of the model's symbols, a row for each fraction. Integrals are by quadrature."""
        used = {symbol.element_hash() for symbol in ca.symvar(expression)}
        inputs, columns = [symbols.t], [fractions[:, None] * self.tf]
        for quantity in symbols.quantities.values():
            places = fractions, np.zeros(fractions.size), np.ones(fractions.size)
            for symbol, at in zip(quantity.forms, places):
                if any(entry.element_hash() in used for entry in symbol.elements()):
                    if quantity.name not in self.layout.blocks and quantity.name not in self.parameters:
                        raise ValueError(f"{brief(expression)} uses {quantity.name}, which was added after the solve.")
                    inputs.append(symbol)
                    columns.append(self.values(quantity.name, at))
        mesh = self.layout.mesh
        for symbol, integrand in symbols.integrals:
            if symbol.element_hash() in used:
                inputs.append(symbol)
                total = self.tf * mesh.weights @ self.expression(symbols, integrand, mesh.nodes)
                columns.append(np.tile(total, (fractions.size, 1)))
        return evaluate(ca.Function("value", [column(inputs)], [ca.densify(ca.vec(expression))]), np.hstack(columns))
