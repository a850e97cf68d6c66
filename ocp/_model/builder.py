"""The part of the vocabulary that belongs to the model as a whole."""

from typing import Any

import casadi as ca
import numpy as np

from .delays import delayed
from .draft import Draft, rate_name
from .expressions import Symbol, brief, column, entries
from .guesses import PICKLED
from .numbers import choice, count, number, numbers, read_shape
from .options import Free
from .phase import Phase
from .relations import Constraint
from .schedule import SHORTEST_HORIZON, Span, beyond, read_free
from .scope import Scope, handed_out
from .series import Series
from .symbols import END, TIME, Leaf

MOST_PHASES = 1000
SHOWN = 10  # phases and constraints in a model's text


class Builder(Scope):
    def __init__(self, tf: Any = None, *, t0: float = 0.0) -> None:
        super().__init__(Draft(number(t0, "The start time t0")), None)
        schedule, role = self._draft.schedule, "The final time tf"
        if tf is None:
            return
        if isinstance(tf, ca.SX) and not tf.is_constant():
            raise TypeError("tf must be a number or Free. To tie it to a parameter, use Free and model.tf == T.")
        guess, lower, upper = read_free(tf, schedule.t0, role) if isinstance(tf, Free) else [number(tf, role)] * 3
        if guess <= schedule.t0:
            raise ValueError(f"{role} must be {beyond(schedule.t0)}, not {guess:g}.")
        if lower == schedule.t0:
            lower = schedule.floor = schedule.t0 + SHORTEST_HORIZON * (guess - schedule.t0)
        end = self.variable("tf", guess=guess, bounds=(lower, upper)) if isinstance(tf, Free) else guess
        schedule.end = Span(ca.SX(end), lower, upper)
        self._symbols.known_times[END] = ca.SX(end)

    def phase(self, name: str, duration: Any) -> Phase:
        """The next phase. Its `duration` is a number, `Free`, or an expression of parameters and variables."""
        schedule, role = self._draft.schedule, f"The duration of {name}"
        if not isinstance(name, str) or not name:
            raise TypeError(f"A phase needs a name, not {name!r}.")
        if name in schedule.durations:
            raise ValueError(f"A phase is named {name!r} already.")
        if len(schedule.durations) == MOST_PHASES:
            raise ValueError(f"A model may have {MOST_PHASES:,} phases.")
        if isinstance(duration, Free):
            guess, lower, upper = read_free(duration, 0.0, role)
            if guess < 0:
                raise ValueError(f"{role} must be positive, not {guess:g}.")
            span = Span(ca.SX(self.variable(f"{name}.duration", guess=guess, bounds=(lower, upper))), lower, upper)
        else:
            span = Span(schedule.in_constants(schedule.read_time(duration, role)), 0.0, np.inf)
            if span.expression.is_constant():
                if (length := float(span.expression)) <= 0:
                    raise ValueError(f"{role} must be positive, not {length:g}.")
                span = Span(span.expression, length, length)
        schedule.add(name, span)
        self._draft.revision += 1
        return Phase(self._draft, name)

    @property
    def phases(self) -> dict[str, Phase]:
        """By name, in their order."""
        return {name: Phase(self._draft, name) for name in self._draft.schedule.durations}

    def variable(
        self,
        name: str,
        *,
        size: int | None = None,
        shape: tuple[int, int] | None = None,
        guess: Any = None,
        bounds: Any = None,
        scale: Any = None,
    ) -> ca.SX:
        """A constant that is optimised."""
        return self._declare(name, "variable", size, shape, (bounds,), guess, scale, form="constant")

    def parameter(
        self, name: str, value: Any, *, size: int | None = None, shape: tuple[int, int] | None = None
    ) -> ca.SX:
        """A constant that is given. It can be changed with `set_value`, and swept."""
        if size is None and shape is None:
            size = count(value)
        shape = read_shape(name, size, shape)
        return handed_out(self._draft.give(name, "parameter", shape, numbers(value, shape, f"The value of {name}")))

    def data(self, name: str, times: Any, values: Any, kind: str = "linear") -> ca.SX:
        """A given function of time, with a row of `values` for each of `times`, which become edges of the mesh.

        Between them it is "linear", "cubic", "monotone" (cubic without overshoot), or a "step" that holds until
        the next. `set_value` changes the values.
        """
        self._symbols.check_name(name, "data")
        series = Series.read(name, self._draft.read_times(times, f"The times of {name}"), values, kind)
        table = series.table(values)
        self._draft.series[name] = series
        return handed_out(self._draft.give(name, "data", series.shape, table))

    def set_value(self, parameter: Any, value: Any) -> None:
        """Change a parameter, or the values of data. Nothing is rebuilt."""
        self._draft.set_values(self._draft.with_values([(parameter, value)]))

    def at(self, time: Any, expression: Any, *, side: str = "right") -> ca.SX:
        """The value at a time, which becomes an edge of the mesh. Where it jumps, `side` says which value."""
        time = self._draft.schedule.read_time(time, "The time given to at")
        time = ca.SX(self._draft.read_times(float(time), "The time")[0]) if time.is_constant() else time
        self._refuse_outside(time, "given to at")
        return self._at(expression, self._symbols.moment(time, choice(side, ("left", "right"), "side")))

    def der(self, expression: Any) -> ca.SX:
        """The time derivative of an expression of states, continuous controls, data and time.

        That of a held control is its last move divided by its period, and 0 in the first period.
        """
        symbols, expression = self._symbols, self._symbols.adopt(expression, "The argument of der")
        leaves = symbols.varying(expression)
        rates = ca.jtimes(ca.vec(expression), symbols.column(leaves), column(map(self._rate, leaves)))
        return Symbol(ca.reshape(ca.densify(rates), expression.shape) if leaves else ca.SX.zeros(expression.shape))

    def delay(self, expression: Any, lag: Any, history: Any = None) -> ca.SX:
        """The value of an expression of states and controls at t − lag. Before t0 that is its `history`.

        The lag is a number, or an expression of parameters and variables. The history may hold those, and time.
        """
        expression = self._symbols.adopt(expression, "What is delayed")
        return Symbol(delayed(self._draft.schedule, expression, lag, history))

    def minimize(self, objective: Any) -> None:
        """Set the objective, in place of any earlier one."""
        objective = self._symbols.adopt(objective, "The objective")
        if not objective.is_scalar():
            raise ValueError(f"The objective must be a scalar, but it has {objective.numel()} entries.")
        if self._symbols.varying(objective):
            raise ValueError(f"The objective {brief(objective)} varies in time: use integral(), at_tf() or at_t0().")
        self._warn_of_instants(objective, "The objective")
        self._draft.objective, self._draft.sense = objective, 1.0
        self._draft.revision += 1

    def maximize(self, objective: Any) -> None:
        self.minimize(objective)
        self._draft.sense = -1.0

    def periodic(self, *states: Any, phase: Any = None) -> Constraint:
        """Make these states, by default all so far, end where they begin.

        Any shift in time of an orbit is an orbit too, so a free period needs a phase condition. `phase` is a
        constraint of yours, or False for none. By default a free period without phases gets the one that holds
        the phase of the guess's first harmonic.
        """
        symbols, schedule = self._symbols, self._draft.schedule
        everywhere = [state for state in symbols.of_kind("state") if None in self._draft.declarations[state.name]]
        both = symbols.adopt(states or [state.symbol for state in everywhere], "A periodic state")
        if both.is_empty():
            raise ValueError("There are no states to make periodic: declare them first.")
        if "variable" in map(symbols.kind, symbols.leaves(schedule.in_constants(ca.SX(self.tf)))):
            phase = self._phase_of_guess(both) if phase is None and len(schedule.names) == 1 else phase
            self._draft.orbit |= {leaf.name for leaf in symbols.leaves(both) if symbols.kind(leaf) == "state"}
        if phase is not None and phase is not False:
            self.subject_to(phase, name="the phase condition")
        return self.subject_to(self.at_tf(both) - self.at_t0(both), bounds=(0, 0), name=f"periodic {brief(both)}")

    def __str__(self) -> str:
        draft = self._draft
        lines = [f"Model on {draft.schedule.describe()}"]
        lines += _first(
            [f"  phase {name}, lasting {brief(s.expression)}" for name, s in draft.schedule.durations.items()]
        )
        for kind in ("state", "control", "algebraic", "variable", "parameter", "data"):
            if names := [self._describe(q.name) for q in self._symbols.of_kind(kind) if not q.hidden]:
                lines.append(f"  {kind}{'s' * (kind != 'data')}: {', '.join(names)}")
        lines.append(f"  {'minimize' if draft.sense > 0 else 'maximize'} {brief(draft.objective)}")
        constraints = [f"  subject to {item.name}{f' in {item.phase}' * bool(item.phase)}" for item in draft.relations]
        return "\n".join(lines + _first(constraints))

    __repr__ = __str__

    def _describe(self, name: str) -> str:
        draft, quantity = self._draft, self._symbols.quantities[name]
        if quantity.kind == "parameter":
            return f"{name} = {brief(draft.values[name].reshape(quantity.shape, order='F').squeeze())}"
        sides = "×".join(map(str, quantity.shape[: 1 + (quantity.shape[1] > 1)]))
        text = name + f"[{sides}]" * (quantity.size > 1)
        if quantity.kind == "data":
            return f"{text} ({draft.series[name].kind}, {draft.series[name].times.size} values)"
        phases, first = list(draft.declarations[name]), next(iter(draft.declarations[name].values()))
        forms = {
            "chebyshev": f"{first.terms} Chebyshev terms",
            "held": f"held for {first.hold:g}",
            "state": "continuous",
        }
        text += f" ({len(draft.choices[name].values)} values)" if name in draft.choices else ""
        text += f" ({forms[first.form]})" if quantity.kind == "control" and first.form in forms else ""
        return text if None in phases else f"{text} in {' and '.join(map(str, phases))}"

    def _rate(self, leaf: Leaf) -> Any:
        if leaf == TIME:
            return 1.0
        if (kind := self._symbols.kind(leaf)) == "delayed":
            raise ValueError(f"der cannot take the rate of {self._symbols.label(leaf)}: delay the written-out rate.")
        form = "data" if kind == "data" else next(iter(self._draft.declarations[leaf.name].values())).form
        if kind == "algebraic":
            raise ValueError(f"der cannot take the rate of the algebraic variable {leaf.name}: make it a state.")
        if form == "piecewise" or (form == "held" and leaf.order):
            raise ValueError(f"The control {leaf.name} may jump, so it has no rate: declare it with continuous=True.")
        continuous = kind == "control" and form == "state"
        return self._symbols.symbol(
            leaf._replace(name=rate_name(leaf.name)) if continuous else leaf._replace(order=leaf.order + 1)
        )

    def _phase_of_guess(self, states: ca.SX) -> ca.SX:
        harmonics = []
        for entry in entries(states):
            quantity, (index,) = self._symbols.quantity(entry, ("state",), "A periodic state")
            if guess := self._draft.guesses.get((quantity.name, None)):
                values = guess.values(PICKLED[:-1])[:, index]
                harmonics.append((np.fft.rfft(values)[1] / (values.size * np.abs(values).max() or 1.0), entry))
        harmonic, state = max(harmonics, key=lambda item: abs(item[0]), default=(0.0, None))
        if abs(harmonic) < 1e-6:
            raise ValueError(
                "A free period needs a guess that oscillates, or a phase condition: give periodic(phase=...)."
            )
        period = self.tf - self.t0
        wave = ca.sin(2 * np.pi * (self.t - self.t0) / period + float(np.angle(harmonic)))
        return self.integral(state * wave / period) == 0


def _first(lines: list[str]) -> list[str]:
    return lines[:SHOWN] + [f"  and {len(lines) - SHOWN} more"] * (len(lines) > SHOWN)
