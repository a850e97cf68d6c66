"""Where an expression reads a table, and whether the table's entries support what is read."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .expressions import column, nodes, operations

MARGIN = 1e-6  # a point this share of the grid's width beyond it is on its edge
OVERSHOOT = 1e-3  # as a share of the largest entry around it, or of their spread
_ENTRIES = "ocp_table_entries"


class Entries(NamedTuple):
    """A table's own function carries them in its cache. That tells it from any other function."""

    axes: list[Array]
    values: Array

    def as_options(self) -> dict[str, Any]:
        return {
            "cache": {
                _ENTRIES: ca.Function(_ENTRIES, [], [ca.MX(ca.DM(own)) for own in (*self.axes, self.values.ravel())])
            }
        }

    @classmethod
    def of(cls, function: ca.Function) -> "Entries | None":
        if (carrier := function.cache().get(_ENTRIES)) is None:
            return None
        *axes, values = (own.full().ravel() for own in carrier.call([]))
        return cls(axes, values.reshape([axis.size for axis in axes]))

    def overshoots(self, points: Array, values: Array) -> Array:
        """How far each value that was read inside the grid lies beyond what the entries around it support."""
        cells = tuple((np.searchsorted(axis, own) - 1).clip(0, axis.size - 2) for axis, own in zip(self.axes, points.T))
        lowest, highest = self._floors(self.values)[cells], -self._floors(-self.values)[cells]
        excess = np.maximum(lowest - values, values - highest)
        inside = np.all([(axis[0] <= own) & (own <= axis[-1]) for axis, own in zip(self.axes, points.T)], axis=0)
        size = np.maximum(np.minimum(np.maximum(-lowest, highest), np.ptp(self.values)), MARGIN * np.ptp(self.values))
        return np.where(inside & (excess > OVERSHOOT * size + 1e-12 * np.abs(values)), excess, 0.0)

    def _floors(self, values: Array) -> Array:
        """The least value that the entries support in each cell.

        That is the lowest corner's, less what the neighbouring slopes allow where they fall into the cell from both
        sides. It is not negative unless an entry is.
        """
        floors = reduce(_of_both_corners(np.minimum), range(values.ndim), values)
        for k, axis in enumerate(self.axes):
            along, widths = np.moveaxis(values, k, -1), np.diff(axis)
            slopes = np.pad(np.diff(along) / widths, [(0, 0)] * (values.ndim - 1) + [(1, 1)], constant_values=np.nan)
            dips = np.nan_to_num(np.fmin(-slopes[..., :-2], slopes[..., 2:])).clip(0.0) * widths
            others = [j for j in range(values.ndim) if j != k]
            floors = floors - reduce(_of_both_corners(np.maximum), others, np.moveaxis(dips, -1, k))
        return floors.clip(0.0) if values.min() >= 0 else floors


def _of_both_corners(choose: Any) -> Any:
    return lambda values, axis: choose(np.delete(values, 0, axis), np.delete(values, -1, axis))


def farthest_outside(values: Array, lower: float, upper: float) -> float | None:
    excess = np.nan_to_num(np.maximum(lower - values, values - upper))
    return float(values[excess.argmax()]) if values.size and excess.max() > MARGIN * (upper - lower) else None


class Reading(NamedTuple):
    """One call of a table in an expression."""

    call: ca.SX
    entries: Entries

    @property
    def arguments(self) -> ca.SX:
        return column(self.call.dep(k) for k in range(self.call.n_dep()))


class Tables:
    """Those that a model uses, by the identity of their functions. A pickle keeps that, but empties their caches."""

    def __init__(self, samples: Iterable[Reading] = ()) -> None:
        self._samples = {hash(sample.call.which_function()): sample for sample in samples}

    def __reduce__(self) -> tuple[Any, ...]:
        outputs = [(sample.call.get_output(0), sample.entries) for sample in self._samples.values()]
        return _restored, (outputs,)

    def note(self, expression: ca.SX) -> None:
        """Remember the tables that it calls."""
        for call in _calls(expression):
            function = call.which_function()
            if hash(function) not in self._samples and (entries := Entries.of(function)):
                self._samples[hash(function)] = Reading(call, entries)

    def readings(self, expression: ca.SX) -> Iterator[Reading]:
        for call in _calls(expression) if self._samples else ():
            if sample := self._samples.get(hash(call.which_function())):
                yield Reading(call, sample.entries)


def _restored(outputs: list[tuple[ca.SX, Entries]]) -> Tables:
    return Tables(Reading(output.dep(0), entries) for output, entries in outputs)


def _calls(expression: ca.SX) -> Iterator[ca.SX]:
    if ca.OP_CALL in operations(expression):
        yield from (node for node, _ in nodes(expression) if node.is_call())
