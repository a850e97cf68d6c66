"""The margins of a sequence of arcs: functions of a solution that are positive for as long as those arcs are right.

They are the length of each arc, the clearance of each limit that is not reached, and the multiplier of each that is.
A limit has one for each interval, the least value of its polynomial there, so that nothing hides between the nodes.
"""

from collections.abc import Iterator
from enum import IntFlag, auto
from functools import cache
from typing import NamedTuple

import numpy as np

import ctopt

from .._accuracy.turns import ON_BOUND
from .._arrays import Array
from .._model.inequalities import Inequality
from .._model.symbols import Leaf
from .._solving.signs import has_reversed_arc
from .._solving.solved import Solved
from .._solving.switches import VANISHED
from .._transcription.junctions import inequalities_of, places_of
from .._transcription.polynomials import lagrange, quadrature
from .._transcription.structure import LOWER, SINGULAR, UPPER
from .._transcription.timeline import SWITCH

SAMPLES = np.linspace(0, 1, 33)  # in an interval
SHORTEST_ARC = 2e-3  # as a share of the horizon; nearer to no length, the transcription becomes singular
ACCURACY = 10.0  # that of a margin, as a multiple of the mesh's tolerance


class _Side(NamedTuple):
    inequality: Inequality
    phase: int
    side: int


class _Kind(IntFlag):
    """Of a margin. A clearance in the middle of an arc has none."""

    MULTIPLIER = auto()
    AT_SWITCH = auto()
    OF_STATE = auto()
    """The multipliers of such a limit swing from node to node, so only their mean has a meaning."""
    LOWERED = auto()
    """Of a control of a lower degree than the states' rates."""
    SINGULAR = auto()


class _Intervals(NamedTuple):
    """Some with equally many nodes, on one side of an inequality. The arrays have a row for each."""

    limit: _Side
    numbers: Array
    places: Array
    """Those of the nodes in x followed by g, with the node before the interval if the limit is continuous there."""
    of_gaps: Array
    of_multipliers: Array
    """The factors that free both of their units. Their signs say whether the limit is reached."""
    kinds: Array
    sampling: Array
    is_averaged: bool


class Contact(NamedTuple):
    """Where a singular control comes onto a bound. That begins an arc which is at first too slight to be solved for."""

    leaf: Leaf
    column: int
    """Its inequality's in the structure."""
    side: int
    interval: int


