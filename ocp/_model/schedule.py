"""The phases in their order, and how long each lasts."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import brief, column
from .numbers import number, pair
from .options import Free
from .symbols import END, START, Instant, Leaf, Symbols

SHORTEST_HORIZON = 1e-6  # as a share of its guess, for a free final time without a lower bound beyond the start
SAME_TIME = 1e-9  # as a share of the horizon
WHOLE = ""
"""The name of the only phase of a model that declares none."""


class Span(NamedTuple):
    """A duration or a final time, and what it can be."""

    expression: ca.SX
    lower: float
    upper: float


def read_free(free: Free, least: float, role: str) -> tuple[float, float, float]:
    """The guess and the bounds. `least` is 0 for a duration, and the start for a final time."""
    guess, (lower, upper) = number(free.guess, role), pair(free.bounds, f"The bounds of {role[0].lower()}{role[1:]}")
    lower = (
        least if lower is None or lower == -np.inf else number(lower, f"The lower bound of {role[0].lower()}{role[1:]}")
    )
    upper = (
        np.inf if upper is None or upper == np.inf else number(upper, f"The upper bound of {role[0].lower()}{role[1:]}")
    )
    if lower < least:
        raise ValueError(f"{role} must be {beyond(least)}, but its lower bound is {lower:g}.")
    return guess, lower, upper


def beyond(least: float) -> str:
    return f"after t0 = {least:g}" if least else "positive"


class Schedule:
    def __init__(self, symbols: Symbols, t0: float) -> None:
        self.symbols, self.t0 = symbols, t0
        self.end: Span | None = None
        self.durations: dict[str, Span] = {}
        self.constants: dict[str, Array] = {}
        """The values of the parameters, and the guesses of the variables."""
        self.floor: float | None = None
        """The lower bound of a free final time that was given none."""
        symbols.known_times[START] = ca.SX(t0)

    @property
    def names(self) -> list[str]:
        return list(self.durations) or [WHOLE]

    def add(self, name: str, duration: Span) -> None:
        known = self.symbols.known_times
        start = known.get(Instant("end", self.names[-1])) if self.durations else known[START]
        if start is not None:
            known[Instant("start", name)] = start
            if duration.expression.is_constant() or start.is_constant():
                known[Instant("end", name)] = start + duration.expression
        self.durations[name] = duration

    def spans(self) -> list[Span]:
        if self.durations:
            return list(self.durations.values())
        if self.end is None:
            raise ValueError("The model has no horizon: give Model a final time tf, or declare a phase.")
        return [Span(self.end.expression - self.t0, self.end.lower - self.t0, self.end.upper - self.t0)]

    def boundaries(self) -> ca.SX:
        """The start, and the end of each phase. Those that a given final time fixes are counted back from it."""
        spans, times = self.spans(), [ca.SX(self.t0)]
        for span in spans:
            times.append(times[-1] + span.expression)
        if self.end is not None:
            times[-1] = self.end.expression
            for k in range(len(spans) - 1, 0, -1):
                if not spans[k].expression.is_constant() or times[k].is_constant():
                    break
                times[k] = times[k + 1] - spans[k].expression
        return column(times)

    def shortfall(self) -> ca.SX | None:
        """What must be zero for the durations to add up to the final time, unless they always do."""
        if self.end is None or not self.durations:
            return None
        spans, slack = self.spans(), SAME_TIME * abs(self.guessed_span(None)[1] - self.t0)
        least, most = sum(span.lower for span in spans), sum(span.upper for span in spans)
        if least > self.end.upper - self.t0 + slack or most < self.end.lower - self.t0 - slack:
            raise ValueError(
                f"The durations of {', '.join(self.names)} add up to {_range(least, most)}, "
                f"but the horizon from t0 to tf lasts {_range(self.end.lower - self.t0, self.end.upper - self.t0)}."
            )
        rest = self.t0 + sum(span.expression for span in spans) - self.end.expression
        return None if rest.is_constant() else rest

    def in_constants(self, expression: ca.SX) -> ca.SX:
        """With sums of durations for the ends of phases."""
        ends = [leaf for leaf in self.symbols.leaves(expression) if leaf.role == "time" and leaf.instant]
        times = self.boundaries() if ends else []
        places = {leaf: leaf.instant.place(self.names) + (leaf.instant.side == "end") for leaf in ends if leaf.instant}
        return self.symbols.replaced(expression, {leaf: times[k] for leaf, k in places.items()})

    def is_timing(self, leaf: Leaf) -> bool:
        spans = [*self.durations.values(), *([self.end] if self.end else [])]
        return leaf.role == "time" or leaf in self.symbols.leaves(column(span.expression for span in spans))

    def at_guesses(self, expression: ca.SX) -> ca.SX:
        expression = self.in_constants(expression)
        leaves = [leaf for leaf in self.symbols.leaves(expression) if leaf.name in self.constants]
        return self.symbols.replaced(expression, {leaf: self.constants[leaf.name][leaf.entry] for leaf in leaves})

    def guessed_times(self) -> Array:
        """The start and the end of each phase. The guesses need not add up to a given final time."""
        if self.end is None and not self.durations:
            return np.array([self.t0, self.t0 + 1.0])
        lengths = ca.evalf(self.at_guesses(column(span.expression for span in self.spans()))).full().ravel()
        return self.t0 + np.append(0.0, np.cumsum(lengths))

    def guessed_span(self, phase: str | None) -> tuple[float, float]:
        times = self.guessed_times()
        first, last = (0, -1) if phase is None else (self.names.index(phase), self.names.index(phase) + 1)
        return times[first], times[last]

    def read_time(self, given: Any, role: str) -> ca.SX:
        """A number, or an expression of parameters, variables and the ends of phases."""
        if not isinstance(given, ca.SX):
            return ca.SX(number(given, role))
        time = self.symbols.adopt(given, role)
        usable = [
            leaf.name in self.constants or (leaf.role == "time" and leaf.instant) for leaf in self.symbols.leaves(time)
        ]
        if not time.is_scalar() or not all(usable):
            raise ValueError(f"{role} must be one number, or an expression of constants, not {brief(given)}.")
        return time

    def describe(self) -> str:
        end = self.symbols.time_at(END) if self.end or not self.durations else self.boundaries()[-1]
        return f"[{self.t0:g}, {f'{float(end):g}' if end.is_constant() else 'tf, which is free'}]"


def _range(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:g}"
    return f"{lower:g} or more" if upper == np.inf else f"between {lower:g} and {upper:g}"
