"""Reading from a solution where each inequality is active, and how its arcs join."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

import ctopt

from .._arrays import Array
from .._model.inequalities import Inequality
from .._transcription.collocation import Collocation
from .._transcription.junctions import Active, chain, inequalities_of, places_of
from .._transcription.polynomials import quadrature, radau
from .._transcription.structure import FREE, JUMP, LOWER, SINGULAR, SMOOTH, UPPER
from .._transcription.timeline import SWITCH
from .._transcription.trajectory import Trajectory

ON_BOUND = 1e-6  # as a share of the variation
SHALLOW = 1e-3  # two contacts of a state with its limit lie on one arc if it stays this near in between
CONTINUOUS = 0.3  # a control that leaves its bound by less than this share of its variation in one node does not jump


class Turn(NamedTuple):
    """From `time` on, the inequality has this `side`."""

    time: float
    side: int
    joint: int


class Stretch(NamedTuple):
    """The arcs of one inequality between two knots that are no switches."""

    column: int
    phase: int
    number: int
    """Of the knot that it starts at, among those that are no switches."""
    start: float
    end: float
    side: int
    turns: tuple[Turn, ...]
    is_clear: bool = True
    """False if the mesh is too coarse to tell, or if such arcs cannot be imposed."""
    is_tidied: bool = False
    """True if it says more than the solution does, so that it is worth imposing even without a turn."""


class Contact(NamedTuple):
    segment: int
    column: int
    is_imposed: bool
    """Whether the arc there was chosen to be off the limit."""
    nodes: int
    """How many of them a multiplier holds."""
    excess: float
    """How far the limit is passed, as a share of the variation."""


class _Nodes(NamedTuple):
    """One inequality at the nodes of a stretch."""

    times: Array
    weights: Array
    intervals: Array
    values: Array
    multipliers: Array
    sides: Array
    """Those of the limits that the values are on."""
    limits: Array
    variation: float

    def part(self, chosen: Array | slice) -> "_Nodes":
        arrays = "times", "weights", "intervals", "values", "multipliers", "sides"
        return self._replace(**{name: getattr(self, name)[chosen] for name in arrays})

    def between(self, k: int) -> float:
        """The time between node k and the one before, as their weights divide it."""
        same = np.flatnonzero(self.intervals == self.intervals[k])
        return float(self.times[same[-1]] - self.weights[k : same[-1] + 1].sum())


def read(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, shallow: float = SHALLOW, least: float = 0.0
) -> list[Stretch]:
    """The stretches in which an inequality is active anywhere, or is a linear control.

    Where such a control is on a bound that is worth less than `least` to the cost, it counts as singular.
    """
    statement, mesh, found = collocation.statement, collocation.mesh, []
    fixed = mesh.knots[mesh.timeline.kinds != SWITCH]
    for phase, dynamics in enumerate(statement.dynamics):
        intervals = mesh.of_phase(phase)
        edges = fixed[(fixed >= intervals[0]) & (fixed <= intervals[-1] + 1)]
        for column, inequality in enumerate(inequalities_of(collocation.elements)):
            if (
                not inequality.is_in(statement, phase)
                or (nodes := _nodes(collocation, trajectory, result, inequality, phase)) is None
            ):
                continue
            cuts, is_linear = np.searchsorted(nodes.intervals, edges), inequality.leaf in dynamics.linear
            if is_linear and least and inequality.leaf not in [leaf for leaf, _ in dynamics.simple_rows.values()]:
                for _, first, last in list(_runs(nodes.sides)):
                    nodes.sides[first:last] *= np.abs(nodes.multipliers[first:last]).sum() * nodes.variation >= least
            for k, (first, last) in enumerate(zip(cuts, cuts[1:])):
                number, (start, end) = int(np.searchsorted(fixed, edges[k])), trajectory.edges[edges[k : k + 2]]
                own = nodes.part(slice(first, last))
                # Where the switching function ends at zero, nothing holds the last node.
                if is_tidied := bool(
                    is_linear and own.sides.size > 2 and own.sides[-3] == own.sides[-2] not in (FREE, own.sides[-1])
                ):
                    own.sides[-1] = own.sides[-2]
                if np.all(own.sides == own.sides[0]) or end <= start:
                    side, turns, is_clear = _throughout(own, is_linear)
                elif is_linear:
                    side, turns, is_clear = _of_linear_control(own)
                else:
                    active = Active(inequality, phase, int(own.sides[own.sides != FREE][0]))
                    side, turns, is_clear = _of_other(collocation, trajectory, active, own, shallow)
                found.append(Stretch(column, phase, number, start, end, side, tuple(turns), is_clear, is_tidied))
    return found


def contacts(collocation: Collocation, trajectory: Trajectory, result: ctopt.Result) -> Iterator[Contact]:
    """Wherever a limit is reached in a segment whose arc does not hold it."""
    mesh, structure = collocation.mesh, collocation.mesh.structure
    for column, inequality in enumerate(inequalities_of(collocation.elements)):
        for phase in range(len(collocation.statement.dynamics)):
            is_in = inequality.is_in(collocation.statement, phase)
            if not is_in or (nodes := _nodes(collocation, trajectory, result, inequality, phase)) is None:
                continue
            beyond = np.maximum(nodes.limits[0] - nodes.values, nodes.values - nodes.limits[1])
            segments = mesh.segment[nodes.intervals]
            for segment, count in enumerate(np.bincount(segments, nodes.sides != FREE).tolist()):
                if count and not (structure and structure.sides[segment, column] in (LOWER, UPPER)):
                    excess = float(beyond[segments == segment].max() / (nodes.variation or 1.0))
                    held = int(np.count_nonzero((nodes.sides * nodes.multipliers)[segments == segment]))
                    yield Contact(segment, column, bool(structure and structure.imposed[segment, column]), held, excess)


def _nodes(
    collocation: Collocation, trajectory: Trajectory, result: ctopt.Result, inequality: Inequality, phase: int
) -> _Nodes | None:
    statement, mesh, leaf = collocation.statement, collocation.mesh, inequality.leaf
    limits = (
        trajectory.bounds[leaf.name][phase, leaf.entry] if leaf else np.array(statement.path[inequality.row or 0][1:3])
    )
    is_linear = leaf in statement.dynamics[phase].linear
    if not (np.isfinite(limits).any() or is_linear):
        return None
    places, intervals = places_of(collocation.layout, collocation.rows, inequality, mesh.of_phase(phase))
    values, multipliers = (result.x[places], result.lam_x[places]) if leaf else (result.g[places], result.lam_g[places])
    variation = float(np.ptp(values))
    near = ON_BOUND * variation + 1e-12 * np.abs(values)
    sides = np.where(values <= limits[0] + near, LOWER, np.where(values >= limits[1] - near, UPPER, FREE))
    if not (sides.any() or is_linear):
        return None
    if mesh.structure and mesh.structure.dropped:  # such a limit has no multiplier to show that it is reached
        column = inequalities_of(collocation.elements).index(inequality)
        dropped = np.isin(mesh.segment[intervals], [k for k, own in mesh.structure.dropped if own == column])
        multipliers = np.where(dropped, sides * max(np.abs(multipliers).max(), 1.0), multipliers)
    counts = np.bincount(intervals - intervals[0]).tolist()
    local, weights = (np.concatenate([table(count) for count in counts]) for table in (radau, quadrature))
    widths = np.diff(trajectory.edges)[intervals]
    return _Nodes(
        trajectory.edges[intervals] + local * widths,
        weights * widths,
        intervals,
        values,
        multipliers,
        sides,
        limits,
        variation,
    )


def _runs(values: Array) -> Iterator[tuple[int, int, int]]:
    """Each value, and where its run starts and stops."""
    start = 0
    for value, run in groupby(values.tolist()):
        yield value, start, (start := start + len(list(run)))


def _turns(pieces: list[tuple[float, int]]) -> tuple[int, list[Turn]]:
    """From sides with their starting times."""
    kept = [next(run) for _, run in groupby(pieces, key=lambda piece: piece[1])]
    return kept[0][1], [Turn(time, side, JUMP) for time, side in kept[1:]]


def _throughout(nodes: _Nodes, is_linear: bool) -> tuple[int, list[Turn], bool]:
    return SINGULAR if is_linear and nodes.sides[0] == FREE else int(nodes.sides[0]), [], True


def _of_linear_control(nodes: _Nodes) -> tuple[int, list[Turn], bool]:
    """It is on a bound, or singular. Each switch is put where it keeps the control's integral."""
    firsts = np.flatnonzero(np.diff(nodes.intervals, prepend=-1))
    lowest, highest = np.minimum.reduceat(nodes.sides, firsts), np.maximum.reduceat(nodes.sides, firsts)
    whole, firsts = np.where(lowest == highest, lowest, FREE), np.append(firsts, nodes.sides.size)
    pieces, is_clear = [], True
    for side, first, last in _runs(whole):
        own, start = nodes.part(slice(firsts[first], firsts[last])), nodes.between(firsts[first])
        before, after = int(whole[first - 1]) if first else None, int(whole[last]) if last < whole.size else None
        changes = np.count_nonzero(np.diff(own.sides[own.sides != FREE]))
        if side:
            pieces.append((start, side))
        elif np.count_nonzero(own.sides == FREE) <= (2 if last - first > 1 else 3) and changes <= last - first + 1:
            if np.isfinite(nodes.limits).all():
                pieces += _bangs(own, start, before, after)
            else:
                pieces, is_clear = [*pieces, (start, SINGULAR)], False
        else:
            pieces += _singular(own, start, before, after)
    return *_turns(pieces), is_clear


