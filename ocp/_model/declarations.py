"""Bounds, end values, guesses and constraints, each checked where the user states it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array, evaluate
from .options import Chebyshev, Line
from .symbols import Quantity, Symbols, as_sx, brief, column

NO_BOUND = 1e19
TABLE = np.linspace(0.0, 1.0, 401)  # the fractions of the horizon at which a guess is kept in a pickle


class Guess:
    """Values by fraction of the horizon, a row for each."""

    def __init__(self, values: Callable[[Array], Array]) -> None:
        self.values = values

    @classmethod
    def line(cls, start: Array, end: Array) -> "Guess":
        return cls(lambda fractions: start + np.outer(fractions, end - start))

    def __getstate__(self) -> Array:
        return self.values(TABLE)  # a user's lambda does not pickle

    def __setstate__(self, table: Array) -> None:
        self.values = lambda fractions: np.column_stack([np.interp(fractions, TABLE, entry) for entry in table.T])


class Declaration(NamedTuple):
    """`limits` has a row for each entry: the bounds, then those at t = 0, then those at the final time."""

    quantity: Quantity
    limits: ca.SX
    guess: Guess | None
    scale: Array | None
    basis: Chebyshev | None = None
    coefficients: Array | None = None


@dataclass(frozen=True)
class Constraint:
    """What `subject_to` returns, for `solution.multiplier`."""

    name: str


class Relation(NamedTuple):
    """lower ≤ rows ≤ upper."""

    name: str
    rows: ca.SX
    lower: Array
    upper: Array


def numbers(value: Any, size: int, role: str) -> Array:
    """Finite floats, a scalar being broadcast."""
    try:
        array = np.array(ca.evalf(value).full() if isinstance(value, ca.SX | ca.DM) else value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{role} must be numbers, not {brief(value)}.") from None
    if array.size not in (1, size):
        raise ValueError(f"{role} has {array.size} entries, but {size} {'is' if size == 1 else 'are'} expected.")
    if not np.isfinite(array).all():
        raise ValueError(f"{role} must be finite, but it holds {array[~np.isfinite(array)].flat[0]}.")
    return np.broadcast_to(array.ravel(), size).copy()


def pair(bounds: Any, role: str) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"{role} must be a pair (lower, upper), not {brief(bounds)}.")
    return bounds[0], bounds[1]


def read_limits(symbols: Symbols, name: str, size: int, bounds: Any, initial: Any = None, final: Any = None) -> ca.SX:
    """Each limit may be a number or an expression of the parameters."""

    def entries(value: Any, role: str) -> list[Any]:
        if isinstance(value, ca.SX | ca.DM):
            value = ca.vertsplit(ca.vec(value))
        items = list(value) if isinstance(value, list | tuple) else list(np.ravel(np.array(value, dtype=object)))
        if len(items) not in (1, size):
            raise ValueError(f"{role} has {len(items)} entries, but {name} has {size}.")
        parameters = symbols.parameters()
        converted = [None if item is None else symbols.adopt(item, role) for item in items]
        for item in converted:
            if item is not None and (
                not item.is_scalar() or ca.symvar(ca.substitute(item, parameters, 0 * parameters))
            ):
                raise ValueError(f"{role} must be numbers or parameters. State anything else with subject_to.")
        return converted * (size // len(items))

    def bound(item: Any, absent: float) -> Any:
        return absent if item is None or (item.is_constant() and float(item) * np.sign(absent) >= NO_BOUND) else item

    sides = zip(pair(bounds, f"The bounds of {name}"), ("lower", "upper"), (-np.inf, np.inf))
    columns = [
        [bound(item, absent) for item in entries(given, f"The {side} bound of {name}")] for given, side, absent in sides
    ]
    for given, end in (initial, "initial"), (final, "final"):
        fixed = entries(given, f"The {end} value of {name}")
        columns += [[limit if item is None else item for item, limit in zip(fixed, columns[side])] for side in (0, 1)]
    return ca.horzcat(*(column(items) for items in columns))


def check_limits(name: str, limits: Array) -> None:
    for i, (lower, upper, *ends) in enumerate(limits):
        entry = name if len(limits) == 1 else f"{name}[{i}]"
        if not lower <= upper or lower == np.inf or upper == -np.inf:
            raise ValueError(f"The lower bound of {entry}, {lower:g}, is not below its upper bound, {upper:g}.")
        for end, low, high in ("initial", *ends[:2]), ("final", *ends[2:]):
            if low == high and not (lower <= low <= upper and np.isfinite(low)):
                raise ValueError(f"The {end} value of {entry}, {low:g}, is outside its bounds ({lower:g}, {upper:g}).")


def read_guess(symbols: Symbols, name: str, size: int, guess: Any, horizon: float) -> Guess | None:
    """`horizon` is the final time, or the guess of it."""
    role = f"The guess of {name}"
    if guess is None:
        return None
    if isinstance(guess, Line):
        return Guess.line(numbers(guess.start, size, role), numbers(guess.end, size, role))
    if hasattr(guess, "sample") and hasattr(guess, "tf"):
        numbers(guess.sample(name, 0.0), size, role)
        return Guess(lambda fractions: np.reshape(guess.sample(name, fractions * guess.tf), (-1, size)))
    if isinstance(guess, ca.SX) and not guess.is_constant():
        expression = symbols.adopt(guess, role)
        if symbols.tf.is_symbolic():
            expression = ca.substitute(expression, symbols.tf, ca.SX(horizon))
        function = ca.Function("guess", [symbols.t], [expression], {"allow_free": True})
        if function.has_free():
            raise ValueError(f"{role} may depend on time alone, but it uses {function.get_free()[0]}.")
        return read_guess(symbols, name, size, lambda t: evaluate(function, np.array([[t]])), horizon)
    if callable(guess):
        numbers(guess(0.0), size, role)
        return Guess(
            lambda fractions: np.array([numbers(guess(t), size, role) for t in (fractions * horizon).tolist()])
        )
    return read_guess(symbols, name, size, Line(guess, guess), horizon)


def read_scale(name: str, size: int, scale: Any) -> Array | None:
    if scale is None:
        return None
    values = numbers(scale, size, f"The scale of {name}")
    if values.min() <= 0:
        raise ValueError(f"The scale of {name} must be positive, not {values.min():g}.")
    return values


def read_coefficients(name: str, size: int, basis: Chebyshev, given: Any) -> Array:
    """A row for each entry of the control, padded with zeros."""
    role = f"The coefficients of {name}"
    array = np.atleast_2d(given.full().T if isinstance(given, ca.DM) and given.is_column() else given)
    if array.ndim > 2 or len(array) not in (1, size) or array.shape[1] > basis.terms:
        raise ValueError(f"{role} have shape {np.shape(given)}, but it has {size} × {basis.terms} of them.")
    padded = np.zeros((size, basis.terms))
    padded[:, : array.shape[1]] = numbers(array, array.size, role).reshape(array.shape)
    return padded


def read_relation(symbols: Symbols, constraint: Any, bounds: Any) -> Relation:
    """Comparisons, entry by entry, or else an expression and its `bounds`. The name is a first suggestion."""
    expression = ca.vec(symbols.adopt(constraint, "The constraint"))
    if bounds is not None:
        lower, upper = (_bound(b, expression.numel(), s * np.inf) for b, s in zip(pair(bounds, "bounds"), (-1, 1)))
        if np.any(lower > upper):
            raise ValueError(f"The lower bound of {brief(expression)} is above its upper bound.")
        return Relation(brief(expression), expression, lower, upper)
    if expression.is_empty():
        raise ValueError("The constraint is empty.")
    rows, lower, upper = zip(*(_comparison(entry) for entry in ca.vertsplit(expression)))
    name = str(expression)
    return Relation(brief(name[1:-1] if name[0] == "(" else name), column(rows), np.array(lower), np.array(upper))


def _bound(given: Any, size: int, absent: float) -> Array:
    items = [absent if item is None else item for item in (given if isinstance(given, list | tuple) else [given])]
    values = as_sx(items, "A bound")
    if not values.is_constant() or values.numel() not in (1, size):
        raise ValueError(f"bounds must be numbers, one or {size} on each side. Compare with <= to use symbols.")
    return np.broadcast_to(ca.evalf(values).full().ravel(), size).copy()


def _comparison(entry: ca.SX) -> tuple[ca.SX, float, float]:
    if entry.is_one():  # CasADi has seen that it always holds, as for x**2 >= 0
        return ca.SX(0), -np.inf, np.inf
    if entry.is_constant() or entry.op() not in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
        cause = "never holds" if entry.is_zero() else "is not a comparison: use <=, >= or ==, or give bounds="
        raise ValueError(f"The constraint {brief(entry)} {cause}.")
    left, right, equality = entry.dep(0), entry.dep(1), entry.op() == ca.OP_EQ
    if any(side.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ) for side in (left, right)):
        raise ValueError(f"{brief(entry)} is a chained comparison. Use two constraints, or bounds=(a, b).")
    if left.is_constant():
        return right, float(left), float(left) if equality else np.inf
    row, limit = (left, float(right)) if right.is_constant() else (left - right, 0.0)
    return row, limit if equality else -np.inf, limit
