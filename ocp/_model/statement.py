"""A model as it stands at one moment, complete and in the form that a transcription needs."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from .._arrays import Array
from .declarations import Declaration, Relation, check_limits
from .symbols import Integral, Symbols, column


class Statement:
    """Minimise `cost` subject to the dynamics, the `path` relations at all times, and the `point` relations.

    Every integral is either folded or lifted. One that the cost and the point relations use linearly is
    folded: it goes, with its factor, into `running`, whose integral is added to `terminal`. Any other is
    lifted: it becomes an unknown with an equation of its own, which keeps the Hessian sparse.
    """

    def __init__(
        self,
        symbols: Symbols,
        declarations: Mapping[str, Declaration],
        rates: ca.SX,
        objective: ca.SX,
        sense: float,
        relations: Sequence[Relation],
    ) -> None:
        """`sense` is 1 to minimise the objective and −1 to maximise it."""
        self.symbols, self.declarations, self.rates, self.sense = symbols, dict(declarations), rates, sense
        self.states, self.controls, self.variables, self.parameters = (
            symbols.of_kind(kind) for kind in ("state", "control", "variable", "parameter")
        )
        self.p = symbols.parameters()
        varying = symbols.varying()
        self.path = [relation for relation in relations if ca.depends_on(relation.rows, varying)]
        self.point = [relation for relation in relations if not ca.depends_on(relation.rows, varying)]
        self.path += [self._bounds_as_relation(name) for name, item in declarations.items() if item.basis]
        self.path = [relation for relation in self.path if np.isfinite([relation.lower, relation.upper]).any()]
        self.path_rows = column(relation.rows for relation in self.path)
        self._place_integrals(column([sense * objective, *(relation.rows for relation in self.point)]))

    def _bounds_as_relation(self, name: str) -> Relation:
        """The bounds of a Chebyshev control are not bounds on its unknowns."""
        symbol, limits = self.declarations[name].quantity.symbol, self.declarations[name].limits
        if limits.is_constant():
            return Relation(f"the bounds of {name}", symbol, *ca.evalf(limits).full().T[:2])
        sides = [(side, i) for side in (0, 1) for i in range(symbol.numel())]
        sides = [(side, i) for side, i in sides if not limits[i, side].is_constant() or limits[i, side].is_regular()]
        rows = column((2 * side - 1) * (symbol[i] - limits[i, side]) for side, i in sides)
        return Relation(f"the bounds of {name}", rows, np.full(len(sides), -np.inf), np.zeros(len(sides)))

    def _place_integrals(self, rows: ca.SX) -> None:
        """`rows` are the cost and then the point relations."""
        inner = column([self.rates, self.path_rows])
        used: list[Integral] = []
        for integral in reversed(self.symbols.integrals):  # an integrand holds only earlier integrals
            if ca.depends_on(ca.vertcat(rows, inner), integral.symbol):
                used.insert(0, integral)
                inner = ca.vertcat(inner, integral.integrand)
        everything = column(integral.symbol for integral in used)
        self.lifted: list[Integral] = []
        running = ca.SX.zeros(rows.numel())
        for integral in used:
            factors = ca.jacobian(rows, integral.symbol)
            if ca.depends_on(inner, integral.symbol) or ca.depends_on(factors, everything):
                self.lifted.append(integral)
            else:
                running += factors * integral.integrand
                rows = ca.substitute(rows, integral.symbol, ca.SX(0))
        self.terminal = column([rows, *(-integral.symbol for integral in self.lifted)])
        self.running = column([running, *(integral.integrand for integral in self.lifted)])

    @cached_property
    def inputs(self) -> ca.SX:
        """Everything that the expressions may use: t, states, controls, their two ends, and the constants."""
        varying = [*self.states, *self.controls]
        parts = [quantity.forms[where] for where in range(3) for quantity in varying]
        constants = [
            *(quantity.symbol for quantity in self.variables),
            *(item.symbol for item in self.lifted),
        ]
        return column([self.symbols.t, *parts, *constants, self.p])

    @cached_property
    def along(self) -> ca.Function:
        """inputs -> the rates, then the path rows, then the running terms."""
        return ca.Function("along", [self.inputs], [ca.densify(column([self.rates, self.path_rows, self.running]))])

    @cached_property
    def path_terms(self) -> ca.Function:
        """inputs -> Σ |∂row/∂input × input| for each path row, a measure of the size of its terms."""
        sizes = ca.mtimes(ca.fabs(ca.jacobian(self.path_rows, self.inputs)), ca.fabs(self.inputs))
        return ca.Function("path_terms", [self.inputs], [ca.densify(sizes)])

    def limits(self, name: str, p: Array) -> Array:
        """The numbers in a declaration's `limits`."""
        limits = self.declarations[name].limits
        values = (ca.evalf(limits) if limits.is_constant() else ca.Function("limits", [self.p], [limits])(p)).full()
        check_limits(name, values)
        return values