def _bangs(nodes: _Nodes, start: float, before: int | None, after: int | None) -> Iterator[tuple[float, int]]:
    """Nodes between the bounds stand for a switch, or for a short arc on the other bound."""
    time, sides = start, nodes.sides.tolist()
    for side, first, last in _runs(nodes.sides):
        length = float(nodes.weights[first:last].sum())
        if side:
            yield time, side
        else:
            upper = float(
                nodes.weights[first:last] @ (nodes.values[first:last] - nodes.limits[0]) / np.ptp(nodes.limits)
            )
            shares = {UPPER: upper, LOWER: length - upper}
            left, right = sides[first - 1] if first else before, sides[last] if last < len(sides) else after
            left = left or -(right or UPPER)
            lead = shares[left] / (2 if left == right else 1)
            yield from [(time, left), (time + lead, -left), *[(time + lead + shares[-left], left)] * (left == right)]
        time += length


def _singular(nodes: _Nodes, start: float, before: int | None, after: int | None) -> Iterator[tuple[float, int]]:
    groups = nodes.intervals - nodes.intervals[0]
    widths = np.bincount(groups, nodes.weights)
    means = np.bincount(groups, nodes.weights * nodes.values) / np.where(widths == 0, 1.0, widths)

    def on_bound(side: int, outer: int, inner: int) -> float:
        """How much of the outermost interval."""
        bound, level = (
            nodes.limits[int(side > 0)],
            means[inner] if means.size > 2 else np.median(nodes.values),
        )
        return float(
            widths[outer]
            * np.clip((means[outer] - level) / ((bound - level) or 1.0), 0.0, 0.9 if means.size > 1 else 0.4)
        )

    if before:
        yield start, before
    yield start + (on_bound(before, 0, 1) if before else 0.0), SINGULAR
    if after:
        yield start + widths.sum() - on_bound(after, -1, -2), after


