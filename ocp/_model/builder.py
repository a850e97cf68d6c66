"""The modelling vocabulary: declaring quantities, dynamics, an objective and constraints."""

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array
from .declarations import (
    TABLE,
    Constraint,
    Declaration,
    Relation,
    check_limits,
    numbers,
    pair,
    read_coefficients,
    read_guess,
    read_limits,
    read_relation,
    read_scale,
)
from .options import Chebyshev, Free, whole_number
from .statement import Statement
from .symbols import HoldsSymbols, Symbol, Symbols, brief, column

MOST_ENTRIES = 10_000
SHORTEST_HORIZON = 1e-6  # as a share of its guess, for a free final time without a positive lower bound


class Builder(HoldsSymbols):
    """Symbols are CasADi SX, scalar or with `size=n`. Numbers are accepted wherever an expression is."""

    def __init__(self, tf: float | Free) -> None:
        self._symbols = Symbols()
        self._declarations: dict[str, Declaration] = {}
        self._values: dict[str, Array] = {}
        self._rates: dict[str, list[Any]] = {}
        self._objective, self._sense = ca.SX(0), 1.0
        self._relations: list[Relation] = []
        self._revision = 0
        """Counts the changes after which the model must be compiled again."""
        if isinstance(tf, ca.SX) and not tf.is_constant():
            raise TypeError("tf must be a number or Free. To tie it to a parameter, use Free and model.tf == T.")
        self._horizon = float(numbers(tf.guess if isinstance(tf, Free) else tf, 1, "The final time tf")[0])
        if self._horizon <= 0:
            raise ValueError(f"The final time tf must be positive, not {self._horizon:g}.")
        self._symbols.tf = ca.SX(self._horizon)
        self._floor = 0.0
        """The lower bound of a free final time that was given none."""
        self._orbit: set[str] = set()
        """The periodic states, if the period is free."""
        if isinstance(tf, Free):
            lower, upper = pair(tf.bounds, "The bounds of tf")
            if lower is not None and -np.inf < lower < 0:
                raise ValueError(f"The final time tf must be positive, but its lower bound is {lower:g}.")
            if lower is None or lower <= 0:
                lower = self._floor = SHORTEST_HORIZON * self._horizon
            self._symbols.tf = ca.SX(self.variable("tf", guess=self._horizon, bounds=(lower, upper)))

    @property
    def t(self) -> ca.SX:
        """Time, from 0 to `tf`."""
        return Symbol(self._symbols.t)

    @property
    def tf(self) -> ca.SX:
        return Symbol(self._symbols.tf)

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol with this name."""
        return Symbol(self._symbols.adopt(str(name), "The name"))

    def state(
        self,
        name: str,
        *,
        size: int = 1,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A quantity with a differential equation. `initial`, `final` and `bounds` may hold parameters.

        A guess is a constant, a `Line`, a function or expression of time, or an earlier solution.
        """
        symbol = self._declare(name, "state", size, (bounds, initial, final), guess, scale)
        self._rates[name] = [None] * size
        return symbol

    def control(
        self,
        name: str,
        *,
        size: int = 1,
        basis: Chebyshev | None = None,
        coefficients: Any = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A free function of time: piecewise on the mesh, or a series whose first `coefficients` may be given."""
        if not isinstance(basis, Chebyshev | None):
            raise TypeError(f"The basis of {name} must be ocp.Chebyshev(terms) or None, not {basis!r}.")
        if coefficients is not None:
            if basis is None or guess is not None:
                raise ValueError(f"The coefficients of {name} need a basis, and take the place of a guess.")
            coefficients = read_coefficients(name, size, basis, coefficients)
        return self._declare(name, "control", size, (bounds,), guess, scale, basis, coefficients)

    def variable(self, name: str, *, size: int = 1, guess: Any = None, bounds: Any = None, scale: Any = None) -> ca.SX:
        """A constant that is optimised."""
        return self._declare(name, "variable", size, (bounds,), guess, scale)

    def parameter(self, name: str, value: Any, *, size: int | None = None) -> ca.SX:
        """A constant that is given. It can be changed with `set_value`, and swept."""
        size = whole_number(f"The size of {name}", np.size(value) if size is None else size, MOST_ENTRIES)
        values = numbers(value, size, f"The value of {name}")
        symbol = self._symbols.declare(name, "parameter", size).symbol
        self._values[name], self._revision = values, self._revision + 1
        return Symbol(symbol)

    def set_value(self, parameter: Any, value: Any) -> None:
        self._values = self._with_values([(parameter, value)])

    def set_der(self, state: Any, rate: Any) -> None:
        """The time derivative of a state, or of some of its entries."""
        quantity, entries = self._symbols.quantity(state, ("state",), "The first argument of set_der")
        rate = ca.vec(self._symbols.adopt(rate, f"The derivative of {quantity.name}"))
        if rate.numel() != len(entries) and not (rate.is_scalar() and rate.is_constant()):
            raise ValueError(f"The derivative of {brief(state)} has {rate.numel()} entries, not {len(entries)}.")
        for k, entry in enumerate(entries):
            self._rates[quantity.name][entry] = rate[k % rate.numel()]
        self._revision += 1

    def integral(self, integrand: Any) -> ca.SX:
        """The integral over the horizon."""
        return Symbol(self._symbols.integral(self._symbols.adopt(integrand, "The integrand")))

    def at_t0(self, expression: Any) -> ca.SX:
        return Symbol(self._symbols.at_end(self._symbols.adopt(expression, "The expression"), final=False))

    def at_tf(self, expression: Any) -> ca.SX:
        return Symbol(self._symbols.at_end(self._symbols.adopt(expression, "The expression"), final=True))

    def minimize(self, objective: Any) -> None:
        """Set the objective, in place of any earlier one."""
        objective = self._symbols.adopt(objective, "The objective")
        if not objective.is_scalar():
            raise ValueError(f"The objective must be a scalar, but it has {objective.numel()} entries.")
        if ca.depends_on(objective, self._symbols.varying()):
            raise ValueError(f"The objective {brief(objective)} varies in time: use integral(), at_tf() or at_t0().")
        self._objective, self._sense, self._revision = objective, 1.0, self._revision + 1

    def maximize(self, objective: Any) -> None:
        self.minimize(objective)
        self._sense = -1.0

    def subject_to(self, constraint: Any, *, bounds: Any = None, name: str | None = None) -> Constraint:
        """A comparison, or an expression with `bounds`. If it varies in time, it holds at all times."""
        relation, taken = (
            read_relation(self._symbols, constraint, bounds),
            [item.name for item in self._relations],
        )
        if name in taken:
            raise ValueError(f"A constraint is named {name!r} already.")
        if name is None:
            name = relation.name if relation.name not in taken else f"{relation.name} #{len(taken) + 1}"
        self._relations.append(relation._replace(name=str(name)))
        self._revision += 1
        return Constraint(str(name))

    def periodic(self, *states: Any, phase: Any = None) -> Constraint:
        """Make these states, by default all so far, end where they begin.

        Any shift in time of an orbit is an orbit too, so a free period needs a phase condition. `phase` is a
        constraint of yours, or False for none. By default a free period gets the one that holds the phase
        of the guess's first harmonic.
        """
        symbols = [self._symbols.adopt(state, "A periodic state") for state in states]
        both = column(symbols or [state.symbol for state in self._symbols.of_kind("state")])
        if both.is_empty():
            raise ValueError("There are no states to make periodic: declare them first.")
        if not self._symbols.tf.is_constant():
            phase = self._phase_of_guess(both) if phase is None else phase
            self._orbit |= {state.name for state in self._symbols.of_kind("state") if ca.depends_on(both, state.symbol)}
        if phase is not None and phase is not False:
            self.subject_to(phase, name="the phase condition")
        return self.subject_to(self.at_tf(both) - self.at_t0(both), bounds=(0, 0), name=f"periodic {brief(both)}")

    def __str__(self) -> str:
        tf = self._symbols.tf
        lines = [f"Model on [0, {f'{self._horizon:g}' if tf.is_constant() else 'tf, which is free'}]"]
        for kind in ("state", "control", "variable", "parameter"):
            if names := [self._describe(quantity.name) for quantity in self._symbols.of_kind(kind)]:
                lines.append(f"  {kind}s: {', '.join(names)}")
        lines.append(f"  {'minimize' if self._sense > 0 else 'maximize'} {brief(self._objective)}")
        lines += [f"  subject to {relation.name}" for relation in self._relations[:10]]
        return "\n".join(lines + [f"  and {len(self._relations) - 10} more"] * (len(self._relations) > 10))

    __repr__ = __str__

    def _describe(self, name: str) -> str:
        size, declaration = self._symbols.quantities[name].size, self._declarations.get(name)
        if declaration is None:
            return f"{name} = {brief(self._values[name].squeeze())}"
        terms = f" ({declaration.basis.terms} Chebyshev terms)" if declaration.basis else ""
        return name + f"[{size}]" * (size > 1) + terms

    def _declare(
        self, name: str, kind: str, size: int, limits: tuple[Any, ...], guess: Any, scale: Any, *series: Any
    ) -> ca.SX:
        """Everything is checked before the name is taken, so a refused call can be repeated."""
        size = whole_number(f"The size of {name}", size, MOST_ENTRIES)
        table = read_limits(self._symbols, name, size, *limits)
        check_limits(name, ca.Function("limits", [self._symbols.parameters()], [table])(self._p(None)).full())
        guess, scale = (
            read_guess(self._symbols, name, size, guess, self._horizon),
            read_scale(name, size, scale),
        )
        quantity = self._symbols.declare(name, kind, size)
        self._declarations[name] = Declaration(quantity, table, guess, scale, *series)
        self._revision += 1
        return Symbol(quantity.symbol)

    def _with_values(self, given: Iterable[tuple[Any, Any]]) -> dict[str, Array]:
        values = {name: value.copy() for name, value in self._values.items()}
        for parameter, value in given:
            quantity, entries = self._symbols.quantity(parameter, ("parameter",), "The parameter to set")
            values[quantity.name][entries] = numbers(value, len(entries), f"The value of {quantity.name}")
        return values

    def _p(self, given: Any) -> Array:
        """All the parameters as one vector: `given` is None, a dict of those that differ, or that vector."""
        values = self._with_values(given.items()) if isinstance(given, Mapping) else self._values
        p = np.concatenate([np.zeros(0), *values.values()])
        return p if given is None or isinstance(given, Mapping) else numbers(given, p.size, "p")

    def _phase_of_guess(self, states: ca.SX) -> ca.SX:
        harmonics = []
        for entry in ca.vertsplit(states):
            quantity, (index,) = self._symbols.quantity(entry, ("state",), "A periodic state")
            if guess := self._declarations[quantity.name].guess:
                values = guess.values(TABLE[:-1])[:, index]
                harmonics.append((np.fft.rfft(values)[1] / (values.size * np.abs(values).max() or 1.0), entry))
        harmonic, state = max(harmonics, key=lambda item: abs(item[0]), default=(0.0, None))
        if abs(harmonic) < 1e-6:
            raise ValueError(
                "A free period needs a guess that oscillates, or a phase condition: give periodic(phase=...)."
            )
        wave = ca.sin(2 * np.pi * self.t / self.tf + float(np.angle(harmonic)))
        return self.integral(state * wave / self.tf) == 0

    def _statement(self) -> Statement:
        if not self._declarations:
            raise ValueError("The model is empty: declare a state, a control or a variable.")
        for name, rates in self._rates.items():
            if missing := [k for k, rate in enumerate(rates) if rate is None]:
                entry = name if len(missing) == len(rates) else f"{name}[{missing[0]}]"
                raise ValueError(f"The state {entry} has no dynamics: give its derivative with set_der.")
        rates = column(rate for rates in self._rates.values() for rate in rates)
        return Statement(self._symbols, self._declarations, rates, self._objective, self._sense, self._relations)
