"""Where one inequality turns from one side to another, as its values at the nodes show."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._model.symbols import Leaf
from .._transcription.collocation import Collocation
from .._transcription.junctions import Active, chain
from .._transcription.mesh import Places
from .._transcription.smoothing import ROUGH
from .._transcription.structure import FREE, JUMP, LOWER, SINGULAR, SMOOTH, UPPER
from .._transcription.trajectory import Trajectory

ON_BOUND = 1e-6  # as a share of the variation
RINGING = 3.0  # the least factor by which the swings beside a missing arc fade in an interval. At degree 4 it is 8
CONTINUOUS = 0.3  # a control that leaves its bound by less than this share of its variation in one node does not jump


class Turn(NamedTuple):
    """From `time` on, the inequality has this `side`."""

    time: float
    side: int
    joint: int


class Nodes(NamedTuple):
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

    def part(self, chosen: Array | slice) -> "Nodes":
        arrays = "times", "weights", "intervals", "values", "multipliers", "sides"
        return self._replace(**{name: getattr(self, name)[chosen] for name in arrays})

    def between(self, k: int) -> float:
        """The time between node k and the one before, as their weights divide it."""
        same = np.flatnonzero(self.intervals == self.intervals[k])
        return float(self.times[same[-1]] - self.weights[k : same[-1] + 1].sum())


def runs(values: Array) -> Iterator[tuple[int, int, int]]:
    """Each value, and where its run starts and stops."""
    start = 0
    for value, run in groupby(values.tolist()):
        yield value, start, (start := start + len(list(run)))


def _turns(pieces: list[tuple[float, int]]) -> tuple[int, list[Turn]]:
    """From sides with their starting times."""
    kept = [next(run) for _, run in groupby(pieces, key=lambda piece: piece[1])]
    return kept[0][1], [Turn(time, side, JUMP) for time, side in kept[1:]]


def throughout(nodes: Nodes, is_linear: bool) -> tuple[int, list[Turn], bool]:
    return SINGULAR if is_linear and nodes.sides[0] == FREE else int(nodes.sides[0]), [], True


def with_early_arc(trajectory: Trajectory, leaf: Leaf, nodes: Nodes, turns: list[Turn]) -> tuple[int, list[Turn]]:
    """The first side and the turns of a control that is free at its first node. Before that, it may pass a bound."""
    place = Places(nodes.intervals[:1], np.zeros(1))
    start, value = place.among(trajectory.edges)[0], trajectory.values(leaf.name, place, cut=False)[0, leaf.entry]
    limit, ahead = value.clip(*nodes.limits), nodes.values[0]
    is_smooth = trajectory.smoothing(leaf.name).jumps[nodes.intervals[0], leaf.entry] < ROUGH / 100
    if not (is_smooth and abs(value - limit) > 100 * ON_BOUND * nodes.variation > 0):
        return FREE, turns
    time = start + (nodes.times[0] - start) * (value - limit) / (value - ahead)
    return UPPER if value > limit else LOWER, [Turn(time, FREE, SMOOTH), *turns]


def of_linear_control(nodes: Nodes) -> tuple[int, list[Turn], bool]:
    """It is on a bound, or singular. Each switch is put where it keeps the control's integral."""
    firsts = np.flatnonzero(np.diff(nodes.intervals, prepend=-1))
    lowest, highest = np.minimum.reduceat(nodes.sides, firsts), np.maximum.reduceat(nodes.sides, firsts)
    whole, firsts = np.where(lowest == highest, lowest, FREE), np.append(firsts, nodes.sides.size)
    pieces, is_clear = [], True
    for side, first, last in runs(whole):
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


def _bangs(nodes: Nodes, start: float, before: int | None, after: int | None) -> Iterator[tuple[float, int]]:
    """Nodes between the bounds stand for a switch, or for a short arc on the other bound."""
    time, sides = start, nodes.sides.tolist()
    for side, first, last in runs(nodes.sides):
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