def _of_other(
    collocation: Collocation, trajectory: Trajectory, active: Active, nodes: _Nodes, shallow: float
) -> tuple[int, list[Turn], bool]:
    dynamics, rows = collocation.statement.dynamics[active.phase], chain(collocation.elements, active)
    reached = dynamics.stated.piecewise(rows[-1])
    # Only what is itself off its bounds can keep a limit. Else that is redundant, as an empty tank's while coasting.
    values = trajectory.columns(
        reached, trajectory.locate(nodes.times[nodes.sides != FREE], "left", active.phase), raw=True
    )
    bounds = np.array([trajectory.bounds[leaf.name][active.phase, leaf.entry] for leaf in reached]).reshape(-1, 2)
    margin = ON_BOUND * np.nan_to_num(np.ptp(bounds, axis=1), posinf=0.0)
    is_free = ((values > bounds[:, 0] + margin) & (values < bounds[:, 1] - margin)).mean(axis=0) > 0.5
    keepers = [leaf for leaf, free in zip(reached, is_free) if free or leaf == active.inequality.leaf]
    is_regular = any(leaf not in dynamics.linear for leaf in keepers)
    if len(rows) == 1 and reached:
        return *_at_nodes(nodes, is_regular), bool(keepers)
    side, turns, is_clear = _of_state(
        nodes, len(rows) - 1, SMOOTH if is_regular else JUMP, shallow, collocation.mesh.degree
    )
    only_touches = all(turn.joint in (LOWER, UPPER) for turn in turns)
    return side, turns, is_clear and bool(keepers or (reached and only_touches))


