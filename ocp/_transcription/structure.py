"""Arcs that are imposed on a mesh: which inequalities are equalities in each segment, and how they join."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from .._arrays import Array

LOWER, FREE, UPPER, SINGULAR = -1, 0, 1, 2
"""The sides. On a singular arc a linear control is free, and has the lower degree."""
JUMP, SMOOTH = 0, 2
"""The joints, beside LOWER and UPPER, which are touch points. At a smooth one the control is continuous."""


@dataclass(frozen=True, eq=False)
class Structure:
    """Numbers alone. Each array has a column for each of the statement's inequalities."""

    sides: Array
    """A row for each segment."""
    joints: Array
    """A row for each knot."""
    imposed: Array
    """A row for each segment: whether its side was chosen. The others are left as inequalities."""
    owners: Array
    """By phase, inequality and bound: 0, or else 1 + the number of the path row that sets it, with that row's side."""
    opened: Array
    """A row for each interval: whether its arc is left as an inequality there after all, as a sign was wrong."""
    dropped: Sequence[Sequence[int]] = ()
    """Pairs of a segment and an inequality that the others keep on its limit there, so that it is left out."""
    has_splines: bool = False
    """Whether singular controls are splines. In files of version 2 they are not."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """For each control that has values, a row for each segment. Such arcs are chosen, and no sign changes them."""
    dwells: Sequence[Sequence[float]] = ()
    """Two knots, and the least time between them."""
