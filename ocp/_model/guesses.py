"""The kinds of guess, each read into values by fraction of a phase or of the horizon."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .numbers import numbers
from .options import Line, Table
from .schedule import Schedule
from .series import read_rows, read_times, without_gaps
from .symbols import TIME, Shape

PICKLED = np.linspace(0.0, 1.0, 401)  # the fractions at which a guess is kept in a pickle


class Guess:
    """`values` has a row for each fraction. One that comes from a solution has a guess for each of its `phases` too."""

    def __init__(self, values: Callable[[Array], Array], phases: Mapping[str, "Guess"] | None = None) -> None:
        self.values, self.phases = values, phases or {}

    @classmethod
    def line(cls, start: Array, end: Array) -> "Guess":
        return cls(lambda fractions: start + np.outer(fractions, end - start))

    def between(self, start: float, end: float) -> "Guess":
        """The part between two fractions."""
        return Guess(lambda fractions: self.values(start + fractions * (end - start)))

    def __getstate__(self) -> tuple[Array, Mapping[str, "Guess"]]:
        return self.values(PICKLED), self.phases  # a user's lambda does not pickle

    def __setstate__(self, state: tuple[Array, Mapping[str, "Guess"]]) -> None:
        table, self.phases = state
        self.values = lambda fractions: np.column_stack([np.interp(fractions, PICKLED, entry) for entry in table.T])


def read_guess(schedule: Schedule, phase: str | None, name: str, shape: Shape, guess: Any) -> Guess | None:
    """A guess in terms of time is read on the guessed durations, and then stretches with them."""
    role = f"The guess of {name}"

    def times(fractions: Array) -> Array:
        start, end = schedule.guessed_span(phase)
        return start + fractions * (end - start)

    if guess is None:
        return None
    if isinstance(guess, Line):
        return Guess.line(numbers(guess.start, shape, role), numbers(guess.end, shape, role))
    if isinstance(guess, Table):
        given, role = read_times(guess.times, f"The times in the guess of {name}"), f"The guessed values of {name}"
        columns = without_gaps(given, read_rows(guess.values, given.size, shape, role), role)
        return Guess(lambda fractions: np.column_stack([np.interp(times(fractions), *known) for known in columns]))
    if hasattr(guess, "_as_guess"):
        found: Guess = guess._as_guess(name)
        size = numbers(found.values(np.zeros(1)), shape, role).size
        return found if found.values(np.zeros(1)).size == size else Guess(lambda at: found.values(at).repeat(size, 1))
    if isinstance(guess, ca.SX) and not guess.is_constant():
        expression = schedule.symbols.adopt(guess, role)
        leaves = schedule.symbols.leaves(expression)
        if others := [leaf for leaf in leaves if leaf != TIME and not schedule.is_timing(leaf)]:
            raise ValueError(f"{role} may depend on time alone, but it uses {schedule.symbols.label(others[0])}.")
        size = numbers(np.zeros(expression.shape), shape, role).size

        def values(fractions: Array) -> Array:
            function = ca.Function("guess", [schedule.symbols.t], [ca.vec(schedule.at_guesses(expression))])
            return _finite(evaluate(function, times(fractions)[:, None]), role) * np.ones(size)

        return Guess(values)
    if callable(guess):
        numbers(guess(schedule.guessed_span(phase)[0]), shape, role)
        return Guess(lambda fractions: np.array([numbers(guess(t), shape, role) for t in times(fractions).tolist()]))
    constant = numbers(guess, shape, role)
    return Guess.line(constant, constant)


def _finite(values: Array, role: str) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(f"{role} must be finite, but it holds {values[~np.isfinite(values)][0]}.")
    return values