def _singular(nodes: Nodes, start: float, before: int | None, after: int | None) -> Iterator[tuple[float, int]]:
    groups = nodes.intervals - nodes.intervals[0]
    widths = np.bincount(groups, nodes.weights)
    means = np.bincount(groups, nodes.weights * nodes.values) / np.where(widths == 0, 1.0, widths)

    def on_bound(side: int, outer: int, inner: int) -> float:
        """How much of the outermost interval."""
        bound = nodes.limits[int(side > 0)]
        level = means[inner] if means.size > 2 else np.median(nodes.values)
        return float(
            widths[outer]
            * np.clip((means[outer] - level) / ((bound - level) or 1.0), 0.0, 0.9 if means.size > 1 else 0.4)
        )

    before = before or int(nodes.sides[0]) or _ringing(means, nodes.limits)
    after = after or int(nodes.sides[-1]) or _ringing(means[::-1], nodes.limits)
    if before:
        yield start, before
    yield start + (on_bound(before, 0, 1) if before else 0.0), SINGULAR
    if after:
        yield start + widths.sum() - on_bound(after, -1, -2), after


def _ringing(means: Array, limits: Array) -> int:
    """The side of an arc that is too short for any node, before the intervals in which a control has these means.

    A singular control that stands in for it swings from one interval to the next, ever less.
    """
    moves = -np.diff(means[:4])
    if moves.size < 3 or not np.all(moves[:-1] * moves[1:] < -RINGING * moves[1:] ** 2):
        return FREE
    side = UPPER if moves[0] > 0 else LOWER
    return side if abs(moves[0]) > ON_BOUND**0.5 * abs(limits[int(side > 0)] - means[1]) else FREE


def of_other(
    collocation: Collocation, trajectory: Trajectory, active: Active, nodes: Nodes, shallow: float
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


def _at_nodes(nodes: Nodes, is_regular: bool) -> tuple[int, list[Turn]]:
    """For an inequality that holds a control, which meets it node by node."""
    sides, turns = nodes.sides, []
    for k in (np.flatnonzero(np.diff(sides)) + 1).tolist():
        small = abs(nodes.values[k] - nodes.values[k - 1]) <= CONTINUOUS * nodes.variation
        smooth = is_regular and small and FREE in sides[k - 1 : k + 1]
        turns.append(
            Turn(_crossing(nodes, sides, k) if smooth else nodes.between(k), int(sides[k]), SMOOTH if smooth else JUMP)
        )
    return int(sides[0]), turns


def _crossing(nodes: Nodes, sides: Array, k: int) -> float:
    """Where the line through the two nearest free nodes meets the limit, between node k and the one before."""
    (on, near, far), (first, last) = (k, k - 1, k - 2) if sides[k] else (k - 1, k, k + 1), nodes.times[k - 1 : k + 1]
    if not 0 <= far < sides.size or sides[far] or nodes.values[far] == nodes.values[near]:
        return float(first + last) / 2
    share = (nodes.values[on] - nodes.values[near]) / (nodes.values[near] - nodes.values[far])
    return float(np.clip(nodes.times[near] + share * (nodes.times[near] - nodes.times[far]), first, last))


def _of_state(nodes: Nodes, order: int, joint: int, shallow: float, degree: int) -> tuple[int, list[Turn], bool]:
    """A discrete solution meets such a limit at some nodes of an arc only, and most firmly at its two ends."""
    strong = np.abs(nodes.multipliers) > ON_BOUND * np.abs(nodes.multipliers).max()
    contacts = np.flatnonzero((nodes.sides != FREE) & (strong | ~strong.any()))
    groups: list[list[int]] = []
    for k in contacts.tolist():
        last = groups[-1][-1] if groups else None
        if last is not None and nodes.sides[last] == nodes.sides[k]:
            dip = np.abs(nodes.values[last : k + 1] - nodes.values[k]).max() / nodes.variation
            # A limit of order 1 has no touch points. Controls in steps meet it once in an interval or two.
            is_near = k - last < 2 * degree if order == 1 else k - last <= degree and dip <= 30 * shallow
            if dip <= shallow or is_near:
                groups[-1].append(k)
                continue
        groups.append([k])
    first_side, turns, is_clear, final = FREE, [], True, nodes.times.size - 1
    for group in groups:
        first, last, side = group[0], group[-1], int(nodes.sides[group[0]])
        # An arc that reaches an end of the stretch may have no multiplier there.
        first = 0 if np.all(nodes.sides[:first] == side) else first
        last = final if np.all(nodes.sides[last:] == side) else last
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