class Margins:
    """Each fails at a level of its own.

    One that has been clearly positive fails just above zero. Any other fails where its wrong sign costs about the
    tolerance. That cost is the square of the margin, or its cube beside a switch, where it is zero by rights.
    """

    def __init__(self, start: Solved, tolerance: float) -> None:
        self._collocation = collocation = start.discretisation.collocation
        switch = collocation.mesh.timeline.kinds == SWITCH
        self.arcs = np.flatnonzero(switch[:-1] | switch[1:])
        """The segments whose lengths are the first of the margins."""
        self._least, self._last = ACCURACY * tolerance, (start.result.x[:0], np.zeros(0))
        self._parts = list(self._read(start, tolerance**0.5))
        kinds = np.concatenate([0 * self.arcs, *(own.kinds for own in self._parts)])
        self._is_multiplier, self.is_at_switch, is_of_state, is_lowered, self._is_singular = (
            kinds & own > 0 for own in _Kind
        )
        self._noise = tolerance ** np.where(self.is_at_switch, 1 / 3, 1 / 2)
        is_rough = self._is_singular | (self._is_multiplier & (is_of_state | is_lowered))
        self.accuracy = np.where(is_rough[:, None], np.sqrt(tolerance) * ACCURACY ** np.array([-1, 1]), self._least)
        """A row for each: its likely error, and its worst."""
        first = self.at(start.result)
        self.lack_an_arc = bool(np.any(self._is_singular & (first <= self.accuracy[:, 0])))
        """Whether a singular control lies on its bound at the start, which the cost would hardly feel."""
        shares_impulse = self.is_at_switch & is_of_state & ~self._is_multiplier
        self.hold = bool(np.all((first > -self._noise) | shares_impulse))
        """Whether none has failed at the start."""
        self.hold &= not (self.lack_an_arc or has_reversed_arc(start))
        self.levels = 2 * np.minimum(first, 0.0) - self._noise
        self.levels[self._is_singular] = np.minimum(first[self._is_singular] - self._least, self._least)
        self.levels[: self.arcs.size] = np.minimum(SHORTEST_ARC, first[: self.arcs.size] / 2)
        self.history: list[Array] = []

    def __call__(self, result: ctopt.Result) -> float:
        """Negative once one of them has failed. It is 0 well within their accuracy, which ends the search for that."""
        lowest = float((self.at(result) - self.levels).min(initial=1.0))
        return lowest if abs(lowest) > self._least / ACCURACY**2 else 0.0

    def contact(self, result: ctopt.Result) -> Contact | None:
        """If the margin that is nearest to failing is the clearance of a singular control."""
        entry = int((self.at(result) - self.levels).argmin())
        if not self._is_singular[entry]:
            return None
        ends = self.arcs.size + np.cumsum([len(own.places) for own in self._parts])
        part = self._parts[k := int(np.searchsorted(ends, entry, "right"))]
        inequality, _, side = part.limit
        assert inequality.leaf
        column = inequalities_of(self._collocation.elements).index(inequality)
        return Contact(inequality.leaf, column, side, int(part.numbers[entry - ends[k]]))

    def blur(self, solved: Solved) -> Array:
        """For each interval, the error of a singular control whose clearance has failed here, or else 0.

        The error estimate forgives it, but it moves the transition.
        """
        if (contact := self.contact(solved.result)) is None:
            return np.zeros(solved.mesh.intervals)
        return solved.trajectory.smoothing(contact.leaf.name).jumps[:, contact.leaf.entry]

    def note(self, result: ctopt.Result) -> None:
        """The next point of the curve."""
        self.history.append(margins := self.at(result))
        self.levels = np.where((margins > self._noise) & (self.levels < 0), self._least, self.levels)

    def at(self, result: ctopt.Result) -> Array:
        if result.x is self._last[0]:
            return self._last[1]
        knots = self._collocation.knots(result.x, result.p)
        margins = [np.diff(knots)[self.arcs] / np.ptp(knots)]
        values, multipliers = np.concatenate((result.x, result.g)), np.concatenate((result.lam_x, result.lam_g))
        bounds = self._collocation.statement.bounds(result.p)
        steepest = 1.0
        for limit, _, places, of_gaps, of_multipliers, _, sampling, is_averaged in self._parts:
            gaps, pulls = limit.side * (self._value(limit, bounds) - values[places]), limit.side * multipliers[places]
            pulls = of_multipliers * np.where(of_multipliers > 0, pulls, np.maximum(pulls, 0.0))
            if is_averaged:
                pulls = pulls.sum(axis=1, keepdims=True)
            margins.append(((of_gaps * gaps + pulls) @ sampling).min(axis=1))
            steepest = max(steepest, 0.0 if is_averaged else pulls.max(initial=0.0))
        # Toward the edge of what the arcs can reach, the multipliers grow without limit, and their errors with them.
        self._last = result.x, np.concatenate(margins) / np.where(self._is_multiplier, steepest, 1.0)
        return self._last[1]

    def _value(self, limit: _Side, bounds: dict[str, Array]) -> float:
        return float(self._collocation.limits_of(limit.inequality, limit.phase, bounds)[int(limit.side > 0)])

    def _read(self, start: Solved, noise: float) -> Iterator[_Intervals]:
        collocation, bounds = self._collocation, self._collocation.statement.bounds(start.result.p)
        if collocation.statement.timing.lags:  # no arcs are imposed, and the tracer follows each node
            return
        for phase, dynamics in enumerate(collocation.statement.dynamics):
            for own in inequalities_of(collocation.elements):
                if own.leaf.name in dynamics.declarations if own.leaf else own.row in dynamics.path.numbers:
                    for limit in _Side(own, phase, LOWER), _Side(own, phase, UPPER):
                        if np.isfinite(value := self._value(limit, bounds)):
                            yield from _intervals(start, limit, value, noise)


