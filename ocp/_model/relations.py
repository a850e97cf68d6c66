"""Constraints, read from comparisons into rows with limits."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import as_sx, brief, column
from .floats import only_entry
from .numbers import pair
from .symbols import Symbols

_COMPARISONS = ca.OP_LE, ca.OP_LT, ca.OP_EQ


@dataclass(frozen=True)
class Constraint:
    """What `subject_to` returns, for `solution.multiplier`."""

    name: str


class Relation(NamedTuple):
    """lower ≤ rows ≤ upper, in one phase or in all."""

    name: str
    rows: ca.SX
    lower: Array
    upper: Array
    phase: str | None = None

    @classmethod
    def zero(cls, name: str, rows: ca.SX, phase: str | None = None) -> "Relation":
        return cls(name, rows, np.zeros(rows.numel()), np.zeros(rows.numel()), phase)


def read_relation(symbols: Symbols, constraint: Any, bounds: Any) -> Relation:
    """Comparisons, entry by entry, or else an expression and its `bounds`. The name is a first suggestion."""
    expression = ca.vec(symbols.adopt(constraint, "The constraint"))
    if bounds is not None:
        if any(entry.op() in _COMPARISONS for entry in expression.nonzeros()):
            raise ValueError(f"{brief(expression)} is a comparison, and has bounds= too. Give one of the two.")
        lower, upper = (_bound(b, expression.numel(), s * np.inf) for b, s in zip(pair(bounds, "bounds"), (-1, 1)))
        if np.any(lower > upper):
            raise ValueError(f"The lower bound of {brief(expression)} is above its upper bound.")
        return Relation(brief(expression), expression, lower, upper)
    if expression.is_empty():
        raise ValueError("The constraint is empty.")
    rows, lower, upper = zip(*(_comparison(entry) for entry in ca.vertsplit(expression)))
    name = str(expression)
    return Relation(brief(name[1:-1] if name[0] == "(" else name), column(rows), np.array(lower), np.array(upper))


def within(relation: Relation, symbols: Symbols, start: ca.SX, end: ca.SX) -> Relation:
    """The same between these times. Outside them its rows are constants that meet it, so its ends become knots."""
    if not symbols.varying(relation.rows):
        raise ValueError(f"{relation.name} does not vary in time, so it cannot hold during a part of it.")
    lower, upper = relation.lower, relation.upper
    with np.errstate(invalid="ignore"):
        inside = [(lower + upper) / 2, lower + np.maximum(np.abs(lower), 1), upper - np.maximum(np.abs(upper), 1)]
    met = np.select([np.isfinite(own) for own in inside], inside, 0.0)
    is_within = ca.logic_and(start <= symbols.t, symbols.t <= end)
    return relation._replace(rows=ca.if_else(is_within, relation.rows, ca.DM(met)))


def _bound(given: Any, size: int, absent: float) -> Array:
    items = [
        absent if only_entry(item) is None else item for item in (given if isinstance(given, list | tuple) else [given])
    ]
    values = ca.vec(as_sx(items, "A bound") if len(items) > 1 else as_sx(items[0], "A bound"))
    if not values.is_constant() or values.numel() not in (1, size):
        raise ValueError(f"bounds must be numbers, one or {size} on each side. Compare with <= to use symbols.")
    return np.broadcast_to(ca.evalf(values).full().ravel(), size).copy()


def _comparison(entry: ca.SX) -> tuple[ca.SX, float, float]:
    if entry.is_one():  # CasADi has seen that it always holds, as for x**2 >= 0
        return ca.SX(0), -np.inf, np.inf
    if entry.is_constant() or entry.op() not in _COMPARISONS:
        cause = "never holds" if entry.is_zero() else "is not a comparison: use <=, >= or ==, or give bounds="
        raise ValueError(f"The constraint {brief(entry)} {cause}.")
    left, right, equality = entry.dep(0), entry.dep(1), entry.op() == ca.OP_EQ
    if any(side.op() in _COMPARISONS for side in (left, right)):
        raise ValueError(f"{brief(entry)} is a chained comparison. Use two constraints, or bounds=(a, b).")
    if left.is_constant():
        return right, float(left), float(left) if equality else np.inf
    row, limit = (left, float(right)) if right.is_constant() else (left - right, 0.0)
    return row, limit if equality else -np.inf, limit