def _at_nodes(nodes: _Nodes, is_regular: bool) -> tuple[int, list[Turn]]:
    """For an inequality that holds a control, which meets it node by node."""
    sides = nodes.sides.copy()
    for lone in np.flatnonzero((sides[1:-1] == FREE) & (sides[:-2] * sides[2:] < 0)) + 1:
        sides[lone] = LOWER if nodes.values[lone] < nodes.limits.mean() else UPPER
    turns = []
    for k in (np.flatnonzero(np.diff(sides)) + 1).tolist():
        small = abs(nodes.values[k] - nodes.values[k - 1]) <= CONTINUOUS * nodes.variation
        smooth = is_regular and small and FREE in sides[k - 1 : k + 1]
        turns.append(
            Turn(_crossing(nodes, sides, k) if smooth else nodes.between(k), int(sides[k]), SMOOTH if smooth else JUMP)
        )
    return int(sides[0]), turns


def _crossing(nodes: _Nodes, sides: Array, k: int) -> float:
    """Where the line through the two nearest free nodes meets the limit, between node k and the one before."""
    (on, near, far), (first, last) = (k, k - 1, k - 2) if sides[k] else (k - 1, k, k + 1), nodes.times[k - 1 : k + 1]
    if not 0 <= far < sides.size or sides[far] or nodes.values[far] == nodes.values[near]:
        return float(first + last) / 2
    share = (nodes.values[on] - nodes.values[near]) / (nodes.values[near] - nodes.values[far])
    return float(np.clip(nodes.times[near] + share * (nodes.times[near] - nodes.times[far]), first, last))


def _of_state(nodes: _Nodes, order: int, joint: int, shallow: float, degree: int) -> tuple[int, list[Turn], bool]:
    """A discrete solution meets such a limit at some nodes of an arc only, and most firmly at its two ends."""
    strong = np.abs(nodes.multipliers) > ON_BOUND * np.abs(nodes.multipliers).max()
    contacts = np.flatnonzero((nodes.sides != FREE) & (strong | ~strong.any()))
    groups: list[list[int]] = []
    for k in contacts.tolist():
        last = groups[-1][-1] if groups else None
        if last is not None and nodes.sides[last] == nodes.sides[k]:
            dip = np.abs(nodes.values[last : k + 1] - nodes.values[k]).max() / nodes.variation
            if dip <= shallow or (k - last <= degree and dip <= 30 * shallow):
                groups[-1].append(k)
                continue
        groups.append([k])
    first_side, turns, is_clear, final = FREE, [], True, nodes.times.size - 1
    for group in groups:
        first, last, side = group[0], group[-1], int(nodes.sides[group[0]])
        # An arc that reaches an end of the stretch may have no multiplier there.
        first, last = (
            0 if np.all(nodes.sides[:first] == side) else first,
            final if np.all(nodes.sides[last:] == side) else last,
        )
        if last - first > 1:
            is_clear &= order <= 2
            first_side = side if first == 0 else first_side
            turns += [Turn(nodes.times[first], side, joint)] * int(first > 0) + [
                Turn(nodes.times[last], FREE, joint)
            ] * int(last < final)
        elif last < final:
            is_clear &= order > 1 and first > 0
            turns.append(
                Turn(np.average(nodes.times[group], weights=np.abs(nodes.multipliers[group]) + 1e-300), FREE, side)
            )
    return first_side, turns, is_clear


def imposed(collocation: Collocation, knots: Array) -> list[Stretch]:
    """The stretches of a mesh's own structure, when its knots have these times."""
    timeline, structure, found = collocation.mesh.timeline, collocation.mesh.structure, []
    fixed = np.flatnonzero(timeline.kinds != SWITCH).tolist()
    for number, (first, last) in enumerate(zip(fixed, fixed[1:])) if structure else ():
        assert structure
        for column in np.flatnonzero(structure.imposed[first]).tolist():
            sides, joints = structure.sides[:, column].tolist(), structure.joints[:, column].tolist()
            turns = [
                Turn(knots[k], sides[k], joints[k])
                for k in range(first + 1, last)
                if sides[k] != sides[k - 1] or joints[k]
            ]
            found.append(
                Stretch(
                    column,
                    timeline.phase_of[first],
                    number,
                    knots[first],
                    knots[last],
                    sides[first],
                    tuple(turns),
                    is_tidied=True,
                )
            )
    return found
