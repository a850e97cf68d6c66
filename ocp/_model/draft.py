"""All that the user has stated so far. A model and its phases write into one draft."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .choices import Choices
from .guesses import Guess, read_guess
from .limits import BOUNDS, check_limits, read_limits, read_scale
from .numbers import count, numbers
from .relations import Relation
from .schedule import Schedule
from .series import Series, read_times
from .symbols import Leaf, Quantity, Shape, Symbols


class Declaration(NamedTuple):
    """How an unknown quantity stands in one phase, or in all.

    `form` is state (continuous, with a rate), piecewise, held, chebyshev or constant.
    """

    form: str
    limits: ca.SX
    scale: Array | None = None
    terms: int = 0
    coefficients: Array | None = None
    hold: float = 0.0
    least_absent: float = np.inf
    """The smallest number that was given for a bound, and was so large that it counts as none."""


def rate_name(control: str) -> str:
    """That of the hidden control that drives a continuous one."""
    return f"der({control})"


class Draft:
    """Wherever a key holds a phase, None stands for all of them."""

    def __init__(self, t0: float) -> None:
        self.symbols = Symbols()
        self.schedule = Schedule(self.symbols, t0)
        self.declarations: dict[str, dict[str | None, Declaration]] = {}
        self.guesses: dict[tuple[str, str | None], Guess] = {}
        self.rates: dict[tuple[Leaf, str | None], ca.SX] = {}
        self.jumps: dict[tuple[Leaf, str], ca.SX | None] = {}
        self.relations: list[Relation] = []
        self.series: dict[str, Series] = {}
        self.values: dict[str, Array] = {}
        """Those of the parameters, and the tables of the data."""
        self.choices: dict[str, Choices] = {}
        self.objective, self.sense = ca.SX(0), 1.0
        self.orbit: set[str] = set()
        """The periodic states, if the period is free."""
        self.revision = 0
        """Counts the changes after which the model must be compiled again."""

    def declare(
        self, name: str, kind: str, shape: Shape, phase: str | None, limits: Any, guess: Any, scale: Any, **form: Any
    ) -> Quantity:
        """Everything is checked before the name is taken, so a refused call can be repeated.

        A name that other phases have declared alike is the same quantity, which then exists in this phase too.
        """
        earlier = self.declarations.get(name, {}) if isinstance(name, str) else {}
        if phase is None or not earlier or {phase, None} & set(earlier):
            self.symbols.check_name(name, kind)
        else:
            quantity, (other, declaration) = self.symbols.quantities[name], next(iter(earlier.items()))
            if (quantity.kind, quantity.shape, declaration.form) != (kind, shape, form["form"]):
                raise ValueError(f"The name {name!r} is taken by a {quantity.kind} of another kind or size in {other}.")
        table, least_absent = read_limits(self.symbols, name, shape, *limits)
        values = ca.evalf(self.schedule.at_guesses(table)).full()
        check_limits(name, shape, values)
        found, scale = read_guess(self.schedule, phase, name, shape, guess), read_scale(name, shape, scale)
        quantity = self.symbols.quantities[name] if earlier else self.symbols.declare(name, kind, shape)
        self.declarations.setdefault(name, {})[phase] = Declaration(
            limits=table, scale=scale, least_absent=least_absent, **form
        )
        if kind == "variable":
            self.schedule.constants[name] = np.zeros(quantity.size).clip(*values[:, BOUNDS].T)
        if kind == "control" and form["form"] == "state":
            self._drive(quantity, phase)
        self.set_guess(quantity, phase, found)
        self.revision += 1
        return quantity

    def declare_choices(self, choices: Choices, shape: Shape, phase: str | None, guess: Any, scale: Any) -> Quantity:
        """A control with values. Unless it is binary, a hidden control holds their shares."""
        name, values, end = choices.name, choices.values, self.schedule.end
        if name in self.declarations and not (name in self.choices and choices.same_as(self.choices[name])):
            raise ValueError(f"The name {name!r} is taken by a quantity with other values or limits.")
        if end is not None and choices.dwell > end.upper - self.schedule.t0:
            raise ValueError(f"The dwell of {name}, {choices.dwell:g}, is longer than the horizon.")
        bounds = tuple(values[:, 0]) if choices.is_binary else None
        guess = values.mean(axis=0).reshape(shape, order="F") if guess is None else guess
        quantity = self.declare(name, "control", shape, phase, (bounds,), guess, scale, form="piecewise")
        self.choices[name] = choices
        if not choices.is_binary:
            shares = self.declare(
                choices.carrier, "control", (len(values), 1), phase, ((0, 1),), 1 / len(values), None, form="piecewise"
            )
            self.symbols.quantities[shares.name] = shares._replace(hidden=True)
        return quantity

    def _drive(self, control: Quantity, phase: str | None) -> None:
        name = rate_name(control.name)
        rate = self.symbols.quantities.get(name) or self.symbols.declare(name, "control", control.shape, hidden=True)
        limits = read_limits(self.symbols, name, control.shape, None)[0]
        self.declarations.setdefault(name, {})[phase] = Declaration("piecewise", limits)
        self.rates |= {(Leaf("value", control.name, k), None): rate.symbol[k] for k in range(control.size)}

    def set_guess(self, quantity: Quantity, phase: str | None, guess: Guess | None) -> None:
        if guess is not None:
            self.guesses[quantity.name, phase] = guess
            if quantity.kind == "variable":
                self.schedule.constants[quantity.name] = guess.values(np.zeros(1))[0]

    def guesses_by_phase(self, earlier: Any = None) -> dict[tuple[str, int], Guess]:
        """Each over its phase alone. An `earlier` solution replaces the guesses of the names that it has."""
        names, times, found = self.schedule.names, self.schedule.guessed_times(), {}
        ends = (times - times[0]) / (np.ptp(times) or 1.0)
        for name, declared in self.declarations.items():
            shape = self.symbols.quantities[name].shape
            solved = read_guess(self.schedule, None, name, shape, earlier) if earlier and earlier._has(name) else None
            for k in range(len(names)) if None in declared else [names.index(phase or "") for phase in declared]:
                own, whole = (
                    (None, solved) if solved else (self.guesses.get((name, names[k])), self.guesses.get((name, None)))
                )
                if guess := own or whole:
                    found[name, k] = guess.phases.get(names[k]) or own or guess.between(*ends[k : k + 2])
        return found

    def read_times(self, times: Any, role: str) -> Array:
        """One that differs from an end of a phase or a breakpoint of the data only by single precision is that."""
        lengths = [span.expression for span in self.schedule.durations.values()]
        ends = self.schedule.t0 + np.cumsum([0.0, *(float(own) if own.is_constant() else np.nan for own in lengths)])
        given = [self.schedule.end.lower, self.schedule.end.upper] if self.schedule.end else []
        return read_times(times, role, np.concatenate([ends, given, *(own.times for own in self.series.values())]))

    def give(self, name: str, kind: str, shape: Shape, values: Array) -> Quantity:
        """Declare a parameter or data."""
        quantity = self.symbols.declare(name, kind, shape)
        self.set_values(self.values | {name: values})
        self.revision += 1
        return quantity

    def set_values(self, values: dict[str, Array]) -> None:
        self.values = values
        self.schedule.constants |= {name: value for name, value in values.items() if name not in self.series}

    def with_values(self, given: Iterable[tuple[Any, Any]]) -> dict[str, Array]:
        return changed_values(self.symbols, self.series, self.values, given)

    def p(self, given: Any) -> Array:
        """The parameters and then the data as one vector.

        `given` is None, a dict of those that differ, that vector, or its part without the data.
        """
        values = self.with_values(given.items()) if isinstance(given, Mapping) else self.values
        parameters, tables = ([values[q.name] for q in self.symbols.of_kind(kind)] for kind in ("parameter", "data"))
        p = np.concatenate([np.zeros(0), *parameters, *tables])
        if given is not None and not isinstance(given, Mapping):
            size = p.size if count(given) == p.size else sum(value.size for value in parameters)
            p[:size] = numbers(given.reshape(-1) if isinstance(given, np.ndarray) else given, (size, 1), "p")
        return p


def changed_values(
    symbols: Symbols, series: Mapping[str, Series], known: Mapping[str, Array], given: Iterable[tuple[Any, Any]]
) -> dict[str, Array]:
    """The values of the parameters and the tables of the data, with those that are `given` in place of the known."""
    values = dict(known)
    for symbol, value in given:
        kinds = ("parameter", "data") if series else ("parameter",)
        quantity, entries = symbols.quantity(symbol, kinds, "The parameter to set")
        name, whole = quantity.name, entries == list(range(quantity.size))
        if quantity.kind == "data":
            if not whole:
                raise ValueError(f"Set the values of all the entries of {name} at once.")
            values[name] = series[name].table(value)
        else:
            values[name] = values[name].copy()
            values[name][entries] = numbers(
                value, quantity.shape if whole else (len(entries), 1), f"The value of {name}"
            )
    return values