def _intervals(start: Solved, limit: _Side, value: float, noise: float) -> Iterator[_Intervals]:
    (inequality, phase, side), (leaf, row), result = limit, limit.inequality, start.result
    collocation, problem, mesh = start.discretisation.collocation, start.discretisation.problem, start.mesh
    dynamics, offset = collocation.statement.dynamics[phase], 0 if leaf else result.x.size
    places, intervals = places_of(collocation.layout, collocation.rows, inequality, mesh.of_phase(phase))
    values, multipliers = (result.x[places], result.lam_x[places]) if leaf else (result.g[places], result.lam_g[places])
    gaps, cost = np.abs(value - values), start.cost_scale or 1.0
    size = start.discretisation.scales[leaf.name][leaf.entry] if leaf else gaps.max() or 1.0
    if not leaf and multipliers.all():  # a row that is active throughout has no size of its own
        size = cost / np.abs(multipliers).sum()
    elif leaf and not gaps.any():  # and a control that rests throughout leaves the cost without one
        cost = size * np.abs(multipliers).sum() or cost

    held = [own.places for own in collocation.held if own.active == limit]
    dropped = [
        own for other, own in collocation.junctions.dropped(collocation.layout, collocation.rows) if other == inequality
    ]
    is_held, is_dropped = (np.isin(places, np.concatenate([places[:0], *own])) for own in (held, dropped))
    is_fixed = problem.lbx[places] == problem.ubx[places] if leaf else is_held
    is_of_state = bool(leaf in dynamics.states if leaf else dynamics.at_edges[dynamics.path.numbers.index(row or 0)])
    shares = np.diff(mesh.positions(collocation.knots(result.x, result.p)))[intervals] / len(mesh.timeline.phases)
    counts = np.bincount(intervals)[intervals]
    weights = (
        shares if is_of_state else shares * np.concatenate([quadrature(own) for own in np.bincount(intervals) if own])
    )
    goes_on = (leaf in dynamics.states) | ((mesh.left[intervals] > 0) & (counts > 1))
    column = inequalities_of(collocation.elements).index(inequality)
    kinds, is_imposed = _Kind.OF_STATE * is_of_state + _Kind.LOWERED * (counts < mesh.degree), counts < 0
    if structure := mesh.structure:
        # With the full degree, a control that is off its bounds keeps another limit.
        kinds += _Kind.SINGULAR * (
            (structure.sides[mesh.segment[intervals], column] == SINGULAR) & (counts < mesh.degree)
        )
        is_imposed = structure.imposed[mesh.segment[intervals], column]
        # Where several controls switch at one time, only the sum of their switching functions is zero.
        turns = structure.sides[1:] * structure.sides[:-1] == LOWER * UPPER
        switches = mesh.knots[1:-1][(mesh.timeline.kinds[1:-1] == SWITCH) & (turns.sum(axis=1) < 2)]
        kinds += _Kind.AT_SWITCH * np.isin(intervals, [switches - 1, switches])

    for count, has_start in set(zip(counts.tolist(), goes_on.tolist())):
        nodes = np.flatnonzero((counts == count) & (goes_on == has_start)).reshape(-1, count)
        is_on = ((is_held | (~is_imposed & (gaps <= ON_BOUND * size))) & ~is_dropped)[nodes].all(axis=1, keepdims=True)
        own = np.column_stack((places[nodes[:, 0]] - 1, places[nodes])) if has_start else places[nodes]
        nodes = np.column_stack((np.maximum(nodes[:, 0] - 1, 0), nodes)) if has_start else nodes
        # The multiplier of a node that is fixed on its own, as at a junction or an end, is an impulse.
        factors = np.where(is_on, 1.0, -1.0 * ~is_fixed[nodes]) * size / cost / np.maximum(weights[nodes], VANISHED)
        factors[:, 0] *= not (has_start and is_of_state)
        # Nothing keeps a limit that is left out, so it has failed once it is passed by the tolerance.
        of_gaps = np.where(is_on, -1.0, np.where(is_dropped[nodes[:, -1:]], 1 / noise, 1.0)) / size
        own_kinds = kinds[nodes[:, -1]] + _Kind.MULTIPLIER * np.ravel(is_on)
        sampling, numbers = _sampling(own.shape[1], has_start), intervals[nodes[:, -1]]
        yield _Intervals(limit, numbers, own + offset, of_gaps, factors, own_kinds, sampling, is_of_state)

    if mesh.structure and is_of_state:
        touches = np.isin(intervals + 1, mesh.knots[mesh.structure.joints[:, column] == side]) & is_held
        own = places[touches, None] + offset
        kinds = np.full(own.size, _Kind.MULTIPLIER)
        factors = np.full(own.shape, size / cost)
        yield _Intervals(limit, intervals[touches], own, 0.0 * own, factors, kinds, np.ones((1, 1)), False)


@cache
def _sampling(count: int, has_start: bool) -> Array:
    return lagrange(count, has_start, SAMPLES).T if count > 1 else np.ones((1, 1))
