"""The differential equations of one phase, and the time derivatives that follow from them."""

from collections.abc import Mapping

import casadi as ca

from .draft import Declaration, Draft
from .expressions import column
from .symbols import TIME, Leaf


class Rates:
    """`leaves` are the entries of the states and of the continuous controls, and `values` are their rates."""

    def __init__(self, draft: Draft, phase: str, declarations: Mapping[str, Declaration]) -> None:
        """`declarations` are those of the quantities that live in this phase."""
        self.symbols, self.phase, self.declarations = draft.symbols, phase, declarations
        self.leaves = [
            Leaf("value", name, entry)
            for name, declaration in declarations.items()
            if declaration.form == "state"
            for entry in range(self.symbols.quantities[name].size)
        ]
        self._stated = {leaf: draft.rates.get((leaf, phase), draft.rates.get((leaf, None))) for leaf in self.leaves}
        self._resolved: dict[Leaf, ca.SX | None] = {}
        if missing := [leaf for leaf, rate in self._stated.items() if rate is None]:
            state = self.symbols.quantities[missing[0].name]
            whole = sum(leaf.name == state.name for leaf in missing) == state.size
            name = state.name if whole else self.symbols.label(missing[0])
            raise ValueError(f"The state {name} has no dynamics{self.where}: give its derivative with set_der.")
        self.values = column(map(self._rate, self.leaves))

    @property
    def where(self) -> str:
        return f" in the phase {self.phase}" if self.phase else ""

    def form(self, leaf: Leaf) -> str:
        """That of an unknown quantity, or else its kind."""
        known = leaf.role == "value" and leaf.name in self.declarations
        return self.declarations[leaf.name].form if known else self.symbols.kind(leaf)

    def piecewise(self, expression: ca.SX) -> list[Leaf]:
        """The controls and algebraic variables in it that are free at every point."""
        return [leaf for leaf in self.symbols.varying(expression) if self.form(leaf) == "piecewise"]

    def resolved(self, expression: ca.SX, role: str) -> ca.SX:
        """An expression as it stands in this phase, with the dynamics in place of der(state)."""
        rates = {}
        for leaf in self.symbols.varying(expression):
            kind = self.symbols.kind(leaf)
            if kind in ("state", "control", "algebraic") and leaf.name not in self.declarations:
                raise ValueError(f"{role} uses the {kind} {leaf.name}, which does not exist{self.where}.")
            if kind == "state" and leaf.order:
                rates[leaf] = self._rate(leaf._replace(order=leaf.order - 1))
        return self.symbols.replaced(expression, rates)

    def derivative(self, expression: ca.SX, known: Mapping[Leaf, ca.SX] | None = None) -> ca.SX | None:
        """By time, between breakpoints. None if it needs the rate of something piecewise that is not `known`."""
        leaves, rates = self.symbols.varying(expression), []
        for leaf in leaves:
            form = self.form(leaf)
            if form in ("piecewise", "delayed") and leaf not in (known or {}):
                return None
            if form in ("data", "chebyshev"):
                rates.append(self.symbols.symbol(leaf._replace(order=leaf.order + 1)))
            else:
                rates.append(self._rate(leaf) if form == "state" else (known or {}).get(leaf, float(leaf == TIME)))
        if not leaves:
            return ca.SX.zeros(expression.shape)
        return ca.densify(ca.jtimes(expression, self.symbols.column(leaves), column(rates)))

    def _rate(self, leaf: Leaf) -> ca.SX:
        label = self.symbols.label(leaf)
        if leaf not in self._resolved:
            self._resolved[leaf] = None
            if leaf.order == 0:
                self._resolved[leaf] = self.resolved(self._stated[leaf], f"The derivative of {label}")
            elif (rate := self.derivative(self._rate(leaf._replace(order=leaf.order - 1)))) is None:
                raise ValueError(f"{label} may jump{self.where}, so it has no rate: it depends on a control that may.")
            else:
                self._resolved[leaf] = rate
        if (rate := self._resolved[leaf]) is None:
            raise ValueError(
                f"The derivative of {label} depends on itself{self.where}. For an implicit equation, declare the "
                "rate as an algebraic variable, and state the equation with subject_to."
            )
        return rate
