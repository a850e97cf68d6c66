"""What a mesh's structure adds to the transcription: equalities on the arcs, and rows at their junctions.

Each junction's time is an unknown. Where a control jumps, the cost determines it. Where the control is
continuous, the cost is flat in that time to third order, and the continuity itself is the equation for it.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from .._arrays import Array
from .._model.inequalities import Inequality, inequalities
from .assembly import Terms
from .elements import Compiled, Elements
from .layout import Layout
from .mesh import Mesh, Places
from .polynomials import lagrange
from .rows import RowNumbers
from .structure import JUMP, LOWER, SINGULAR, SMOOTH, UPPER
from .timeline import SWITCH

BLURRED = 3  # the intervals in which a singular control rings, beside a jump that is not at a knot


class Active(NamedTuple):
    """One side of an inequality, in terms of the bound or the row that the NLP has for it."""

    inequality: Inequality
    phase: int
    side: int


class Held(NamedTuple):
    """Entries of x or of g that are held at one of their limits, in order of time."""

    active: Active
    column: int
    """The inequality's in the structure."""
    places: Array
    intervals: Array


class Junctions:
    def __init__(self, elements: Elements, mesh: Mesh) -> None:
        self._elements, self._statement, self._mesh = elements, elements.statement, mesh
        self._inequalities = inequalities_of(elements) if mesh.structure else []

    def degrees(self) -> dict[str, Array]:
        """For some controls, by interval: 1 where they need the full degree, and −1 where they are singular."""
        mesh, statement = self._mesh, self._statement
        found: dict[str, Array] = {}
        for segment, column, side in sorted(self._arcs(), key=lambda arc: arc[2] != SINGULAR):
            assert mesh.structure
            own, phase = (mesh.segment == segment) & ~mesh.structure.opened[:, column], mesh.timeline.phase_of[segment]
            dynamics, leaf = statement.dynamics[phase], self._inequalities[column].leaf
            if side == SINGULAR:
                assert leaf
                names = [leaf.name] * all(
                    other in dynamics.linear for other in dynamics.controls if other.name == leaf.name
                )
            elif (active := self._active(column, phase, side)).inequality.leaf in dynamics.controls:
                continue
            else:
                names = [other.name for other in dynamics.stated.piecewise(chain(self._elements, active)[-1])]
            for name in names:
                found.setdefault(name, np.zeros(mesh.intervals, int))[own] = -1 if side == SINGULAR else 1
        return found

    def held(self, layout: Layout, rows: RowNumbers) -> Iterator[Held]:
        """The nodes of each active arc, and the node before it or at a touch point where that is on the limit too."""
        mesh = self._mesh
        arrivals = {
            (knot, column): active
            for knot, column, active, joint, enters in self._joints
            if enters and (joint != JUMP or len(chain(self._elements, active)) > 1)
        }

        def held(active: Active, column: int, first: int, last: int) -> Held:
            """From one knot to another."""
            assert mesh.structure
            arrives = arrivals.pop((first, column), None) is not None
            places, own = places_of(
                layout, rows, active.inequality, np.arange(mesh.knots[first] - arrives, mesh.knots[last])
            )
            kept = ~mesh.structure.opened[own, column]
            if arrives:
                is_held = not mesh.structure.opened[mesh.knots[first], column]
                kept[own == own[0]] = np.append(np.zeros(np.count_nonzero(own == own[0]) - 1), is_held)
            return Held(active, column, places[kept], np.maximum(own[kept], mesh.knots[first]))

        for segment, column, side in self._arcs():
            if side != SINGULAR:
                yield held(self._active(column, mesh.timeline.phase_of[segment], side), column, segment, segment + 1)
        for (knot, column), active in list(arrivals.items()):
            yield held(active, column, knot, knot)

    def dropped(self, layout: Layout, rows: RowNumbers) -> Iterator[tuple[Inequality, Array]]:
        """The inequalities that are left out, each with its entries of x or of g in one segment."""
        mesh = self._mesh
        for segment, column in mesh.structure.dropped if mesh.structure else ():
            inequality, intervals = self._inequalities[column], np.arange(*mesh.knots[segment : segment + 2])
            yield inequality, places_of(layout, rows, inequality, intervals)[0]

    def splines(self, layout: Layout) -> Terms:
        """The rows that give each singular control a continuous value and slope along its arc.

        The cost hardly feels a quick wiggle of such a control, nor a jump that stands in for a move of its junction.
        """
        mesh, parts, count, degrees = self._mesh, [Terms.none()], 0, self.degrees()
        for segment, column, side in self._arcs() if mesh.structure and mesh.structure.has_splines else ():
            if side != SINGULAR or not (leaf := self._inequalities[column].leaf) or leaf.name not in degrees:
                continue
            block = layout.blocks[leaf.name]
            is_free = (mesh.segment == segment) & (degrees[leaf.name] < 0) & (block.terms > 2)
            if not (after := np.flatnonzero(is_free[1:] & is_free[:-1]) + 1).size:
                continue
            columns = np.hstack([block.columns(leaf.entry, own) for own in (after - 1, after)])
            widths = np.column_stack((mesh.shares[after - 1], mesh.shares[after]))
            for order in 0, 1:
                ends = lagrange(block.terms[after[0]], False, np.array([1.0, 0.0]), order) * [[1], [-1]]
                factors = (widths.min(axis=1, keepdims=True) / widths)[:, :, None] ** order * ends
                rows = np.repeat(count + np.arange(after.size), columns.shape[1])
                parts.append(Terms(rows, columns.ravel(), factors.ravel()))
                count += after.size
        return Terms.joined(parts)

    def singular_ends(self, layout: Layout) -> Iterator[tuple[Array, Array]]:
        """A singular control's unknowns in the intervals beside a switch, and those in the next one of its arc."""
        mesh = self._mesh
        for segment, column, side in self._arcs():
            leaf, (first, last) = self._inequalities[column].leaf, mesh.knots[segment : segment + 2]
            for knot, outer, inward in (segment, first, 1), (segment + 1, last - 1, -1):
                assert mesh.structure
                is_end = mesh.timeline.kinds[knot] == SWITCH and mesh.structure.sides[segment - inward, column] != side
                if side == SINGULAR and leaf and is_end and last - first > 2:
                    columns = partial(layout.blocks[leaf.name].columns, leaf.entry)
                    blurred = min(BLURRED, (last - first - 1) // 2)
                    ends = np.concatenate([columns(np.array([outer + k * inward]))[0] for k in range(blurred)])
                    yield ends, columns(np.array([outer + blurred * inward]))

    @cached_property
    def rows(self) -> list[tuple[Active, int, Places]]:
        """Each is a derivative of an inequality, of this order, that is zero at a place beside a knot."""
        found = []
        for knot, _, active, joint, enters in self._joints:
            order, edge = len(chain(self._elements, active)) - 1, self._mesh.knots[[knot]]
            if enters:
                orders = [1] if joint in (LOWER, UPPER) else list(range(1, order + (joint == SMOOTH)))
            else:
                orders = [order] * (joint == SMOOTH)
            found += [(active, k, Places(edge - enters, np.array([1.0 * enters]))) for k in orders]
        return found

    def grouped(self) -> Iterator[tuple[Compiled, Places, Array]]:
        """An element for each kind of row, its places, and the numbers of those rows."""
        groups: dict[tuple[Active, int], list[int]] = {}
        for number, (active, order, _) in enumerate(self.rows):
            groups.setdefault((active, order), []).append(number)
        for (active, order), numbers in groups.items():
            row = chain(self._elements, active)[order]
            places = Places(*map(np.concatenate, zip(*(self.rows[number][2] for number in numbers))))
            yield (
                self._elements.compiled((active, order), self._mesh.timeline, partial(ca.SX, row)),
                places,
                np.array(numbers),
            )

    def _arcs(self) -> list[tuple[int, int, int]]:
        if (structure := self._mesh.structure) is None:
            return []
        return [(s, c, int(structure.sides[s, c])) for s, c in np.argwhere(structure.sides).tolist()]

    @cached_property
    def _joints(self) -> list[tuple[int, int, Active, int, bool]]:
        """The knot, the column, the active side, the joint, and whether the limit is reached there, or left."""
        structure, timeline, found = self._mesh.structure, self._mesh.timeline, []
        for knot in np.flatnonzero(timeline.kinds == SWITCH).tolist() if structure else ():
            assert structure
            before, after, joints = structure.sides[knot - 1], structure.sides[knot], structure.joints[knot]
            for column in np.flatnonzero((before != after) | (joints != JUMP)).tolist():
                joint = int(joints[column])
                sides = [int(side) % 2 * int(side) for side in (before[column], after[column])]
                side = joint if joint in (LOWER, UPPER) else sum(sides)
                if side:
                    found.append(
                        (knot, column, self._active(column, timeline.phase_of[knot], side), joint, not sides[0])
                    )
        return found

    def _active(self, column: int, phase: int, side: int) -> Active:
        assert self._mesh.structure
        if owner := int(self._mesh.structure.owners[phase, column, int(side > 0)]):
            return Active(Inequality(None, abs(owner) - 1), int(phase), int(np.sign(owner)))
        return Active(self._inequalities[column], int(phase), side)


def inequalities_of(elements: Elements) -> list[Inequality]:
    return elements.once("inequalities", lambda: inequalities(elements.statement))


def chain(elements: Elements, active: Active) -> list[ca.SX]:
    return elements.once(active, lambda: active.inequality.chain(elements.statement, active.phase, active.side))


def places_of(layout: Layout, rows: RowNumbers, inequality: Inequality, intervals: Array) -> tuple[Array, Array]:
    """The entries of x, or of g, at the nodes of these consecutive intervals, and the interval of each."""
    if inequality.leaf is None:
        assert inequality.row is not None
        return rows.path[inequality.row].node_rows(intervals), np.repeat(intervals, layout.mesh.degree)
    block = layout.blocks[inequality.leaf.name]
    skipped = int(block.form == "state")
    counts = block.terms[intervals] - skipped
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    first = block.offset + inequality.leaf.entry * block.per_entry + skipped + block.first[intervals]
    return np.repeat(first, counts) + steps, np.repeat(intervals, counts)
