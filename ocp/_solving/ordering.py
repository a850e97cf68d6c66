"""Letting knots change places, as when a free final time passes a breakpoint of the data.

On one timeline the problem is smooth, and a knot can at most reach its neighbour. A solution that presses
against one is tried on the other side too. It is final when neither side is better, which may be at the kink.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

import ctopt

from .._accuracy.arcs import WEAK
from .._arrays import Array
from .._model.timing import Timing
from .._transcription.mesh import Mesh
from .._transcription.timeline import NUDGE, SWITCH, Timeline, arrange, contents, push_along
from .discretisation import Discretisation
from .solved import Settings, Solved
from .starts import PATIENCE

MOST_ORDERS = 200
MOST_FAILURES = 12
PASSED_OVER = 0.0, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875
DRIFT = 0.25  # a polynomial is read this share of its interval away from where the mesh was made for
PROBE = 1e-3  # as a share of the horizon
SAME_COST = 1e-10
MOST_GROWTH = 4.0  # of the horizon, from one order to the next after a failure


def is_in_order(discretisation: Discretisation, x: Array, p: Array) -> bool:
    """Whether the mesh has the knots that the model has at this point, in their order, with the same between them."""
    timeline, constants = discretisation.mesh.timeline, discretisation.constants(x, p)
    if np.array_equal(constants, timeline.constants):
        return True
    knots, close = discretisation.collocation.knots(x, p), 10 * timeline.resolution
    if not np.diff(knots).min() >= -close:
        return False
    if (timing := discretisation.statement.timing).is_plain:
        return True
    if timing.lags and not _drift(discretisation, knots, constants) <= DRIFT:
        return False
    ours, theirs = knots[timeline.kinds != SWITCH], arrange(discretisation.statement, constants).times_at(constants)
    moments = knots[np.abs(timeline.times - timeline.moments[:, None]).argmin(axis=1)]
    misplaced = np.abs(moments - timing.stated(constants)[2].values).max(initial=0.0)
    if max(_farthest(ours, theirs), _farthest(theirs, ours), misplaced) > close:
        return False
    now, then = contents(timing, timeline, knots, constants), _contents(timing, timeline)
    return bool(np.array_equal(now[np.diff(knots) > close], then[np.diff(knots) > close], equal_nan=True))


def _drift(discretisation: Discretisation, knots: Array, constants: Array) -> float:
    """How far a delayed time has moved from the place that it is read at, in widths of that interval."""
    mesh, timing, found = discretisation.mesh, discretisation.statement.timing, 0.0
    then, now, nodes = mesh.edges(mesh.timeline.times), mesh.edges(knots), mesh.nodes()
    for before, lag in zip(*(timing.lengths_of_lags(own).values for own in (mesh.timeline.constants, constants))):
        source, is_read = mesh.earlier(then, nodes, before), nodes.among(then) - before > then[0]
        widths = np.diff(now)[source.interval] + NUDGE * np.ptp(now)
        found = np.max(np.abs(nodes.among(now) - lag - source.among(now)) / widths, where=is_read, initial=found)
    return float(found)


def _contents(timing: Timing, timeline: Timeline) -> Array:
    return contents(timing, timeline, timeline.times, timeline.constants)


def is_pressed(discretisation: Discretisation, lam_x: Array) -> bool:
    """Whether a knot is held back only by its neighbour."""
    return bool((lam_x[discretisation.length_places] < 0).any())


def _farthest(times: Array, others: Array) -> float:
    others = np.sort(others)
    after = np.searchsorted(others, times).clip(1, others.size - 1)
    return float(np.minimum(np.abs(others[after] - times), np.abs(others[after - 1] - times)).max())


def mesh_on(timeline: Timeline, mesh: Mesh, knots: Array) -> Mesh:
    """The spacing that a mesh has when its knots have these times, on another timeline."""
    moved = Mesh.through(timeline, mesh.degree, mesh.positions(np.maximum.accumulate(knots)))
    return replace(moved, widened=mesh.widened)


def settled(solved: Solved, settings: Settings, afresh: Callable[[Timeline], Solved] | None = None) -> Solved:
    """The best solution among neighbouring orders. After a failure, `afresh` solves on a timeline from the guesses."""
    statement, first = solved.discretisation.statement, solved
    if statement.timing.keeps_order or solved.mesh.is_chosen:
        return solved
    best: Solved | None = None
    trials: list[_Trial] = []
    unit = np.ptp(solved.mesh.timeline.times)
    seen, stride, failures = {_key(statement.timing, solved.mesh.timeline, unit)}, 0, 0
    for _ in range(MOST_ORDERS):
        if solved.status == ctopt.Status.STOPPED or (settings.is_spent and not solved.success):
            return (best or solved).failing(solved.status, solved.message)
        if solved.success and not is_in_order(solved.discretisation, solved.result.x, solved.result.p):
            trials[:0] = _toward(solved)
        elif solved.success and (best is None or solved.result.f < best.result.f - SAME_COST * abs(best.result.f)):
            best, trials = solved, [*_crossings(solved, stride), *_crossings(solved, 0), *_probes(solved)]
        elif not solved.success and best is None and (failures := failures + 1) <= MOST_FAILURES:
            trials = [*_after_failure(solved, stride), *trials]
        elif not solved.success and best and stride <= 1 and solved.status != ctopt.Status.INFEASIBLE:
            message = f"The solution lies at a breakpoint, and the solve beyond that failed. {solved.message}"
            return best.failing(solved.status, message)
        while trials and (key := trials[0].key(timeline := arrange(statement, trials[0].constants), unit)) in seen:
            trials.pop(0)
        if not trials:
            break
        (source, _, stride, opening), plan = trials.pop(0), solved.discretisation.plan
        seen.add(key)
        if source.success or afresh is None:
            knots = source.discretisation.collocation.knots(source.result.x, source.result.p)
            mesh = plan.mesh(statement, timeline) if plan else mesh_on(timeline, source.mesh, knots)
            solved = source.on(mesh, settings, PATIENCE if best and stride > 1 else inf, opening)
            solved.discretisation.plan = plan
        else:
            solved = afresh(timeline)
    else:
        return (best or solved).failing(
            ctopt.Status.LIMIT, f"The free times had not settled after passing {MOST_ORDERS} breakpoints."
        )
    if best or not first.success:
        return best or first
    return first.failing(
        ctopt.Status.STALLED, "No order of the free times and the breakpoints agrees with its own solution."
    )


class _Trial(NamedTuple):
    source: Solved
    constants: Array
    stride: int
    """How many segments the next crossing may skip. It doubles while crossing pays."""
    opening: float = 0.0
    """The length at which its shortest segments are held at first."""

    def key(self, timeline: Timeline, unit: float) -> bytes:
        """A probe is made once at each place, though its order has been tried from elsewhere."""
        place = (timeline.times / (PROBE * unit)).round() + 0.0 if self.opening else np.zeros(0)
        return _key(self.source.discretisation.statement.timing, timeline, unit) + place.tobytes()


def _toward(solved: Solved) -> list[_Trial]:
    """The order that a solution has. If that has been tried, the answer may lie in one that both have passed over."""
    timeline, constants = solved.mesh.timeline, solved.discretisation.constants(solved.result.x, solved.result.p)
    passed = (constants - timeline.constants) * timeline.is_variable
    return [_Trial(solved, constants - share * passed, 0) for share in PASSED_OVER]


def _crossings(solved: Solved, stride: int) -> Iterator[_Trial]:
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    for constants in _beyond(solved, np.ptp(knots) * (10 * NUDGE + stride / (knots.size - 1))):
        yield _Trial(solved, constants, max(2 * stride, 1))


def _probes(solved: Solved) -> Iterator[_Trial]:
    """To either side of each closed segment, which is then held open for a first solve.

    The controls in a segment of no length have no effect, and so may be anything. The multiplier of its length tells
    whether opening it pays only if they are the best ones.
    """
    knots = solved.discretisation.collocation.knots(solved.result.x, solved.result.p)
    lengths = np.diff(knots)
    distance = min(PROBE * np.ptp(knots), lengths[lengths > WEAK * np.ptp(knots)].min() / 4)
    for constants in (*_beyond(solved, distance), *_beyond(solved, -distance)):
        yield _Trial(solved, constants, 1, distance / 2)


def _beyond(solved: Solved, distance: float) -> Iterator[Array]:
    """For each segment of no length between knots that may change places, constants that put them the other way."""
    discretisation, timeline, result = solved.discretisation, solved.mesh.timeline, solved.result
    knots = discretisation.collocation.knots(result.x, result.p)
    constants = discretisation.constants(result.x, result.p)
    lengths, slopes = np.diff(knots), np.diff(timeline.slopes, axis=0) * timeline.is_variable
    for k, pull in zip(discretisation.collocation.clock.own_lengths, result.lam_x[discretisation.length_places]):
        # A solution without an exact active set keeps a gap wherever it has a multiplier.
        is_closed = lengths[k] <= 10 * timeline.resolution + (pull < 0) * WEAK * np.ptp(knots)
        if is_closed and slopes[k].any() and SWITCH not in timeline.kinds[k : k + 2]:
            yield constants + push_along(slopes[k], -distance - lengths[k])
    for push in _entries(discretisation.statement.timing, constants, abs(distance)):
        yield constants + push


def _entries(timing: Timing, constants: Array, distance: float) -> Iterator[Array]:
    """A breakpoint on an end of the horizon is no knot, and so has no effect. These changes bring it inside."""
    boundaries = timing.stated(constants)[0]
    margin = 10 * NUDGE * np.ptp(boundaries.values)
    wider = boundaries._replace(values=boundaries.values + margin * np.r_[-1, np.zeros(boundaries.values.size - 2), 1])
    times, rates = timing.breakpoints(wider, constants)
    for end, inward in (0, 1.0), (-1, -1.0):
        depths = inward * (times - boundaries.values[end])
        slopes = (rates - boundaries.slopes[end]) * timing.is_variable
        for k in np.flatnonzero((-margin <= depths) & (depths <= margin / 100) & slopes.any(axis=1)):
            yield push_along(inward * slopes[k], distance - depths[k])


def _after_failure(solved: Solved, stride: int) -> Iterator[_Trial]:
    discretisation, timeline, result = solved.discretisation, solved.mesh.timeline, solved.result
    constants = discretisation.constants(result.x, result.p)
    growth = np.abs(timeline.times_at(constants) - timeline.times).max() / np.ptp(timeline.times)
    if np.isfinite(growth):
        yield _Trial(solved, timeline.constants + (constants - timeline.constants) / max(growth / MOST_GROWTH, 1.0), 0)
    if growth <= MOST_GROWTH:
        yield from _crossings(solved, stride)


def _key(timing: Timing, timeline: Timeline, unit: float) -> bytes:
    """The same for timelines whose knots are the same functions of the constants, with the same between them."""
    stated = timeline.kinds != SWITCH
    forms = np.column_stack((timeline.times_at(0 * timeline.constants) / unit, timeline.slopes))[stated]
    read_at = (timeline.times / unit).round(5) if timing.lags else np.zeros(0)  # the sources of delayed values
    return (
        np.concatenate((forms.round(9), _contents(timing, timeline)[stated[:-1]], read_at), axis=None) + 0.0
    ).tobytes()
