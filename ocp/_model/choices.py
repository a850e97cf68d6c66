"""Controls that take a few values, and the model in which their choices are mixed (Sager's outer convexification)."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import column, entries, operations
from .numbers import positive
from .symbols import Leaf, Symbols

MOST_CHOICES = 64


class Choices(NamedTuple):
    """`values` has a row for each choice."""

    name: str
    values: Array
    switches: float
    dwell: float

    @classmethod
    def read(cls, name: str, size: int, table: Array, switches: Any, dwell: Any) -> "Choices":
        role = f"The values of {name}"
        table = table[:, None] if table.ndim == 1 and size == 1 else table
        if table.ndim != 2 or table.shape[1] != size or not np.isfinite(table).all():
            raise ValueError(
                f"{role} must be finite, with a row of {size} for each choice, not of shape {table.shape}."
            )
        if not 2 <= len(table) <= MOST_CHOICES or len(np.unique(table, axis=0)) < len(table):
            raise ValueError(f"{role} must be from 2 to {MOST_CHOICES} choices that all differ.")
        if not (switches is None or (isinstance(switches, int | np.integer) and switches >= 0)):
            raise ValueError(f"The switches of {name} must be a whole number, from 0, not {switches!r}.")
        table = np.sort(table, axis=0) if size == 1 else table
        dwell = 0.0 if dwell is None or dwell == 0 else positive(dwell, f"The dwell of {name}")
        return cls(name, table, np.inf if switches is None else float(switches), dwell)

    def same_as(self, other: "Choices") -> bool:
        return np.array_equal(self.values, other.values) and self[2:] == other[2:]

    @property
    def is_binary(self) -> bool:
        """Whether it is a scalar with two values. Its place between them is then the share of the second."""
        return self.values.shape == (2, 1)

    @property
    def carrier(self) -> str:
        """The control that holds the shares."""
        return self.name if self.is_binary else f"the shares of {self.name}"

    def shares(self, carried: Any) -> Any:
        """A column for each choice, from a column for each entry of the carrier."""
        if not self.is_binary:
            return carried
        second = (carried - self.values[0, 0]) / float(np.ptp(self.values))
        return (ca.horzcat if isinstance(carried, ca.SX) else lambda *own: np.hstack(own))(1 - second, second)

    def mixed(self, symbols: Symbols, expression: ca.SX) -> ca.SX:
        """Each entry that holds the control, as the mean of its values at the choices."""
        control, shares = symbols.quantities[self.name].symbol, self.shares(symbols.quantities[self.carrier].symbol.T)

        def mean(entry: ca.SX) -> ca.SX:
            if not ca.depends_on(entry, control) or (self.is_binary and _is_affine(entry, control)):
                return entry
            return shares @ column(ca.substitute(entry, control, ca.SX(ca.DM(own))) for own in self.values)

        return column(map(mean, entries(expression)))

    def ties(self, symbols: Symbols) -> ca.SX:
        """What must be zero for the shares to add up to 1, and to make the control."""
        shares = symbols.quantities[self.carrier].symbol
        return ca.vertcat(ca.sum1(shares) - 1, symbols.quantities[self.name].symbol - ca.DM(self.values.T) @ shares)

    def leaves(self) -> list[Leaf]:
        """Those of the carrier."""
        return [Leaf("value", self.carrier, k) for k in range(1 if self.is_binary else len(self.values))]


def _is_affine(entry: ca.SX, control: ca.SX) -> bool:
    """Whether its slope by the control is constant. A comparison has no slope, and does not count."""
    jumps = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_IF_ELSE_ZERO}
    return not (ca.depends_on(ca.jacobian(entry, control), control) or operations(entry) & jumps)
